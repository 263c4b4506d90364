//! A thread that runs tasks.
//!
//! `work`, `turn` and `ride` run on both sides of a move to another lane. So they use no
//! thread-local, and do everything else in calls that cannot be inlined.

use super::desk::{DeskRef, Queue};
use super::pick::Pace;
use super::search::Habits;
use super::shared::Shared;
use super::threads::AbortOnDrop;
use crate::debug::trace::Began;
use crate::lane::claim::Backlog;
use crate::lane::pool::LaneRef;
use crate::lane::rider::{self, Rider};
use crate::resident::Resident;
use crate::stack::Stack;
use crate::sys::process;
use crate::task::arena;
use crate::task::coroutine::Pause;
use crate::task::record::{Phase, Runnable, Task, TaskRef};
use std::cell::{Cell, RefCell};
use std::io;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::Relaxed;

thread_local! {
    /// In a lane's storage: the worker that runs a task there right now, and that task.
    static CURRENT: Cell<Option<(NonNull<Worker>, TaskRef)>> = const { Cell::new(None) };
}

#[doc(alias = "M")]
pub(crate) struct Worker {
    pub(crate) runtime: Resident<Shared>,
    pub(crate) desk: DeskRef,
    pub(super) queue: Queue,
    rider: Rider,
    /// Whether the last task on the lane that we hold began and ended in one turn.
    lane_is_fresh: Cell<bool>,
    lane_cursor: Cell<usize>,
    last_seat: Cell<usize>,
    pub(super) pace: Pace,
    pub(super) habits: Habits,
    /// For the trace: the start of this turn.
    began: Cell<Began>,
    pub(super) records: RefCell<arena::Cache>,
    stacks: RefCell<Vec<usize>>,
    /// Tasks on their way from timers and the poller to a queue.
    pub(super) woken: RefCell<Vec<Runnable>>,
    /// What a task that pauses for `blocking` wants called.
    pub(super) call: Cell<Option<NonNull<dyn FnMut()>>>,
}

/// What a turn leaves to be done on the worker's own storage.
enum OffLane {
    Call(Runnable),
    Refuse(Runnable, Box<io::Error>),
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

    /// Runs tasks until the worker has no seat or the runtime stops.
    #[inline(never)]
    pub(super) fn work(&self) {
        loop {
            let mut next = self.pick();
            if next.is_none() {
                self.ride(None);
                next = self.search();
            }
            let Some(task) = next else { return };
            self.turn(task);
        }
    }

    /// As `work`, in the order that `next` chooses, which must not be inlined.
    #[inline(never)]
    pub(crate) fn work_in_order(&self, next: &mut dyn FnMut() -> Option<Runnable>) {
        while let Some(task) = next() {
            self.turn(task);
        }
        self.ride(None);
    }

    /// The switch itself happens in the loop's own frame. Returning from a function between two
    /// switches would upset the CPU's prediction of every return that the next task makes.
    #[inline(always)]
    fn turn(&self, task: Runnable) {
        let Some((task, lane)) = self.claim_lane(task) else { return };
        self.ride(Some(lane));
        let rest = match self.enter(&task, lane) {
            Ok(()) => {
                // SAFETY: it has started, and we are on its lane.
                let outcome = unsafe { task.resume() };
                self.leave(task, lane, outcome)
            }
            Err(cause) => Some(OffLane::Refuse(task, cause)),
        };
        if let Some(rest) = rest {
            self.ride(None);
            self.off_lane(rest);
        }
    }

    /// Moves to a lane that we have claimed, or home, and only then lets go of the last one.
    #[inline(always)]
    fn ride(&self, lane: Option<LaneRef>) {
        if self.rider.lane() != lane {
            // SAFETY: `claim_lane` claimed it, and our callers keep the rule at the top.
            if let Some(left) = unsafe { self.rider.move_to(lane) } {
                self.release(left);
            }
        }
    }

    /// Claims the task's lane, or leaves the task to the lane's holder.
    #[inline(never)]
    fn claim_lane(&self, task: Runnable) -> Option<(Runnable, LaneRef)> {
        let (held, lanes) = (self.rider.lane(), &self.runtime.lanes);
        let lane = if task.has_started() {
            task.bound_lane()
        } else if let Some(held) = held
            && (held.is_empty() || self.lane_is_fresh.get() && !lanes.has_room())
        {
            held
        } else {
            let mut cursor = self.lane_cursor.get();
            let choice = lanes.claim_one(&mut cursor);
            self.lane_cursor.set(cursor);
            match choice {
                Ok(claimed) => return Some((task, claimed)),
                Err(taken) => {
                    task.lane.set(Some(taken));
                    held.unwrap_or(taken)
                }
            }
        };
        // SAFETY: we have the right to run the task, so it is in no backlog.
        let ours =
            held == Some(lane) || unsafe { lane.claim.claim_or_defer(NonNull::from(&*task)) };
        ours.then_some((task, lane))
    }

    #[inline(never)]
    fn release(&self, lane: LaneRef) {
        let backlog = rider::release(lane, &self.runtime.lanes);
        if !backlog.is_empty() {
            self.requeue(lane, backlog);
        }
    }

    #[cold]
    fn requeue(&self, lane: LaneRef, backlog: Backlog<Task>) {
        lane.backlogs_served.fetch_add(1, Relaxed);
        // SAFETY: the right to run each was left in the backlog by `claim_lane`.
        backlog.for_each(|task| self.queue.push(unsafe { Runnable::new(Resident::new(task)) }));
        self.announce();
    }

    /// Begins the task's turn, on its lane. Fails if it is new and can get no stack.
    #[inline(never)]
    fn enter(&self, task: &Runnable, lane: LaneRef) -> Result<(), Box<io::Error>> {
        let is_new = !task.has_started();
        if is_new {
            task.start(|| self.runtime.stacks.take(&mut self.stacks.borrow_mut()))?;
            task.lane.set(Some(lane));
            lane.bind();
        }
        self.lane_is_fresh.set(is_new);
        self.begin(task, Phase::Running);
        if let Some(trace) = &self.runtime.trace {
            self.began.set(trace.begin(task));
        }
        CURRENT.set(Some((self.into(), task.task())));
        Ok(())
    }

    /// Ends the task's turn.
    #[inline(never)]
    fn leave(
        &self,
        task: Runnable,
        lane: LaneRef,
        outcome: Result<Pause, Stack>,
    ) -> Option<OffLane> {
        let runtime = &*self.runtime;
        CURRENT.set(None);
        if let Some(trace) = &runtime.trace {
            trace.end(&self.desk, &task, self.began.get(), outcome.as_ref().ok().copied());
        }
        self.desk.running.set(None);
        self.lane_is_fresh.set(self.lane_is_fresh.get() && outcome.is_err());
        if lane.note_if_calm() {
            runtime.sweep_again();
        }
        if lane.claim.has_backlog() {
            self.requeue(lane, lane.claim.take_backlog());
        }
        match outcome {
            Ok(Pause::Blocking) => return Some(OffLane::Call(task)),
            Ok(Pause::Park) => task.set_phase(Phase::Resting),
            Ok(Pause::Yield) => {
                task.set_phase(Phase::Resting);
                self.run_last(task);
            }
            Ok(Pause::Abandon) => {
                task.set_phase(Phase::Resting);
                self.desk.counters.retired.bump();
            }
            Err(stack) => {
                lane.unbind();
                runtime.stacks.give_back(stack, &mut self.stacks.borrow_mut());
                self.retire(task);
            }
        }
        None
    }

    #[inline]
    fn begin(&self, task: &Runnable, phase: Phase) {
        self.desk.counters.turns.bump();
        task.set_phase(phase);
        self.desk.running.set(Some(task.task()));
    }

    #[inline]
    fn retire(&self, task: Runnable) {
        self.runtime.arena.retire(task, &mut self.records.borrow_mut());
        self.desk.counters.retired.bump();
    }

    #[inline(never)]
    fn off_lane(&self, rest: OffLane) {
        match rest {
            OffLane::Call(task) => {
                self.begin(&task, Phase::Blocking);
                self.make_blocking_call();
                self.desk.running.set(None);
                task.set_phase(Phase::Resting);
                self.run_again(task);
            }
            OffLane::Refuse(task, cause) => {
                // The closure's destructor is user code, and may block.
                self.begin(&task, Phase::Blocking);
                let cause = format!("a task could get no stack: {cause}");
                static ONCE: std::sync::Once = std::sync::Once::new();
                ONCE.call_once(|| process::report(&cause));
                task.refuse(Box::new(cause), &mut || self.desk.counters.finished.bump());
                self.desk.running.set(None);
                self.retire(task);
            }
        }
    }

    /// Gives back what it has cached, before it goes without work for long.
    pub(super) fn flush_caches(&self) {
        self.runtime.stacks.flush(&mut self.stacks.borrow_mut());
        self.runtime.arena.flush(&mut self.records.borrow_mut());
    }
}
