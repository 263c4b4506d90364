//! The run loop: a worker claims a task's lane, moves there, and gives the task its turn.
//!
//! `work`, `turn` and `ride` run on both sides of a move to another lane. So they use no
//! thread-local, and do everything else in calls that cannot be inlined.

use super::worker::{CURRENT, Worker};
use crate::lane::hold::Backlog;
use crate::lane::pool::LaneRef;
use crate::lane::switch;
use crate::stack::Stack;
use crate::sys::process;
use crate::task::coroutine::Pause;
use crate::task::record::{Phase, Runnable, Task};
use crate::util::runtime_ref::RuntimeRef;
use std::io;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

/// What a turn leaves to be done on the worker's own storage.
enum OffLane {
    Call(Runnable),
    Refuse(Runnable, Box<io::Error>),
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
        let Some((task, lane)) = self.claim_lane(task) else { return };
        self.switch_to(Some(lane));
        let rest = match self.enter(&task, lane) {
            Ok(()) => {
                // SAFETY: it has started, and we are on its lane.
                let outcome = unsafe { task.resume() };
                self.leave(task, lane, outcome)
            }
            Err(cause) => Some(OffLane::Refuse(task, cause)),
        };
        if let Some(rest) = rest {
            self.switch_to(None);
            self.off_lane(rest);
        }
    }

    /// Moves to a lane that we have claimed, or home, and only then lets go of the last one.
    #[inline(always)]
    fn switch_to(&self, lane: Option<LaneRef>) {
        if self.tls.lane() != lane {
            // SAFETY: `claim_lane` claimed it, and our callers keep the rule at the top.
            if let Some(left) = unsafe { self.tls.move_to(lane) } {
                self.release(left);
            }
        }
    }

    /// Claims the task's lane, or leaves the task to the lane's holder.
    #[inline(never)]
    fn claim_lane(&self, task: Runnable) -> Option<(Runnable, LaneRef)> {
        let (held, lanes) = (self.tls.lane(), &self.runtime.lanes);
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
        let backlog = switch::release(lane, &self.runtime.lanes);
        if !backlog.is_empty() {
            self.requeue(lane, backlog);
        }
    }

    #[cold]
    fn requeue(&self, lane: LaneRef, backlog: Backlog<Task>) {
        lane.backlogs_served.fetch_add(1, Relaxed);
        // SAFETY: the right to run each was left in the backlog by `claim_lane`.
        backlog.for_each(|task| self.queue.push(unsafe { Runnable::new(RuntimeRef::new(task)) }));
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
            trace.end(&self.remote, &task, self.began.get(), outcome.as_ref().ok().copied());
        }
        self.remote.running.set(None);
        self.lane_is_fresh.set(self.lane_is_fresh.get() && outcome.is_err());
        if lane.note_if_calm() {
            runtime.sweep_again();
        }
        if lane.claim.has_backlog() {
            self.requeue(lane, lane.claim.take_backlog());
        }
        match outcome {
            Ok(Pause::Blocking) => return Some(OffLane::Call(task)),
            Ok(Pause::Park) => task.set_phase(Phase::Suspended),
            Ok(Pause::Yield) => {
                task.set_phase(Phase::Suspended);
                self.run_last(task);
            }
            Ok(Pause::Abandon) => {
                task.set_phase(Phase::Suspended);
                self.remote.counters.retired.bump();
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
        self.remote.counters.turns.bump();
        task.set_phase(phase);
        self.remote.running.set(Some(task.task()));
    }

    #[inline]
    fn retire(&self, task: Runnable) {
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
                self.run_again(task);
            }
            OffLane::Refuse(task, cause) => {
                // The closure's destructor is user code, and may block.
                self.begin(&task, Phase::Blocking);
                let cause = format!("a task could get no stack: {cause}");
                static ONCE: std::sync::Once = std::sync::Once::new();
                ONCE.call_once(|| process::report(&cause));
                task.refuse(Box::new(cause), &mut || self.remote.counters.finished.bump());
                self.remote.running.set(None);
                self.retire(task);
            }
        }
    }
}
