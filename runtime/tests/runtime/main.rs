//! The runtime, through the public interface.

mod abort;
mod blocking;
mod config;
mod dump;
mod fork;
mod futures;
#[cfg(target_os = "linux")]
mod memory;
mod monitor;
mod process;
mod promptness;
mod scheduler;
mod shutdown;
mod sim;
mod spawners;
mod stacks;
#[path = "../support/mod.rs"]
mod support;
mod tasks;
mod trace;
