//! The scheduler.
//!
//! A [`worker`] is a thread that runs tasks. A *processor* is a seat for one, with a timer heap. Each
//! worker has a [`desk`] with its run queue and its runnext slot, and thieves look at the desks of
//! the seated workers only. So whoever queues a task on a desk then checks that it still has a seat.
//!
//! In reading order: [`turn`] gives tasks their turns, [`pick`] chooses the next one, [`search`]
//! finds one when the desk is empty, and [`idle`] says who sleeps and who is woken. The [`monitor`]
//! gives the seat of a stuck worker to another from the [`crew`].

pub(crate) mod blocking;
pub(crate) mod crew;
pub(crate) mod desk;
pub(crate) mod idle;
pub(crate) mod monitor;
mod pick;
mod search;
pub(crate) mod shared;
pub(crate) mod shutdown;
pub(crate) mod threads;
mod turn;
pub(crate) mod worker;

use crate::task::record::Runnable;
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
        worker.runtime.processors.len() > 1 && !worker.desk.has_work()
    });
    !cfg!(gopark_loom) && in_task.unwrap_or(true) && crate::config::cores() > 1
}
