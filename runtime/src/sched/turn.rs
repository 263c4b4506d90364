//! The run loop: a worker acquires a task's lane, moves there, and gives the task its turn.
//!
//! `work`, `turn` and `switch_to` run on both sides of a move to another lane. So they use no
//! thread-local, and do everything else in calls that cannot be inlined.

#![allow(unsafe_code)]

use super::shared::Shared;
use super::worker::{CURRENT, Worker};
use crate::lane::choice::{Choice, Search};
use crate::lane::hold::Backlog;
use crate::stack::Stack;
use crate::sys::process;
use crate::task::coroutine::{Pause, Suspended};
use crate::task::job::Flags;
use crate::task::record::{LaneRef, Phase, Runnable, Task};
use crate::task::stash;
use crate::util::runtime_ref::RuntimeRef;
use std::io;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

/// What a turn leaves to be done on the worker's own storage.
enum OffLane {
    Call(Runnable),
    /// The task lacks a lane, a stack or a guard.
    CannotRun(Runnable, io::Error),
}

impl Worker {
    /// Runs tasks until the worker has no processor or the runtime stops.
    #[inline(never)]
    pub(super) fn work(&self) {
        loop {
            let mut next = self.pick();
            if next.is_none() {
                self.switch_to(None);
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
        self.switch_to(None);
    }

    /// The switch itself happens in the loop's own frame. Returning from a function between two
    /// switches would upset the CPU's prediction of every return that the next task makes.
    #[inline(always)]
    fn turn(&self, task: Runnable) {
        let rest = match self.acquire_lane(&task) {
            Ok(None) => return,
            Ok(Some(lane)) => {
                self.switch_to(Some(lane));
                match self.enter(&task, lane) {
                    Ok(()) => {
                        // SAFETY: it has started, it has its guard, and we are on its lane.
                        let pause = unsafe { task.resume() };
                        self.leave(task, lane, pause)
                    }
                    Err(cause) => Some(OffLane::CannotRun(task, cause)),
                }
            }
            Err(cause) => Some(OffLane::CannotRun(task, cause)),
        };
        if let Some(rest) = rest {
            self.switch_to(None);
            self.off_lane(rest);
        }
    }

    /// Moves to a lane that we hold, or to our own storage, and only then lets go of the last lane.
    #[inline(always)]
    fn switch_to(&self, lane: Option<LaneRef>) {
        if self.tls.lane() != lane {
            // SAFETY: `acquire_lane` acquired it, and our callers keep the rule at the top.
            if let Some(left) = unsafe { self.tls.move_to(lane) } {
                self.release(left);
            }
        }
    }

    /// Acquires a lane for `task`. `None` if the right to run it has gone to a lane's backlog.
    #[inline(never)]
    fn acquire_lane(&self, task: &Runnable) -> io::Result<Option<LaneRef>> {
        let held = self.tls.lane();
        let Some(lane) = task.lane.get() else {
            let may_reuse = |held: &LaneRef| self.runtime.lanes.may_reuse(held);
            return match held.filter(may_reuse).filter(|_| !task.has(Flags::OWN_LANE)) {
                Some(held) => Ok(Some(held)),
                None => self.choose_lane(task),
            };
        };
        // SAFETY: we have the right to run the task, so it is in no backlog.
        let ours =
            held == Some(lane) || unsafe { lane.hold.acquire_or_defer(NonNull::from(&**task)) };
        Ok(ours.then_some(lane))
    }

    /// As `acquire_lane`, for a new task.
    #[inline(never)]
    fn choose_lane(&self, task: &Runnable) -> io::Result<Option<LaneRef>> {
        let mut search = Search {
            lanes: &self.runtime.lanes,
            cache: &mut self.lanes.borrow_mut(),
            held: self.tls.lane(),
            requeue: &|lane, backlog| self.requeue(lane, backlog),
        };
        loop {
            match search.choose(task.kind(), task.has(Flags::OWN_LANE)).map_err(lacks("lane"))? {
                Choice::Acquired(lane) => return Ok(Some(lane)),
                // SAFETY: we have the right to run the task, so it is in no backlog.
                Choice::WaitFor(lane) => {
                    match unsafe { lane.hold.acquire_or_defer(NonNull::from(&**task)) } {
                        true => search.give_up(lane),
                        false => return Ok(None),
                    }
                }
            }
        }
    }

    #[inline(never)]
    fn release(&self, lane: LaneRef) {
        let backlog = self.runtime.lanes.release(lane, &mut self.lanes.borrow_mut());
        self.requeue(lane, backlog);
    }

    #[inline]
    fn requeue(&self, lane: LaneRef, backlog: Backlog<Task>) {
        if !backlog.is_empty() {
            serve(lane, backlog).for_each(|task| self.remote.queue.push(task));
            self.announce();
        }
    }

    /// Begins the task's turn, on its lane.
    #[inline(never)]
    fn enter(&self, task: &Runnable, lane: LaneRef) -> io::Result<()> {
        // SAFETY: we hold its lane, or it has none yet and we have the right to run it.
        let mut body = unsafe { Suspended::new(task) };
        if !task.guarded.load(Relaxed) {
            self.provide_stack(task, &mut body).map_err(lacks("stack"))?;
            if task.lane.get().is_none() {
                body.start(task.task(), lane);
            }
        }
        self.begin(task, Phase::Running);
        if lane.last_task.get() != Some(task.task()) {
            self.take_over(lane, &mut body);
            lane.last_task.set(Some(task.task()));
        }
        if let Some(trace) = &self.runtime.trace {
            self.began.set(trace.begin(task));
        }
        CURRENT.set(Some((self.into(), task.task())));
        Ok(())
    }

    /// Sees to it that `task` has a stack, and that the stack has its guard.
    #[inline]
    fn provide_stack(&self, task: &Task, body: &mut Suspended<'_>) -> io::Result<()> {
        let stacks = &self.runtime.stacks;
        let stack = match body.stack() {
            Some(stack) => stack,
            none => none.insert(stacks.take(&mut self.stacks.borrow_mut())?),
        };
        if !stack.is_guarded() {
            stacks.guard(stack, &|| self.runtime.take_guards(self.tls.lane()))?;
        }
        task.guarded.store(true, Relaxed);
        Ok(())
    }

    /// Makes the lane's panic count and spans those of the task that is `next`.
    #[inline]
    fn take_over(&self, lane: LaneRef, next: &mut Suspended<'_>) {
        let previous = lane.last_task.get();
        if previous.is_some() || next.stash().is_some() {
            let replace_panics = |count| self.tls.replace_panic_count(&self.runtime.lanes, count);
            if let (Some(left), Some(task)) =
                (stash::exchange(next.stash().take(), replace_panics), previous)
            {
                // SAFETY: it is bound to the lane, which we hold.
                *unsafe { Suspended::new(&task) }.stash() = Some(left);
            }
        }
    }

    /// Ends the task's turn. `pause` is `None` if the task has ended.
    #[inline(never)]
    fn leave(&self, task: Runnable, lane: LaneRef, pause: Option<Pause>) -> Option<OffLane> {
        let runtime = &*self.runtime;
        CURRENT.set(None);
        if let Some(trace) = &runtime.trace {
            trace.end(&self.remote, &task, self.began.get(), pause);
        }
        self.remote.running.set(None);
        if self.spawns.take() > 1 && pause != Some(Pause::Yield) {
            self.remote.queue.nest();
        }
        if lane.hold.has_backlog() {
            self.requeue(lane, lane.hold.take_backlog());
        }
        let Some(pause) = pause else {
            lane.unbind();
            // SAFETY: we hold its lane.
            let stack = unsafe { Suspended::new(&task) }.stack().take();
            self.retire(task, stack);
            return None;
        };
        runtime.lanes.note_pause(&lane, || task.kind(), &mut self.lanes.borrow_mut());
        task.idle_sweeps.store(0, Relaxed);
        task.paused_at.store(self.tick.recent_time().max(runtime.monitor.recent_time()), Relaxed);
        if pause == Pause::Blocking {
            return Some(OffLane::Call(task));
        }
        task.set_phase(Phase::Suspended);
        match pause {
            Pause::Yield => self.run_again(task, false),
            Pause::Abandon => self.remote.counters.retired.bump(),
            Pause::Park | Pause::Blocking => {}
        }
        None
    }

    #[inline]
    fn begin(&self, task: &Runnable, phase: Phase) {
        self.remote.counters.turns.bump();
        task.set_phase(phase);
        self.remote.running.set(Some(task.task()));
    }

    #[inline]
    fn retire(&self, task: Runnable, stack: Option<Stack>) {
        if let Some(stack) = stack {
            self.runtime.stacks.give_back(stack, &mut self.stacks.borrow_mut());
        }
        self.runtime.arena.retire(task, &mut self.records.borrow_mut());
        self.remote.counters.retired.bump();
    }

    #[inline(never)]
    fn off_lane(&self, rest: OffLane) {
        match rest {
            OffLane::Call(task) => {
                self.begin(&task, Phase::Blocking);
                self.make_blocking_call();
                self.remote.running.set(None);
                task.set_phase(Phase::Suspended);
                self.run_again(task, true);
            }
            OffLane::CannotRun(task, cause) => self.refuse(task, cause),
        }
    }

    #[cold]
    fn refuse(&self, task: Runnable, cause: io::Error) {
        static ONCE: std::sync::Once = std::sync::Once::new();
        if task.lane.get().is_some() {
            // Its guard was taken, and no other can be. It runs once the process frees a mapping.
            ONCE.call_once(|| process::report(format_args!("a task waits, as it has no {cause}")));
            std::thread::yield_now();
            return self.runtime.inject(task);
        }
        // The closure's destructor is user code, and may block.
        self.begin(&task, Phase::Blocking);
        let cause = format!("a task could get no {cause}");
        ONCE.call_once(|| process::report(&cause));
        let stack = task.refuse(Box::new(cause), || self.remote.counters.finished.bump());
        self.remote.running.set(None);
        self.retire(task, stack);
    }
}

impl Shared {
    /// Queues the tasks that came to wait for `lane` while somebody held it who runs no task there.
    pub(crate) fn requeue_from_outside(&self, lane: LaneRef, backlog: Backlog<Task>) {
        if !backlog.is_empty() {
            serve(lane, backlog).for_each(|task| self.inject(task));
        }
    }
}

fn lacks(what: &str) -> impl FnOnce(io::Error) -> io::Error {
    move |cause| io::Error::new(cause.kind(), format!("{what}: {cause}"))
}

#[cold]
fn serve(lane: LaneRef, backlog: Backlog<Task>) -> impl Iterator<Item = Runnable> {
    lane.backlogs_served.fetch_add(1, Relaxed);
    // SAFETY: the right to run each was left in the backlog by `acquire_lane`.
    backlog.map(|task| unsafe { Runnable::new(RuntimeRef::new(task)) })
}
