//! A thread that runs tasks, and how a task finds it.

use super::desk::{DeskRef, Queue};
use super::pick::Pace;
use super::search::Habits;
use super::shared::Shared;
use super::threads::AbortOnDrop;
use crate::debug::trace::Began;
use crate::lane::rider::Rider;
use crate::resident::Resident;
use crate::task::arena;
use crate::task::coroutine::Pause;
use crate::task::record::{Runnable, TaskRef};
use std::cell::{Cell, RefCell};
use std::ptr::{self, NonNull};

thread_local! {
    /// In a lane's storage: the worker that runs a task there right now, and that task.
    pub(super) static CURRENT: Cell<Option<(NonNull<Worker>, TaskRef)>> = const { Cell::new(None) };
}

#[doc(alias = "M")]
pub(crate) struct Worker {
    pub(crate) runtime: Resident<Shared>,
    pub(crate) desk: DeskRef,
    pub(super) queue: Queue,
    pub(super) rider: Rider,
    /// Whether the last task on the lane that we hold began and ended in one turn.
    pub(super) lane_is_fresh: Cell<bool>,
    pub(super) lane_cursor: Cell<usize>,
    last_seat: Cell<usize>,
    pub(super) pace: Pace,
    pub(super) habits: Habits,
    /// For the trace: the start of this turn.
    pub(super) began: Cell<Began>,
    pub(super) records: RefCell<arena::Cache>,
    pub(super) stacks: RefCell<Vec<usize>>,
    /// Tasks on their way from timers and the poller to a queue.
    pub(super) woken: RefCell<Vec<Runnable>>,
    /// What a task that pauses for `blocking` wants called.
    pub(super) call: Cell<Option<NonNull<dyn FnMut()>>>,
}

impl Worker {
    pub(super) fn new(runtime: Resident<Shared>, desk: DeskRef, queue: Queue) -> Worker {
        Worker {
            runtime,
            desk,
            queue,
            rider: Rider::new(runtime.config.force_arch_prctl),
            lane_is_fresh: Cell::new(false),
            lane_cursor: Cell::new(desk.index * 7),
            last_seat: Cell::new(0),
            pace: Pace::default(),
            habits: Habits::default(),
            began: Cell::default(),
            records: RefCell::default(),
            stacks: RefCell::default(),
            woken: RefCell::default(),
            call: Cell::new(None),
        }
    }

    /// The worker of the calling task.
    ///
    /// # Safety
    ///
    /// The result is not used after the task pauses.
    #[inline]
    pub(crate) unsafe fn current<'a>() -> Option<&'a Worker> {
        // SAFETY: the worker waits in `turn`, on this very thread, until the task pauses.
        CURRENT.get().map(|(worker, _)| unsafe { worker.as_ref() })
    }

    /// Lends the worker of the calling task to `f`, which must not pause.
    #[inline]
    pub(crate) fn with_current<R>(f: impl FnOnce(&Worker) -> R) -> Option<R> {
        // SAFETY: no `f` in this crate pauses, or runs user code.
        unsafe { Worker::current() }.map(f)
    }

    #[inline]
    pub(crate) fn current_task() -> Option<TaskRef> {
        CURRENT.get().map(|(_, task)| task)
    }

    /// Suspends the calling task. Returns false if the caller is a plain thread.
    #[inline]
    pub(crate) fn pause(pause: Pause) -> bool {
        // SAFETY: it is the calling task.
        Worker::current_task().map(|task| unsafe { task.suspend(pause) }).is_some()
    }

    /// For a running task that touches a run queue. crossbeam may then run any closure that the
    /// process has deferred to its epoch collector, which must not re-enter this worker, pause or
    /// unwind. So for that moment the caller is a plain thread.
    #[inline]
    pub(super) fn shielded(f: impl FnOnce()) {
        let (current, abort) = (CURRENT.take(), AbortOnDrop);
        f();
        std::mem::forget(abort);
        CURRENT.set(current);
    }

    #[inline]
    pub(crate) fn serves(&self, runtime: &Shared) -> bool {
        ptr::eq(&*self.runtime, runtime)
    }

    #[inline]
    pub(crate) fn last_seat(&self) -> usize {
        self.last_seat.get()
    }

    /// Takes note of the seat that the crew gave us, if any.
    pub(super) fn sit_down(&self) {
        self.last_seat.set(self.desk.seat().unwrap_or(self.last_seat()));
        match (&self.runtime.cores, self.desk.seat()) {
            (Some(cores), Some(seat)) => cores.pin(seat),
            (Some(cores), None) => cores.unpin(),
            (None, _) => {}
        }
    }

    /// Calls `f` with all cores at hand, so that the threads and processes that it starts have too.
    pub(crate) fn unpinned<R>(&self, f: impl FnOnce() -> R) -> R {
        let Some(cores) = &self.runtime.cores else { return f() };
        cores.unpin();
        let result = f();
        self.sit_down();
        result
    }

    /// Gives back what it has cached, before it goes without work for long.
    pub(super) fn flush_caches(&self) {
        self.runtime.stacks.flush(&mut self.stacks.borrow_mut());
        self.runtime.arena.flush(&mut self.records.borrow_mut());
    }
}
