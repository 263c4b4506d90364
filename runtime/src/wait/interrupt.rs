//! Ending a task from outside: it unwinds at a wait, so that its destructors run.
//!
//! A second unwind would abort the process. So a task that is unwinding is not interrupted, and
//! neither are the scoped tasks that its destructors wait for.

use crate::sched::worker::Worker;
use crate::task::coroutine::{Pause, pause};
use crate::task::job::{Flags, Payload};
use crate::task::record::{Task, TaskRef};
use std::any::Any;
use std::sync::atomic::Ordering::Relaxed;

/// A task that has caught this many unwinds will catch them all, and is leaked. Nested handlers that
/// each catch one and wait again are far fewer.
const MOST_UNWINDS: u8 = 100;
pub(crate) const SHUTDOWN_MESSAGE: &str = "the task's runtime shut down before it finished";

/// Whether the calling task, which is `task`, may be unwound now.
#[inline]
pub(crate) fn is_allowed(task: &Task) -> bool {
    !task.has(Flags::UNINTERRUPTIBLE) && !std::thread::panicking()
}

/// Why a task that is about to start must not.
#[inline]
pub(crate) fn refusal(task: &Task) -> Option<Payload> {
    (task.runtime().is_closing() && !task.has(Flags::UNINTERRUPTIBLE)).then(shutdown_payload)
}

/// Ends the calling task because its runtime is shutting down. One that cannot unwind, or that keeps
/// catching it, is leaked instead.
#[cold]
pub fn unwind() -> ! {
    let stubborn = |task: TaskRef| task.times_unwound.fetch_add(1, Relaxed) >= MOST_UNWINDS;
    if cfg!(panic = "abort") || Worker::current_task().is_some_and(stubborn) {
        pause(Pause::Abandon);
    }
    std::panic::resume_unwind(shutdown_payload())
}

/// For a call that pauses without waiting for anything.
#[inline]
pub(crate) fn unwind_if_closing() {
    if Worker::current_task().is_some_and(|task| task.runtime().is_closing() && is_allowed(&task)) {
        unwind();
    }
}

pub(crate) fn shutdown_payload() -> Payload {
    Box::new(SHUTDOWN_MESSAGE)
}

pub(crate) fn is_shutdown(payload: &(dyn Any + Send)) -> bool {
    payload.downcast_ref::<&str>() == Some(&SHUTDOWN_MESSAGE)
}
