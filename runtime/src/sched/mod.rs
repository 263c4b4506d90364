//! The scheduler.
//!
//! # How it works
//!
//! A *task* runs on a stack of its own until it *pauses*: it parks, yields or calls `blocking`. That
//! stretch is a *turn*. A [`worker`] is a thread that gives tasks their turns, and it needs a
//! *processor* for that. There are as many processors as tasks may run at once. Go calls the three G,
//! M and P.
//!
//! Each worker has a run [`queue`], in the part of it that other threads can see, its [`info`].
//! Tasks that it spawns or wakes go there. Those that come from other threads go to the *injector*, a
//! queue that all share. A worker without work *searches*: it fires timers, polls sockets, and steals
//! half of another's queue. If it finds nothing it sleeps.
//!
//! Nothing preempts a task. The [`monitor`] is a thread that notices a turn which does not end, and
//! *hands off* that worker's processor to a *spare* worker. Tasks that a timer or a socket wakes while
//! others run for long are *urgent*, and have a shared queue that goes first.
//!
//! In reading order: [`turn`] gives a task its turn, [`pick`] chooses the next, [`search`] finds one
//! when the queue is empty, [`idle`] says who sleeps and who is woken, and [`stall`] steps in.
//!
//! # Simpler designs, and why they fail
//!
//! - *One queue for all workers.* Every spawn and wake-up then writes one cache line, which caps the
//!   whole machine at the speed at which that line moves between cores.
//! - *Always first in, first out.* Two tasks that talk to each other would wait for all others at every
//!   message, and a tree of tasks would hold a stack for every inner node.
//! - *Always the newest first.* The oldest could wait for ever.
//! - *Wake a sleeper for every task that is queued.* That is a system call for each message, and the
//!   waker has mostly run the task itself by the time that the sleeper is up.
//! - *Never wake one for runnext.* The task is then stranded if its waker goes on computing.
//! - *Steal at once.* Two tasks that wake each other would be pulled onto different cores, where each
//!   message costs several cache misses.
//! - *Preempt with a signal, as Go does.* The task might be inside malloc, or hold one of std's locks.

pub(crate) mod idle;
pub(crate) mod monitor;
mod pick;
pub(crate) mod pool;
mod queue;
pub(crate) mod remote;
mod search;
pub(crate) mod shared;
pub(crate) mod spawn;
mod stall;
pub(crate) mod worker;

use crate::random::Rng;
use crate::task::record::Runnable;
pub(crate) use idle::WakePolicy;
pub(crate) use remote::WorkerInfo;
pub(crate) use shared::Shared;
pub(crate) use worker::{CURRENT, Worker, forget_task_on_fork};

/// Queues a task that was parked: next on the caller's processor, if that is of its runtime.
#[doc(alias = "goready")]
pub(crate) fn ready(task: Runnable) {
    if Worker::with_current(|worker| worker.serves(task.runtime())) == Some(true) {
        Worker::with_current(|worker| worker.run_next(task));
    } else {
        ready_from_outside(task);
    }
}

/// As [`ready`], for a task that must not wait behind a batch.
pub(crate) fn ready_urgently(task: Runnable) {
    ready(task);
}

#[inline(never)]
fn ready_from_outside(task: Runnable) {
    // In a forked child the task is the parent's.
    if !task.runtime().process.is_parent() {
        // Once the task is queued it may end, and it was all that kept its runtime alive.
        task.runtime().to_arc().inject(task);
    }
}

/// Whether it may pay to spin for something that another task or thread is about to do.
#[inline]
pub fn spin_may_help() -> bool {
    let in_task = Worker::with_current(|worker| {
        worker.runtime.processors.len() > 1 && worker.info.queue.is_empty()
    });
    !cfg!(gopark_loom) && in_task.unwrap_or(true) && crate::config::cores() > 1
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

/// The number of the calling task's worker, and how many processors its runtime has.
#[inline]
pub fn worker_and_procs() -> Option<(usize, usize)> {
    Worker::with_current(|worker| (worker.info.index, worker.runtime.processors.len()))
}
