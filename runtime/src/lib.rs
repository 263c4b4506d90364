//! The scheduler, stacks, lanes and waiter lists behind `gopark`. Depend on that crate instead.
//!
//! What stands at the root here stands at the root there. [`layer`] is for the sibling crates alone.
//! docs/architecture.md holds the rules that cross modules, the lock order among them.

#![cfg_attr(gopark_loom, allow(dead_code, unused_imports))]

#[cfg(not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))))]
compile_error!(
    "gopark runs on Linux, on x86-64 and aarch64: a task takes its thread-local storage along when \
     it migrates, and moving the thread pointer is specific to the CPU and the kernel"
);

/// Implements `Debug` as the bare name of each type.
#[macro_export]
macro_rules! opaque_debug {
    ($($name:ident $(<$($parameter:tt),+>)?),+ $(,)?) => {$(
        impl$(<$($parameter),+>)? std::fmt::Debug for $name$(<$($parameter),+>)? {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )+};
}

mod clock;
mod config;
mod debug;
mod lane;
mod lock;
mod poll;
mod random;
mod resident;
mod runtime;
mod sched;
mod shim;
mod stack;
mod sys;
mod task;
mod timers;
mod wait;

pub use config::RuntimeBuilder;
pub use debug::dump::{Dump, TaskInfo, TaskState, dump};
pub use debug::stats::{Stats, stats};
pub use runtime::{Handle, Runtime};
pub use sched::blocking::blocking;
pub use task::current::{Task, TaskId, current, yield_now};
pub use task::future::{JoinFuture, block_on};
pub use task::join::JoinHandle;
pub use task::local::{AccessError, LocalKey};
pub use task::scope::{Scope, ScopedJoinHandle, run, scope};
pub use task::spawn::{Builder, spawn};

/// Deterministic simulation.
pub mod sim {
    pub use crate::debug::sim::{Builder, Failure, FailureKind, explore, run};
}

/// What the sibling crates build on: waiter lists, timers and readiness. It may change in any
/// release.
pub mod layer {
    pub use crate::clock::{Deadline, nanos, now};
    pub use crate::debug::sim::{firm_sync_point, in_simulation, sync_point};
    pub use crate::lock::{Lock, LockGuard};
    pub use crate::poll::source::*;
    pub use crate::random::random;
    pub use crate::sched::spin_may_help;
    pub use crate::task::current::yield_firmly;
    pub use crate::timers::Scheduled;
    pub use crate::wait::{
        Claim, Claims, Outcome, QueueGuard, Reason, Wait, WaitQueue, Waiter, sleep, unwind,
    };

    /// Atomics and cells that loom can check.
    pub mod shim {
        pub use crate::shim::*;
    }

    /// Runs a loom model, with a bound on preemptions unless `LOOM_MAX_PREEMPTIONS` sets one.
    #[cfg(gopark_loom)]
    pub fn model(model: impl Fn() + Send + Sync + 'static) {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound.get_or_insert(3);
        builder.check(model);
    }
}
