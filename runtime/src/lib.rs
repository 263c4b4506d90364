//! The tasks, scheduler and waiter lists behind `gopark`. Depend on that crate instead.
//!
//! What stands at the root here stands at the root there. [`layer`] is for the sibling crates alone.
//! docs/architecture.md holds the rules that cross modules, the lock order among them.

#![cfg_attr(gopark_loom, allow(dead_code, unused_imports))]

pub use gopark_lanes::{const_fn, opaque_debug};

mod api;
mod blocking;
mod config;
mod debug;
mod hook;
mod points;
mod poll;
mod random;
mod reclaim;
mod sched;
mod shutdown;
mod sim;
mod task;
mod time;
mod timers;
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
pub use wait::shield::shield;

/// Deterministic simulation.
pub mod simulation {
    pub use crate::api::sim::{Builder, check, explore, run};
    pub use crate::sim::{Failure, FailureKind};
}

/// What the sibling crates build on: waiter lists, timers and the poller. It may change in any
/// release.
pub mod layer {
    pub use crate::api::future::BlockOn;
    pub use crate::api::scheduled::Scheduled;
    pub use crate::api::scope::{
        abort_and_hurry, abort_for_good, is_within, spawn_at, try_scope, wake_at_end,
    };
    pub use crate::api::source::with_registry;
    pub use crate::debug::probes::holders::Holders;
    pub use crate::hook::{
        Network, in_simulation, note_held, note_network, simulated_network, waiting_for_holder,
    };
    pub use crate::points::{
        point_at, point_on, poll_point, polled, sync_point, uninterruptible_sync_point,
        unlock_point, wait_point,
    };
    pub use crate::poll::registry::{Event, Registration, Registry, Watcher};
    pub use crate::task::current::yield_uninterruptibly;
    pub use crate::task::panics::report as report_panic;
    pub use crate::task::record::Site;
    pub use crate::task::running::{random, spin_may_help, worker_and_procs};
    pub use crate::task::scope::is_interruption;
    pub use crate::time::{Deadline, nanos, now};
    pub use crate::wait::interrupt::{GRACE, end_of_grace, unwind_if_interrupted};
    pub use crate::wait::shield::{as_destructor, as_hurried_destructor};
    pub use crate::wait::{
        Claim, Claims, Outcome, QueueGuard, Reason, Terms, Wait, WaitQueue, Waiter, sleep, unwind,
    };
    pub use gopark_lanes::sys::{
        descriptor::{Placeholder, reports_urgent_data},
        fork::Process,
        posix_only,
        signal::{forward_signal, signal_pipe},
    };
    pub use gopark_lanes::util::lock::{Lock, SlowLock};

    /// Atomics that loom can check.
    pub mod shim {
        pub use gopark_lanes::util::shim::{AtomicU32, AtomicU64, AtomicUsize, spin};
    }

    #[cfg(gopark_loom)]
    pub use gopark_lanes::util::shim::model;
}
