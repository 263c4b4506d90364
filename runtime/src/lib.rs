//! The scheduler, stacks, lanes and waiter lists behind `gopark`. Depend on that crate instead.
//!
//! What stands at the root here stands at the root there. [`layer`] is for the sibling crates alone.
//! docs/architecture.md holds the rules that cross modules, the lock order among them.

#![cfg_attr(gopark_loom, allow(dead_code, unused_imports))]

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

mod api;
mod clock;
mod debug;
mod lane;
mod poll;
mod sched;
mod sim;
mod stack;
mod sys;
mod task;
mod timers;
mod util;
mod wait;

pub use api::blocking::blocking;
pub use api::builder::RuntimeBuilder;
pub use api::future::{JoinFuture, block_on};
pub use api::join::JoinHandle;
pub use api::runtime::{Handle, Runtime, dump, dump_with_backtraces, stats};
pub use api::scope::{Scope, ScopedJoinHandle, run, scope};
pub use api::spawn::{Builder, spawn};
pub use api::task_local::{AccessError, LocalKey};
pub use debug::dump::{Dump, TaskInfo, TaskState};
pub use debug::stats::Stats;
pub use task::current::{Task, TaskId, current, yield_now};
pub use wait::interrupt::Aborted;

/// Deterministic simulation.
pub mod simulation {
    pub use crate::api::sim::{Builder, check, explore, run};
    pub use crate::sim::{Failure, FailureKind};
}

/// What the sibling crates build on: waiter lists, timers and readiness. It may change in any
/// release.
pub mod layer {
    pub use crate::api::scheduled::Scheduled;
    pub use crate::api::scope::{spawn_at, try_scope};
    pub use crate::api::source::{Source, SourceSet, Writer};
    pub use crate::clock::{Deadline, nanos, now};
    pub use crate::poll::readiness::{Direction, Operation, Retry};
    pub use crate::poll::registry::Registration;
    pub use crate::sched::points::{
        point_at, poll_point, polled, sync_point, uninterruptible_sync_point, unlock_point,
        wait_point,
    };
    pub use crate::sched::random;
    pub use crate::sched::sim::in_simulation;
    pub use crate::sched::{spin_may_help, worker_and_procs};
    pub use crate::sys::{
        posix_only,
        signal::{forward_signal, signal_pipe},
    };
    pub use crate::task::current::yield_uninterruptibly;
    pub use crate::task::panics::report as report_panic;
    pub use crate::task::record::Site;
    pub use crate::task::scope::is_interruption;
    pub use crate::util::lock::{Lock, SlowLock};
    pub use crate::wait::holders::Holders;
    pub use crate::wait::interrupt::put_abort_off;
    pub use crate::wait::{
        Claim, Claims, Outcome, QueueGuard, Reason, Terms, Wait, WaitQueue, Waiter, sleep, unwind,
    };

    /// Atomics that loom can check.
    pub mod shim {
        pub use crate::util::shim::{AtomicU32, AtomicU64, AtomicUsize, spin};
    }

    /// Runs a loom model, with a bound on preemptions unless `LOOM_MAX_PREEMPTIONS` sets one.
    #[cfg(gopark_loom)]
    pub fn model(model: impl Fn() + Send + Sync + 'static) {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound.get_or_insert(3);
        builder.check(model);
    }
}
