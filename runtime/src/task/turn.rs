//! The run loop: a worker acquires a task's lane, moves there, and gives the task its turn.
//!
//! `run_tasks` runs on both sides of a move to another lane. So it uses no thread-local, and does
//! everything else in calls that cannot be inlined. A turn takes two of those: `enter` and `leave`.

#![allow(unsafe_code)]

use super::running::CURRENT;
use crate::sched::Worker;
use crate::task::coroutine::{Pause, Suspended};
use crate::task::record::{LaneRef, Phase, Runnable, Urgency};
use gopark_lanes::sys::process;
use std::sync::atomic::Ordering::Relaxed;

/// The next task, and its lane, which we hold. A task without a lane needs something done on the
/// worker's own storage: its blocking call, or its refusal if the worker has a `refusal` for it.
pub(super) type Next = (Option<Runnable>, Option<LaneRef>);

impl Worker {
    /// Gives a turn to each task that `pick` chooses, until it has none. It calls `pick` on any lane.
    ///
    /// The switch itself happens in the loop's own frame. Returning from a function between two
    /// switches would upset the CPU's prediction of every return that the next task makes.
    #[inline(never)]
    pub(crate) fn run_tasks(&self, mut pick: impl FnMut() -> Option<Runnable>) {
        let pick = &mut pick;
        let mut next = self.resume_work(pick);
        loop {
            let (task, lane) = next;
            // The last lane is let go of only when we are on the next.
            let stays = self.tls.lane() == lane;
            // SAFETY: we have acquired it, and we keep the rule at the top.
            let left = if stays { None } else { unsafe { self.tls.move_to(lane) } };
            next = match (task, lane) {
                (Some(task), Some(lane)) if self.enter(&task, lane, left) => {
                    // SAFETY: it has started, it has its guard, and we are on its lane.
                    let pause = unsafe { task.resume() };
                    self.leave(task, lane, pause, pick)
                }
                (task, Some(_)) => (task, None),
                (task, None) => match self.off_lane(task, left, pick) {
                    Some(next) => next,
                    None => return,
                },
            };
        }
    }

    /// `None` if the loop is to end.
    #[inline(never)]
    fn off_lane(
        &self,
        task: Option<Runnable>,
        left: Option<LaneRef>,
        pick: &mut impl FnMut() -> Option<Runnable>,
    ) -> Option<Next> {
        if let Some(left) = left {
            self.release(left);
        }
        let task = task?;
        match self.refusal.take() {
            Some(cause) => self.refuse(task, cause),
            None => {
                self.begin(&task, Phase::Running, Phase::Blocking);
                self.make_blocking_call();
                self.info.running.set(None);
                task.change_phase(Phase::Blocking, Phase::Suspended);
                self.run_again(task);
            }
        }
        Some(self.resume_work(pick))
    }

    #[inline(never)]
    fn resume_work(&self, pick: &mut impl FnMut() -> Option<Runnable>) -> Next {
        self.find(pick)
    }

    #[inline(always)]
    fn find(&self, pick: &mut impl FnMut() -> Option<Runnable>) -> Next {
        loop {
            let Some(task) = pick() else { return (None, None) };
            if let Some(next) = self.acquire_lane(task) {
                return next;
            }
        }
    }

    /// Begins the task's turn, on its lane. Returns false if it lacks a stack or a guard.
    #[inline(never)]
    fn enter(&self, task: &Runnable, lane: LaneRef, left: Option<LaneRef>) -> bool {
        if let Some(left) = left {
            self.release(left);
        }
        // SAFETY: we hold its lane, or it has none yet and we have the right to run it.
        let mut body = unsafe { Suspended::new(task) };
        if !task.guarded.load(Relaxed) && !self.prepare(task, lane, &mut body) {
            return false;
        }
        self.info.turn_is_urgent.store(task.is_urgent(), Relaxed);
        task.set_urgency(Urgency::NONE);
        self.begin(task, Phase::Suspended, Phase::Running);
        if lane.last_task.get() != Some(task.task()) {
            self.take_over(lane, &mut body);
            lane.last_task.set(Some(task.task()));
        }
        if let Some(trace) = &self.runtime.trace {
            self.began.set(trace.begin(task));
        }
        CURRENT.set(Some((self.into(), task.task())));
        true
    }

    /// Ends the task's turn, and finds the next. `pause` is `None` if the task has ended.
    #[inline(never)]
    fn leave(
        &self,
        task: Runnable,
        lane: LaneRef,
        pause: Option<Pause>,
        pick: &mut impl FnMut() -> Option<Runnable>,
    ) -> Next {
        let runtime = &*self.runtime;
        CURRENT.set(None);
        if let Some(trace) = &runtime.trace {
            trace.end(&self.info, &task, self.began.get(), pause);
        }
        self.info.running.set(None);
        self.spawns.set(0);
        if lane.hold.has_backlog() {
            self.requeue(lane, lane.hold.take_backlog());
        }
        if let Some(pause) = pause {
            self.note_pause(&task, lane);
            task.idle_sweeps.store(0, Relaxed);
            task.paused_at.store(self.recent_time(), Relaxed);
            if pause == Pause::Blocking {
                return (Some(task), None);
            }
            task.change_phase(Phase::Running, Phase::Suspended);
            match pause {
                Pause::Yield => self.yielded.set(Some(task)),
                Pause::Abandon => self.info.counters.retired.bump(),
                Pause::Park | Pause::Blocking => {}
            }
        } else {
            self.end(task, lane);
        }
        self.find(pick)
    }

    #[inline(always)]
    fn begin(&self, task: &Runnable, from: Phase, to: Phase) {
        self.info.counters.turns.bump();
        task.change_phase(from, to);
        self.info.running.set(Some(task.task()));
    }

    #[cold]
    fn refuse(&self, task: Runnable, cause: String) {
        static ONCE: std::sync::Once = std::sync::Once::new();
        if task.lane.get().is_some() {
            // Its guard was taken, and no other can be. It runs once the process frees a mapping.
            ONCE.call_once(|| process::report(format_args!("a task waits, as it has no {cause}")));
            std::thread::yield_now();
            return self.runtime.inject(task);
        }
        // The closure's destructor is user code, and may block.
        self.begin(&task, Phase::Suspended, Phase::Blocking);
        let cause = format!("a task could get no {cause}");
        ONCE.call_once(|| process::report(&cause));
        let stack = task.refuse(Box::new(cause), || self.info.counters.finished.bump());
        self.info.running.set(None);
        if let Some(stack) = stack {
            self.give_back_to_pool(stack);
        }
        self.retire(task);
    }
}
