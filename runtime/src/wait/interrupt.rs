//! Ending a task from outside: it unwinds at a wait, so that its destructors run.
//!
//! An *abort* does that to one task, once. *Shutdown* does it to all tasks of a runtime, again and
//! again. A context that has ended aborts its task and *hurries* it, and after the [`GRACE`] it
//! *insists*. [`shield`](super::shield) has those terms, and says when a task is spared.

use super::parker::Wakeup;
use super::shield::{Exposure, Interrupts};
use crate::sched::Worker;
use crate::task::coroutine::{Pause, pause};
use crate::task::current::yield_uninterruptibly;
use crate::task::job::Payload;
use crate::task::record::{Record, TaskRef};
use crate::time::Deadline;
use std::any::Any;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{fmt, panic};

/// How long a task whose context has ended may take to tidy up, or wait for a peer that makes no
/// headway. It allows for TCP's first retransmission, and somebody who waits for the timeout still does.
pub const GRACE: Duration = Duration::from_secs(2);
/// A task that has caught this many unwinds will catch them all. Nested handlers that each catch one
/// and wait again are far fewer.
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

/// The payload for a task that catches every abort, as a loop does whose whole body is in
/// `catch_unwind`. The handler drops it outside of that, and so the unwind goes on from there.
pub(crate) struct Relentless;

impl Drop for Relentless {
    fn drop(&mut self) {
        if let Some(task) = Worker::current_task() {
            unwind_if_aborted(&task);
        }
    }
}

/// Has `interrupts` reach a live task. Gives the duty to wake it, if that has ended its wait.
pub(crate) fn deliver(task: &Record, interrupts: Interrupts) -> Option<Wakeup> {
    task.exposure.note(interrupts);
    let mut wakeup = None;
    if interrupts.has(Interrupts::ABORT) {
        wakeup = task.parker.abort();
    }
    if interrupts.has(Interrupts::HURRY) && wakeup.is_none() {
        wakeup = task.parker.hurry();
    }
    wakeup
}

/// When a wait [with a grace](super::Reason::with_grace) that begins now must give up. That is never,
/// unless the caller has been hurried.
#[inline]
pub fn end_of_grace() -> Deadline {
    if Exposure::of_caller(is_hurried) { Deadline::after(GRACE) } else { Deadline::NEVER }
}

#[inline]
fn is_hurried(exposure: &Exposure) -> bool {
    exposure.standing().has(Interrupts::HURRY) && exposure.admitted().has(Interrupts::HURRY)
}

/// Whether shutdown may unwind the calling task, which is `task`, now.
#[inline]
pub(crate) fn may_shut_down(task: &Record) -> bool {
    task.exposure.admitted().has(Interrupts::SHUTDOWN)
}

/// Why the calling task, which is about to start, must not.
#[inline]
pub(crate) fn refusal(task: &Record) -> Option<Payload> {
    if task.parker.take_abort() {
        Worker::with_current(Worker::make_turn_urgent);
        return Some(Box::new(Aborted));
    }
    (task.runtime().is_closing() && may_shut_down(task)).then(shutdown_payload)
}

/// Tells the next [`unwind`] what has ended the calling task's wait.
#[cold]
pub(super) fn note_cause(was_aborted: bool) {
    if let Some(task) = Worker::current_task() {
        task.was_aborted.store(was_aborted, Relaxed);
    }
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

/// Delivers the calling task's abort, which is then no longer pending, unless a context insists.
#[cold]
pub(crate) fn unwind_aborted() -> ! {
    // A task that admits no abort is passing on another's, and its own must stay.
    let task =
        Worker::current_task().filter(|task| task.exposure.admitted().has(Interrupts::ABORT));
    let Some(task) = task else { panic::resume_unwind(Box::new(Aborted)) };
    // In this order: an abort that insists has left word of that by the time that it can be taken.
    task.parker.take_abort();
    Worker::with_current(Worker::make_turn_urgent);
    if task.exposure.standing().has(Interrupts::INSIST) {
        // It is in no wait, so there is nobody to wake.
        let _ = task.parker.abort();
        let times = task.exposure.times_insisted.load(Relaxed);
        if times == MOST_UNWINDS {
            // No wait parks it any more, and it may keep even this payload.
            yield_uninterruptibly();
            panic::resume_unwind(Box::new(Relentless));
        }
        task.exposure.times_insisted.store(times + 1, Relaxed);
    }
    panic::resume_unwind(Box::new(Aborted))
}

#[inline]
pub(crate) fn unwind_if_aborted(task: &Record) {
    if task.parker.abort_is_pending() && task.exposure.admitted().has(Interrupts::ABORT) {
        unwind_aborted();
    }
}

/// Unwinds the calling task if a wait would. It is for a call that pauses without waiting for anything.
#[inline]
pub fn unwind_if_interrupted() {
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
