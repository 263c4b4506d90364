//! A task's stack, and the switches onto it and off it.
//!
//! A task that has not started belongs to the holder of its [`Runnable`]. Once it has, its body
//! belongs to the holder of its lane, because it may be readied before it has left its stack.

#![allow(unsafe_code)]

use super::job::Payload;
use super::local::Locals;
use super::packet::Job;
use super::record::{LaneRef, Phase, Record, Runnable, TaskRef};
use super::scope::ScopeRef;
use super::stash::Stash;
use crate::debug::probes::holders::{LockWait, WantedLock};
use crate::sched::Worker;
use crate::wait::interrupt;
use corosensei::stack::StackPointer;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use gopark_lanes::stack::Stack;
use gopark_lanes::sys::direct::{prefetch, stack_pointer};
use gopark_lanes::sys::{fork, process};
use std::cell::{Cell, UnsafeCell};
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Why a task leaves its stack.
#[derive(Clone, Copy, PartialEq, Eq)]
// Without optimisation, corosensei's switches are not inlined, so `keep_frame_pointer` misses them. They
// have a local of this type, whose alignment does the same.
#[cfg_attr(debug_assertions, repr(align(32)))]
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
pub(crate) struct Frame<'a> {
    yielder: &'a Yielder<Visit, Pause>,
    pub(super) locals: Locals,
    /// The scope that it was spawned in, which waits for it for as long as this is set.
    pub(super) scope: Cell<Option<ScopeRef>>,
    pub(crate) wanted: Cell<Option<WantedLock>>,
}

/// What a task is resumed with: nothing, or a call to make on its stack before it pauses again.
type Visit = Option<NonNull<&'static mut dyn FnMut()>>;

/// The addresses of a stack and its guard.
struct Extent(Range<StackPointer>);

impl Extent {
    #[inline]
    fn new(range: Range<usize>) -> Extent {
        let pointer = |address| StackPointer::new(address).expect("no stack is at address 0");
        Extent(pointer(range.start)..pointer(range.end))
    }
}

// SAFETY: it is whole pages, of which at least four are above the guard. `resume` demands that the
// guard is in place.
unsafe impl corosensei::stack::Stack for Extent {
    #[inline]
    fn base(&self) -> StackPointer {
        self.0.end
    }

    #[inline]
    fn limit(&self) -> StackPointer {
        self.0.start
    }
}

pub(super) struct Body {
    frame: Cell<*const Frame<'static>>,
    /// About where the stack pointer was as the task last paused, or before that its packet. Anybody
    /// may read it.
    depth: AtomicUsize,
    coroutine: UnsafeCell<Option<Coroutine<Visit, Pause, (), Extent>>>,
    /// Until the task starts.
    job: Cell<Option<Job>>,
    /// Before the task starts, only if it asked for a size of its own.
    stack: UnsafeCell<Option<Stack>>,
    stash: UnsafeCell<Option<Box<Stash>>>,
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
            depth: AtomicUsize::new(0),
            coroutine: UnsafeCell::new(None),
            job: Cell::new(None),
            stack: UnsafeCell::new(None),
            stash: UnsafeCell::new(None),
        }
    }

    /// # Safety
    ///
    /// The record is free, and the caller's alone.
    #[inline]
    pub(super) unsafe fn load(&self, job: Job, stack: Option<Stack>) {
        self.depth.store(job.address(), Relaxed);
        self.job.set(Some(job));
        if stack.is_some() {
            // SAFETY: the caller's contract.
            unsafe { *self.stack.get() = stack };
        }
    }
}

/// The body of a task that does not run, and cannot while this lives.
pub(crate) struct Suspended<'a>(&'a Record);

impl<'a> Suspended<'a> {
    /// # Safety
    ///
    /// The task is not running, and the caller owns its body, as the top of the file says, and has
    /// no other `Suspended` for it.
    #[inline]
    pub(crate) unsafe fn new(task: &'a Record) -> Suspended<'a> {
        Suspended(task)
    }

    #[inline]
    pub(crate) fn stack(&mut self) -> &mut Option<Stack> {
        // SAFETY: the contract of `new`.
        unsafe { &mut *self.0.body.stack.get() }
    }

    #[inline]
    pub(crate) fn stash(&mut self) -> &mut Option<Box<Stash>> {
        // SAFETY: the contract of `new`.
        unsafe { &mut *self.0.body.stash.get() }
    }

    /// Gives back the pages of its stack that lie more than `kept` bytes below its frames.
    pub(crate) fn trim(&mut self, kept: usize) {
        /// Below the noted depth lie the rest of that frame, the switch's own, and the red zone.
        const MARGIN: usize = 2 << 10;
        let (task, stack) = (self.0, self.stack().as_ref().expect("it has started"));
        // SAFETY: nothing below its frames is in use.
        unsafe { stack.discard_below(task.body.depth.load(Relaxed), MARGIN + kept) };
    }

    /// The lock that a task which has started waits for.
    pub(crate) fn lock_wait(&self) -> Option<LockWait> {
        // SAFETY: its frame is at the base of its stack, and it cannot go on.
        unsafe { Some((*self.0.body.frame.get()).wanted.get()?.read()) }
    }

    /// Calls `f` as if a task that has started had called it from where it paused, so that a backtrace
    /// shows the task's frames. `f` must not pause, and it aborts the process if it unwinds.
    ///
    /// It runs on `scratch`, since the task's own may be nearly full.
    pub(crate) fn visit(&mut self, scratch: &mut Stack, f: &mut dyn FnMut()) {
        assert!(scratch.is_guarded());
        let range = scratch.with_guard();
        let mut call = || corosensei::on_stack(Extent::new(range.clone()), &mut *f);
        let mut call: &mut dyn FnMut() = &mut call;
        // SAFETY: the contract of `new`. The task runs none of its own code, so it needs neither its
        // lane nor its guard, and it is done with `call` when `resume` returns.
        let coroutine = unsafe { &mut *self.0.body.coroutine.get() }.as_mut();
        coroutine.expect("it has started").resume(Some(NonNull::from(&mut call).cast()));
    }

    /// Readies a task that has not started, and that has its stack by now, for its first turn.
    #[inline]
    pub(crate) fn start(&mut self, task: TaskRef, lane: LaneRef) {
        let stack = self.stack().as_ref().expect("it was given a stack");
        let extent = Extent::new(stack.with_guard());
        let coroutine = Coroutine::with_stack(extent, move |yielder, _| enter(task, yielder));
        // SAFETY: the contract of `new`. There is no earlier coroutine to drop.
        unsafe { self.0.body.coroutine.get().write(Some(coroutine)) };
        task.lane.set(Some(lane));
        lane.bind();
    }
}

impl Runnable {
    /// Ends a task that has not started, with `cause` as its panic. Gives its stack, if it has one.
    pub(crate) fn refuse(&self, cause: Payload, ended: impl FnOnce()) -> Option<Stack> {
        self.body.job.take().expect("a new task has a job").run(Some(cause), ended);
        // SAFETY: it had its job, so it has not started, and its body is ours.
        unsafe { Suspended::new(self) }.stack().take()
    }

    /// Runs the task until it pauses. `None` if it has ended.
    ///
    /// # Safety
    ///
    /// The task was [started](Suspended::start), its stack has its guard, and the caller holds its
    /// lane and is on it.
    #[inline(always)]
    pub(crate) unsafe fn resume(&self) -> Option<Pause> {
        // SAFETY: the caller's contract. The task itself uses only the other fields.
        let slot = unsafe { &mut *self.body.coroutine.get() };
        keep_frame_pointer();
        match slot.as_mut().expect("a started task has a stack").resume(None) {
            CoroutineResult::Yield(pause) => Some(pause),
            CoroutineResult::Return(()) => {
                // It has returned, and owns nothing.
                std::mem::forget(slot.take());
                None
            }
        }
    }
}

/// Makes the compiler give the calling function a frame pointer, which it does for a local that needs
/// more alignment than the stack has.
///
/// A switch moves the stack pointer without telling the unwinder. If a profiler's signal comes just
/// then, the unwinder finds the caller by the frame pointer, where it would else follow garbage.
#[inline(always)]
fn keep_frame_pointer() {
    #[repr(align(32))]
    struct Aligned(#[expect(dead_code, reason = "only its place matters")] u8);
    std::hint::black_box(&std::mem::MaybeUninit::<Aligned>::uninit());
}

/// Nothing may unwind out of this, and `Job::run` sees to that.
#[inline]
fn enter(task: TaskRef, yielder: &Yielder<Visit, Pause>) {
    keep_frame_pointer();
    let job = task.body.job.take().expect("a new task has a job");
    let scope = Cell::new(job.scope());
    let frame = Frame { yielder, locals: Locals::new(), scope, wanted: Cell::new(None) };
    task.body.frame.set((&raw const frame).cast());
    job.run(interrupt::refusal(&task), || {
        frame.locals.destroy();
        frame.scope.set(None);
        if Worker::with_current(|worker| worker.info.counters.finished.bump()).is_none() {
            // The task has forked, and this is the child, which ends with its only thread. Those who
            // wait for the result, and the locks on the way to them, are the parent's.
            debug_assert!(fork::is_child());
            process::exit_at_once(0);
        }
    });
    // Dropping a result that nobody wants may have made more.
    frame.locals.destroy();
}

/// Suspends the calling task. Returns false if the caller is a plain thread.
#[inline]
pub(crate) fn pause(pause: Pause) -> bool {
    // SAFETY: it is the calling task.
    Worker::current_task().map(|task| unsafe { pause_task(&task, pause) }).is_some()
}

/// # Safety
///
/// `task` is the calling task.
#[inline(always)]
pub(crate) unsafe fn pause_task(task: &Record, pause: Pause) {
    keep_frame_pointer();
    task.body.depth.store(stack_pointer(), Relaxed);
    // SAFETY: the frame is at the base of the caller's stack.
    let yielder = unsafe { &*task.body.frame.get() }.yielder;
    if let Some(call) = yielder.suspend(pause) {
        serve_visits(yielder, call);
    }
}

/// This runs on the visitor's thread-locals, so it uses none itself.
#[cold]
#[inline(never)]
fn serve_visits(yielder: &Yielder<Visit, Pause>, first: NonNull<&'static mut dyn FnMut()>) {
    let mut visit = Some(first);
    while let Some(mut call) = visit {
        // SAFETY: the visitor keeps it alive until we have paused again.
        unsafe { call.as_mut()() };
        visit = yielder.suspend(Pause::Park);
    }
}

/// Lends the calling task's frame to `f`, which may pause.
pub(crate) fn with_frame<R>(f: impl FnOnce(&Frame<'_>) -> R) -> Option<R> {
    // SAFETY: the frame is at the base of the caller's stack.
    Worker::current_task().map(|task| f(unsafe { &*task.body.frame.get() }))
}

/// The calling task, the addresses of its guard, and the size of its stack if it asked for one. Fit
/// for a signal handler.
pub(crate) fn current_stack() -> Option<(TaskRef, Range<usize>, Option<usize>)> {
    let task = Worker::current_task()?;
    // SAFETY: nobody changes the stack of a task that runs.
    let stack = unsafe { &*task.body.stack.get() }.as_ref()?;
    Some((task, stack.with_guard().start..stack.usable().start, stack.own_size()))
}

impl Record {
    /// Starts to load what its next turn needs beyond its record: its innermost frames, or its packet if
    /// it is new, and its lane.
    #[inline(always)]
    pub(crate) fn prefetch_turn(&self) {
        /// What the frames of a wait take.
        const LINES: usize = 8;
        let depth = self.body.depth.load(Relaxed);
        let lines = if self.lane.get().inspect(|lane| prefetch(lane.as_ptr().addr())).is_some() {
            LINES
        } else {
            3
        };
        (0..lines).for_each(|line| prefetch(depth.wrapping_add(64 * line).wrapping_sub(32)));
    }

    /// Calls `f` if the task has started and is suspended, and keeps it so meanwhile. That needs its
    /// lane: it is `held`, the caller's own, or else it must be free.
    pub(crate) fn while_suspended<R>(
        &self,
        held: Option<LaneRef>,
        f: impl FnOnce(Suspended<'_>) -> R,
    ) -> Option<R> {
        let lane = self.lane.get()?;
        let is_ours = held == Some(lane);
        (is_ours || lane.hold.try_acquire()).then_some(())?;
        let is_suspended = self.lane.get() == Some(lane) && self.phase() == Phase::Suspended;
        // SAFETY: we hold its lane, and no `f` comes back to the same task.
        let result = is_suspended.then(|| f(unsafe { Suspended::new(self) }));
        if !is_ours {
            self.runtime().requeue_from_outside(lane, lane.hold.release());
        }
        result
    }
}
