//! The scheduler.
//!
//! A [`worker`] is a thread that runs tasks. A *processor* is a processor for one, with a timer heap. Each
//! worker has a [`remote`] with its run queue and its runnext slot, and thieves look at the remotes of
//! the seated workers only. So whoever queues a task on a remote then checks that it still has a processor.
//!
//! In reading order: [`turn`] gives tasks their turns, [`pick`] chooses the next one, [`search`]
//! finds one when the remote is empty, and [`idle`] says who sleeps and who is woken. The [`monitor`]
//! gives the processor of a stuck worker to another from the [`crew`].

pub(crate) mod blocking;
pub(crate) mod idle;
pub(crate) mod monitor;
mod pick;
pub(crate) mod points;
pub(crate) mod pool;
mod reclaim;
pub(crate) mod registry;
pub(crate) mod remote;
mod search;
pub(crate) mod shared;
pub(crate) mod shutdown;
pub(crate) mod sim;
mod stall;
pub(crate) mod trace;
mod turn;
pub(crate) mod worker;

use crate::task::record::Runnable;
use crate::util::random::Rng;
use worker::Worker;

/// Queues a task that was parked: next on the caller's processor, if that is of its runtime.
#[doc(alias = "goready")]
pub(crate) fn ready(task: Runnable) {
    // SAFETY: the worker is not used beyond `run_next`, which does not pause.
    match unsafe { Worker::current() } {
        Some(worker) if worker.serves(task.runtime()) => worker.run_next(task),
        _ => ready_from_outside(task),
    }
}

#[inline(never)]
fn ready_from_outside(task: Runnable) {
    // Once the task is queued it may end, and it was all that kept its runtime alive.
    task.runtime().to_arc().inject(task);
}

/// Whether it may pay to spin for something that another task or thread is about to do.
#[inline]
pub fn spin_may_help() -> bool {
    let in_task = Worker::with_current(|worker| {
        worker.runtime.processors.len() > 1 && !worker.remote.has_work()
    });
    !cfg!(gopark_loom) && in_task.unwrap_or(true) && crate::util::config::cores() > 1
}

/// A uniform choice below `bound`, which is not zero. In a simulation the seed decides it.
#[inline]
pub fn random(bound: usize) -> usize {
    thread_local!(static OF_THREAD: Rng = const { Rng::new() });
    if cfg!(gopark_loom) {
        return 0;
    }
    Worker::with_current(|worker| worker.rng.below(bound))
        .unwrap_or_else(|| OF_THREAD.with(|rng| rng.below(bound)))
}
