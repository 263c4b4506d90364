//! Ending a task from outside: it unwinds at a wait, so that its destructors run.
//!
//! An *abort* does that to one task, once. *Shutdown* does it to all tasks of a runtime, again and
//! again. A second unwind would end the process, so a task that is unwinding is not interrupted.

use crate::sched::Worker;
use crate::task::coroutine::{Pause, pause};
use crate::task::job::{Flags, Payload};
use crate::task::record::{Record, TaskRef};
use std::any::Any;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, panic, thread};

/// A task that has caught this many of shutdown's unwinds will catch them all, and is leaked. Nested
/// handlers that each catch one and wait again are far fewer.
const MOST_UNWINDS: u8 = 100;
pub(crate) const SHUTDOWN_MESSAGE: &str = "the task's runtime shut down before it finished";

/// The payload with which an aborted task unwinds, and which `join` then gives.
///
/// Code that catches panics should pass this one on, with [`std::panic::resume_unwind`].
///
/// ```
/// let task = gopark::spawn(|| gopark::chan::never::<()>().recv());
/// task.abort();
/// assert!(task.join().unwrap_err().is::<gopark::task::Aborted>());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Aborted;

impl fmt::Display for Aborted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the task was aborted")
    }
}

impl std::error::Error for Aborted {}

/// Whether shutdown may unwind the calling task, which is `task`, now.
#[inline]
pub(crate) fn may_shut_down(task: &Record) -> bool {
    !task.has(Flags::CLEANS_UP) && !thread::panicking()
}

/// Why a task that is about to start must not.
#[inline]
pub(crate) fn refusal(task: &Record) -> Option<Payload> {
    if task.parker.take_abort() {
        return Some(Box::new(Aborted));
    }
    (task.runtime().is_closing() && !task.has(Flags::CLEANS_UP)).then(shutdown_payload)
}

/// Tells the next [`unwind`] what has ended the calling task's wait.
#[cold]
pub(super) fn note_cause(was_aborted: bool) {
    Worker::current_task().inspect(|task| task.was_aborted.store(was_aborted, Relaxed));
}

/// Ends the calling task, whose wait was interrupted. At shutdown, one that cannot unwind, or that
/// keeps catching it, is leaked instead.
#[cold]
pub fn unwind() -> ! {
    let task = Worker::current_task();
    if task.is_some_and(|task| task.was_aborted.swap(false, Relaxed)) {
        unwind_aborted();
    }
    let stubborn = |task: TaskRef| task.times_unwound.fetch_add(1, Relaxed) >= MOST_UNWINDS;
    if cfg!(panic = "abort") || task.is_some_and(stubborn) {
        pause(Pause::Abandon);
    }
    panic::resume_unwind(shutdown_payload())
}

/// Delivers the calling task's abort, which is then no longer pending.
#[cold]
pub(crate) fn unwind_aborted() -> ! {
    Worker::current_task().map(|task| task.parker.take_abort());
    panic::resume_unwind(Box::new(Aborted))
}

/// For a task that has caught its abort, and has a result to deliver first: makes it pending again.
pub fn put_abort_off() {
    // It is in no wait, so there is nobody to wake.
    Worker::current_task().map(|task| task.parker.abort());
}

#[inline]
pub(crate) fn unwind_if_aborted(task: &Record) {
    if task.parker.abort_is_pending() && !thread::panicking() {
        unwind_aborted();
    }
}

/// For a call that pauses without waiting for anything.
#[inline]
pub(crate) fn unwind_if_interrupted() {
    let Some(task) = Worker::current_task() else { return };
    unwind_if_aborted(&task);
    if task.runtime().is_closing() && may_shut_down(&task) {
        unwind();
    }
}

pub(crate) fn shutdown_payload() -> Payload {
    Box::new(SHUTDOWN_MESSAGE)
}

pub(crate) fn is_shutdown(payload: &(dyn Any + Send)) -> bool {
    payload.downcast_ref::<&str>() == Some(&SHUTDOWN_MESSAGE)
}
