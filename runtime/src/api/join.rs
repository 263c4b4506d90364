//! Waiting for a task, and aborting it.

use crate::points::{poll_point, sync_point, uninterruptible_sync_point, wait_point};
use crate::task::packet::Joiner;
use crate::task::record::TaskRef;
use crate::task::scope::Abort;
use crate::wait::Reason;
use crate::wait::shield::Interrupts;
use std::thread;

/// What both kinds of join handle hold.
pub(super) struct Spawned<T> {
    pub(super) joiner: Joiner<T>,
    /// Its record, for as long as it has not ended. `None` if its runtime refused it.
    pub(super) task: Option<TaskRef>,
}

impl<T> std::panic::UnwindSafe for Spawned<T> {}
impl<T> std::panic::RefUnwindSafe for Spawned<T> {}

impl<T> Spawned<T> {
    #[inline]
    #[track_caller]
    pub(super) fn join(self) -> thread::Result<T> {
        static JOIN: Reason = Reason::new("join");
        wait_point("join");
        self.joiner.join(&JOIN)
    }

    #[track_caller]
    pub(super) fn is_finished(&self) -> bool {
        sync_point("is_finished");
        poll_point(self.joiner.if_pending(|| ()).is_none())
    }

    /// Aborts the task, and has the `others` reach it too.
    #[track_caller]
    pub(super) fn abort(&self, others: Interrupts) {
        uninterruptible_sync_point("abort");
        let begin = || self.task.map(|task| Abort::begin(&task, others));
        if let Some(abort) = self.joiner.if_pending(begin).flatten() {
            abort.finish();
        }
    }
}

/// The right to wait for a task, take its result or abort it. Dropping it detaches the task, which
/// runs on.
///
/// Go has no such thing: there a result comes over a channel. A handle can also be awaited, from any
/// executor.
///
/// ```
/// let task = gopark::spawn(|| 6 * 7);
/// assert_eq!(task.join().unwrap(), 42);
/// ```
pub struct JoinHandle<T>(pub(super) Spawned<T>);

impl<T> JoinHandle<T> {
    /// Waits for the task to end. If the caller is aborted meanwhile, the task is detached.
    ///
    /// # Errors
    ///
    /// The task's panic, or [`Aborted`](crate::Aborted). If it could get no stack or lane, or its
    /// runtime shut down first, the payload is a message that says so.
    #[inline]
    #[track_caller]
    pub fn join(self) -> thread::Result<T> {
        self.0.join()
    }

    /// Whether [`join`](Self::join) would return at once.
    #[track_caller]
    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }

    /// Unwinds the task at its present or next wait, so that its destructors run and
    /// [`join`](Self::join) gives [`Aborted`](crate::Aborted). It does not wait for that.
    ///
    /// ```
    /// use gopark::{chan, task::Aborted};
    ///
    /// let (tx, rx) = chan::bounded::<u32>(0);
    /// let task = gopark::spawn(move || rx.recv());
    /// task.abort();
    /// assert!(task.join().unwrap_err().is::<Aborted>());
    /// assert!(tx.send(1).is_err(), "the receiver was dropped");
    /// ```
    ///
    /// - It reaches [`yield_now`](crate::yield_now) and every wait of gopark, except those for a
    ///   runtime to shut down, a socket to close and a simulation to end.
    /// - A task that has not started never runs. One that has ended, or that never waits again, keeps
    ///   its result.
    /// - A task that goes on for some 10 ms without having to wait is unwound at its next call that
    ///   could wait, or that polls and finds nothing. That needs the
    ///   [monitor](crate::RuntimeBuilder::monitor).
    /// - Nothing is lost. A wait that has been served returns its message, lock or permit, and the
    ///   abort takes effect at the next wait. A `Cond` wait gets its lock back before it unwinds.
    /// - It reaches the tasks of the task's open [scopes](crate::scope) too.
    /// - It does not interrupt a [`shield`](crate::shield), [`blocking`](crate::blocking), a computation
    ///   or a call that blocks the thread.
    /// - It is delivered once, so a task may catch it and go on. Nothing is printed.
    /// - It spares the destructors that run while the task unwinds, and those of the values that gopark
    ///   drops, such as task-locals. So they may wait, even for ever. `Context::run` limits that.
    ///
    /// To the code that it passes through, it is a panic. A `std::sync::Mutex` that is held across the
    /// wait is poisoned, and so is a `Once` whose closure was waiting. A `write_all` may have written
    /// half of a frame, and a `read_exact` may have consumed half of one, so close such a stream.
    ///
    /// With `panic = "abort"` this method does not exist.
    #[cfg(panic = "unwind")]
    #[doc(alias = "cancel")]
    #[track_caller]
    pub fn abort(&self) {
        self.0.abort(Interrupts::NONE);
    }
}

crate::opaque_debug!(JoinHandle<T>);
