//! A task's stack, and the switches onto it and off it.
//!
//! A task that has not started belongs to the holder of its [`Runnable`]. Once it has, its body
//! belongs to the holder of its lane, because it may be readied before it has left its stack.

use super::job::{Job, Payload};
use super::local::Locals;
use super::record::{Runnable, Task, TaskRef};
use crate::sched::worker::Worker;
use crate::stack::Stack;
use crate::wait::parker::shutdown_payload;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use std::cell::{Cell, UnsafeCell};
use std::io;
use std::ops::Range;
use std::sync::Arc;

/// Why a task leaves its stack.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pause {
    /// Whoever settles its parker queues it.
    Park,
    Yield,
    /// It has left a call for its worker to make.
    Blocking,
    /// It cannot unwind, so it is never resumed.
    Abandon,
}

/// What a task keeps at the base of its stack.
struct Frame<'a> {
    yielder: &'a Yielder<(), Pause>,
    locals: Locals,
}

pub(super) struct Body {
    frame: Cell<*const Frame<'static>>,
    coroutine: UnsafeCell<Option<Coroutine<(), Pause, (), Stack>>>,
    /// Until the task starts.
    job: Cell<Option<Arc<dyn Job>>>,
    /// Until the task starts, if it asked for a size of its own.
    own_stack: Cell<Option<Box<Stack>>>,
    /// The guard's lowest address, and the size of guard and stack.
    extent: Cell<(usize, usize)>,
}

// SAFETY: it has one owner at a time, as the top of the file says. What lies on the stack need not
// be `Send`, because the task takes its lane along: to Rust it never changes threads.
unsafe impl Send for Body {}
// SAFETY: as above.
unsafe impl Sync for Body {}

impl Body {
    pub(super) fn new() -> Body {
        Body {
            frame: Cell::new(std::ptr::null()),
            coroutine: UnsafeCell::new(None),
            job: Cell::new(None),
            own_stack: Cell::new(None),
            extent: Cell::new((0, 0)),
        }
    }

    /// # Safety
    ///
    /// The record is free, and the caller's alone.
    #[inline]
    pub(super) unsafe fn load(&self, job: Arc<dyn Job>, stack: Option<Box<Stack>>) {
        self.job.set(Some(job));
        self.own_stack.set(stack);
        self.frame.set(std::ptr::null());
    }
}

impl Runnable {
    /// A task is readied only after it has set its frame, which then stays as it is.
    #[inline]
    pub(crate) fn has_started(&self) -> bool {
        !self.body.frame.get().is_null()
    }

    /// Puts a task that has not started on its stack.
    #[inline]
    pub(crate) fn start(&self, pooled: impl FnOnce() -> io::Result<Stack>) -> io::Result<()> {
        debug_assert!(!self.has_started());
        let stack = self.body.own_stack.take().map_or_else(pooled, |stack| Ok(*stack))?;
        self.body.extent.set((stack.range().start, stack.range().len()));
        let task = self.task();
        let coroutine = Coroutine::with_stack(stack, move |yielder, ()| enter(task, yielder));
        // SAFETY: the task has not started, so its body is ours.
        unsafe { *self.body.coroutine.get() = Some(coroutine) };
        Ok(())
    }

    /// Ends a task that has not started, with `cause` as its panic.
    pub(crate) fn refuse(&self, cause: Payload, ended: &mut dyn FnMut()) {
        self.body.job.take().expect("a new task has a job").run(Some(cause), ended);
    }

    /// Runs the task until it pauses, or until it ends and gives up its stack.
    ///
    /// # Safety
    ///
    /// The task was [started](Self::start), and the caller holds its lane and is on it.
    #[inline(always)]
    pub(crate) unsafe fn resume(&self) -> Result<Pause, Stack> {
        // SAFETY: the caller's contract. The task itself uses only the other fields.
        let slot = unsafe { &mut *self.body.coroutine.get() };
        match slot.as_mut().expect("a started task has a stack").resume(()) {
            CoroutineResult::Yield(pause) => Ok(pause),
            CoroutineResult::Return(()) => Err(slot.take().expect("as above").into_stack()),
        }
    }
}

/// Nothing may unwind out of this, and `Job::run` sees to that.
#[inline]
fn enter(task: TaskRef, yielder: &Yielder<(), Pause>) {
    let frame = Frame { yielder, locals: Locals::new() };
    task.body.frame.set((&raw const frame).cast());
    let refusal = task.runtime().is_closing().then(shutdown_payload);
    let job = task.body.job.take().expect("a new task has a job");
    job.run(refusal, &mut || {
        frame.locals.destroy();
        Worker::with_current(|worker| worker.remote.counters.finished.bump());
    });
    // Dropping a result that nobody wants may have made more.
    frame.locals.destroy();
}

impl Task {
    /// # Safety
    ///
    /// Called by the task itself.
    #[inline]
    pub(crate) unsafe fn suspend(&self, pause: Pause) {
        // SAFETY: the frame is at the base of the caller's stack.
        unsafe { &*self.body.frame.get() }.yielder.suspend(pause);
    }

    /// # Safety
    ///
    /// Called by the task itself.
    pub(crate) unsafe fn locals(&self) -> &Locals {
        // SAFETY: the frame is at the base of the caller's stack.
        &unsafe { &*self.body.frame.get() }.locals
    }

    /// The addresses of its guard and stack.
    ///
    /// # Safety
    ///
    /// Called by the task itself, or by a signal handler that interrupted it.
    pub(crate) unsafe fn stack_range(&self) -> Range<usize> {
        let (start, len) = self.body.extent.get();
        start..start + len
    }
}
