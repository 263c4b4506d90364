//! The runtime, through the public interface.

mod abort;
mod blocking;
mod config;
mod dump;
mod fork;
mod futures;
mod monitor;
mod process;
mod scheduler;
mod shutdown;
mod sim;
mod stacks;
#[path = "../support/mod.rs"]
mod support;
mod tasks;
mod trace;
