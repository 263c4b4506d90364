//! The handle that users pass down their calls.

use crate::values::Values;
use crate::watch::Watch;
use crate::{AfterFunc, Cancel, Cause, Error, alarm};
use gopark_chan::Receiver;
use gopark_runtime::layer::{Deadline, now, polled, sync_point};
use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Tells work when to stop, and carries values down to it. It is Go's `context.Context`.
///
/// A context *ends*, once and for good, when it is cancelled, when its deadline passes, or when its
/// parent ends. Clones are cheap and end together. A context that nobody holds leaves its parent and
/// stops its timer, so there is no need to cancel one just to free it.
///
/// ```
/// use gopark::context::{Context, Error};
/// use gopark::{chan, select};
/// use std::time::Duration;
///
/// fn next_job(ctx: &Context, jobs: &chan::Receiver<u32>) -> Result<Option<u32>, Error> {
///     select! {
///         recv(jobs) -> job => Ok(job.ok()),
///         recv(ctx.done()) -> _ => Err(ctx.err().unwrap()),
///     }
/// }
///
/// let (_tx, jobs) = chan::unbounded();
/// let (ctx, _) = Context::background().with_timeout(Duration::from_millis(1));
/// assert_eq!(next_job(&ctx, &jobs), Err(Error::DeadlineExceeded));
/// ```
#[derive(Clone, Default)]
pub struct Context {
    /// `None` if it can never end.
    watch: Option<Arc<Watch>>,
    values: Values,
}

impl Context {
    /// The root of every tree: it never ends, and has no deadline and no values.
    #[must_use]
    pub const fn background() -> Context {
        Context { watch: None, values: Values::NONE }
    }

    /// As [`background`](Self::background). It marks a place that should get a real context.
    #[must_use]
    pub const fn todo() -> Context {
        Context::background()
    }

    /// A child that can be cancelled. The child of a context that has ended has ended too.
    ///
    /// ```
    /// use gopark::context::Context;
    ///
    /// let (request, cancel) = Context::background().with_cancel();
    /// let (query, _) = request.with_cancel();
    /// let worker = gopark::spawn(move || query.done().recv());
    /// cancel.cancel();
    /// assert!(worker.join().unwrap().is_err(), "its channel has closed");
    /// ```
    #[doc(alias = "WithCancel", alias = "WithCancelCause")]
    #[must_use]
    #[track_caller]
    pub fn with_cancel(&self) -> (Context, Cancel) {
        self.child(self.deadline())
    }

    /// As [`with_deadline`](Self::with_deadline), `timeout` from now. A timeout beyond the range of
    /// [`Instant`], such as [`Duration::MAX`], sets no deadline.
    #[doc(alias = "WithTimeout")]
    #[must_use]
    #[track_caller]
    pub fn with_timeout(&self, timeout: Duration) -> (Context, Cancel) {
        match now().checked_add(timeout) {
            // It cannot have passed, which saves a look at the clock.
            Some(deadline) if !timeout.is_zero() => {
                self.ending_at(deadline, Deadline::of(deadline))
            }
            Some(deadline) => self.with_deadline(deadline),
            None => self.with_cancel(),
        }
    }

    /// A child that also ends at `deadline`, with [`Error::DeadlineExceeded`]. If that has passed,
    /// the child has ended when this returns.
    ///
    /// The timer is on the caller's runtime. It is on the default one if the caller is a plain
    /// thread, and moves there if the caller's runtime shuts down.
    #[doc(alias = "WithDeadline")]
    #[must_use]
    #[track_caller]
    pub fn with_deadline(&self, deadline: Instant) -> (Context, Cancel) {
        self.ending_at(deadline, Deadline::at(deadline))
    }

    #[track_caller]
    fn ending_at(&self, deadline: Instant, when: Deadline) -> (Context, Cancel) {
        let inherited = self.deadline().filter(|&inherited| inherited <= deadline);
        let (child, cancel) = self.child(inherited.or(Some(deadline)));
        if inherited.is_none() || when == Deadline::PASSED {
            alarm::set(&cancel.0, when);
        }
        (child, cancel)
    }

    #[track_caller]
    fn child(&self, deadline: Option<Instant>) -> (Context, Cancel) {
        sync_point("new context");
        let watch = Watch::new(self.watch.as_deref().map(Watch::parent_for_child), deadline);
        let cancel = Cancel(Arc::clone(watch.node()));
        (Context { watch: Some(Arc::new(watch)), values: self.values.clone() }, cancel)
    }

    /// A child that carries `value`, and hides any value of the same type in its ancestors.
    ///
    /// The type is the key, so a private type makes a private key.
    ///
    /// ```
    /// use gopark::context::Context;
    ///
    /// struct RequestId(u64);
    ///
    /// let ctx = Context::background().with_value(RequestId(7));
    /// assert_eq!(ctx.value::<RequestId>().unwrap().0, 7);
    /// ```
    #[doc(alias = "WithValue")]
    #[must_use]
    pub fn with_value<T: Any + Send + Sync>(&self, value: T) -> Context {
        Context { watch: self.watch.clone(), values: self.values.with(value) }
    }

    /// A child that has this context's values, but never ends and has no deadline.
    #[doc(alias = "WithoutCancel")]
    #[must_use]
    pub fn without_cancel(&self) -> Context {
        Context { watch: None, values: self.values.clone() }
    }

    /// The nearest value of type `T`, in time proportional to the number of values.
    pub fn value<T: Any + Send + Sync>(&self) -> Option<&T> {
        self.values.get()
    }

    /// The earliest deadline of this context and its ancestors.
    pub fn deadline(&self) -> Option<Instant> {
        self.watch.as_ref()?.deadline
    }

    /// A channel that delivers nothing, and closes when the context ends.
    ///
    /// Only the context can close it. A clone still closes at the right time after the context has
    /// been dropped.
    #[inline]
    pub fn done(&self) -> &Receiver<()> {
        static NEVER: Receiver<()> = gopark_chan::never();
        self.watch.as_ref().map_or(&NEVER, |watch| &watch.done)
    }

    /// How the context ended: `Some` exactly when [`done`](Self::done) is closed.
    #[inline]
    #[track_caller]
    pub fn err(&self) -> Option<Error> {
        sync_point("err");
        polled(self.watch.as_ref().and_then(|watch| watch.node().error()))
    }

    /// Why the context ended: what the first cancel to reach it gave to [`Cancel::cancel_with`], or
    /// else the same as [`err`](Self::err).
    #[track_caller]
    pub fn cause(&self) -> Option<Cause> {
        sync_point("cause");
        let ending = polled(self.watch.as_ref().and_then(|watch| watch.node().ending()))?;
        Some(ending.cause.unwrap_or_else(|| Arc::new(ending.error)))
    }

    /// Runs `f` as a task when the context ends, or at once if it has.
    ///
    /// That holds even if the context is dropped first. If nothing is left that could end it, `f` is
    /// dropped without being run.
    ///
    /// The task belongs to the runtime of whoever ends the context. It belongs to the default one
    /// if that is a plain thread, or a runtime that is shutting down.
    #[track_caller]
    pub fn after_func(&self, f: impl FnOnce() + Send + 'static) -> AfterFunc {
        sync_point("after_func");
        match &self.watch {
            Some(watch) => AfterFunc::new(watch.node(), f),
            None => AfterFunc::new(Watch::new(None, None).node(), f),
        }
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("deadline", &self.deadline())
            .field("err", &self.watch.as_ref().and_then(|watch| watch.node().error()))
            .finish_non_exhaustive()
    }
}
