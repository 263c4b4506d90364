//! A busy worker's queue: what goes where, and what runs next.
//!
//! Runnext comes before the queue. Now and then the worker does its *chores*, which keep that fair:
//! it fires timers, polls, takes from the injector, and ends a chain of runnext tasks that has used
//! up its time slice. Only chores read the clock.

use super::idle::WakePolicy;
use super::remote::retry_steal;
use super::worker::Worker;
use crate::task::job::NewTask;
use crate::task::record::Runnable;
use crate::util::clock::{self, MICROSECOND, MILLISECOND};
use std::cell::Cell;

/// Chores are this many turns apart, or fewer if that takes longer than `MAINTENANCE_PERIOD`.
const MOST_TURNS: u64 = 61;
const MAINTENANCE_PERIOD: u64 = 100 * MICROSECOND;
/// With chores this few turns apart, tasks run for so long that the queue is a long wait.
const SLOW_TURNS: u64 = 2;
const TIME_SLICE: u64 = MILLISECOND;
/// How late a timer is when a busy worker fires it for another.
pub(super) const OVERDUE: u64 = MILLISECOND;

#[derive(Default)]
pub(super) struct Tick {
    turns_left: Cell<u64>,
    turns_between: Cell<u64>,
    last_maintenance: Cell<u64>,
    took_urgent: Cell<bool>,
    /// When the queue was last seen to move, and its count then.
    queue_moved: Cell<(u64, u64)>,
}

impl Tick {
    /// Time spent without work says nothing about the tasks.
    pub(super) fn restart(&self, now: u64) {
        self.last_maintenance.set(now);
        self.queue_moved.set((now, self.queue_moved.get().1));
    }
}

impl Worker {
    #[inline]
    pub(crate) fn spawn(&self, new_task: NewTask) {
        self.remote.counters.spawned.bump();
        let runtime = &*self.runtime;
        let task = runtime.arena.admit_cached(runtime, &mut self.records.borrow_mut(), new_task);
        self.run_next(task);
    }

    /// For a task that the running one spawned or woke.
    #[inline]
    pub(super) fn run_next(&self, task: Runnable) {
        if let Some(trace) = &self.runtime.trace {
            trace.arrow(&self.remote, &task);
        }
        if let Some(displaced) = self.remote.put_runnext(task) {
            Worker::shielded(|| self.queue.push(displaced));
        }
        self.announce();
    }

    /// For the task that yielded. If it is alone we pick it at once, and nobody need know.
    #[inline]
    pub(super) fn run_last(&self, task: Runnable) {
        let alone = self.queue.is_empty() && !self.remote.has_runnext();
        self.queue.push(task);
        if !alone {
            self.announce();
        }
    }

    /// For a task that is about to yield: if we would only pick it again, it need not leave its stack.
    #[inline]
    pub(crate) fn take_next_turn_too(&self) -> bool {
        // A simulation never picks, so it never has turns left.
        let turns_left = self.tick.turns_left.get();
        let alone = !self.remote.has_runnext()
            && self.queue.is_empty()
            && turns_left > 0
            && self.runtime.urgent.is_empty()
            && self.remote.processor().is_some()
            && self.tls.lane().is_some_and(|lane| !lane.hold.has_backlog());
        if alone {
            self.tick.turns_left.set(turns_left - 1);
            self.remote.counters.turns.bump();
        }
        alone
    }

    /// For the task whose blocking call has returned.
    pub(super) fn run_again(&self, task: Runnable) {
        if let Some(displaced) = self.remote.put_runnext(task) {
            self.queue.push(displaced);
            self.announce();
        }
    }

    /// Sees to it that what we have queued is found, even if our next task never pauses.
    #[inline]
    pub(super) fn announce(&self) {
        self.runtime.notify(WakePolicy::Soon);
        // The crew takes the processor, fences, and empties the remote. `notify` had our fence.
        if self.remote.processor().is_none() {
            Worker::shielded(|| self.runtime.drain_queue(&self.remote));
        }
    }

    #[inline(never)]
    pub(super) fn pick(&self) -> Option<Runnable> {
        self.remote.processor()?;
        let counters = &self.remote.counters;
        match self.tick.turns_left.get() {
            0 => self.maintenance(),
            left => self.tick.turns_left.set(left - 1),
        }
        if !self.runtime.urgent.is_empty()
            && let Some(task) = self.take_urgent()
        {
            return Some(task);
        }
        match self.remote.take_runnext() {
            Some(task) => {
                counters.from_runnext.bump();
                Some(task)
            }
            None => self.queue.pop().inspect(|_| counters.from_queue.bump()),
        }
    }

    #[cold]
    fn take_urgent(&self) -> Option<Runnable> {
        let had_last_turn = self.tick.took_urgent.replace(!self.tick.took_urgent.get());
        (!had_last_turn)
            .then(|| retry_steal(|| self.runtime.urgent.steal()))?
            .inspect(|_| self.announce())
    }

    #[cold]
    fn maintenance(&self) {
        let (now, tick) = (clock::real(), &self.tick);
        let elapsed = now.saturating_sub(tick.last_maintenance.replace(now)).max(1);
        let last = tick.turns_between.get().max(1);
        let turns = (last * MAINTENANCE_PERIOD / elapsed).clamp(1, MOST_TURNS.min(2 * last));
        tick.turns_between.set(turns);
        tick.turns_left.set(turns - 1);

        let runtime = &*self.runtime;
        let mut woken = self.woken.borrow_mut();
        for (index, processor) in runtime.processors.iter().enumerate() {
            let own = index == self.last_processor();
            if own || processor.timers.earliest() < now.saturating_sub(OVERDUE) {
                processor.timers.fire(now, runtime, &mut woken);
            }
        }
        runtime.poller.poll_if_older(now, MAINTENANCE_PERIOD, &mut woken);
        let mut queued = !woken.is_empty();
        let slow = last <= SLOW_TURNS && !self.queue.is_empty();
        runtime.hand_out(&mut woken, |task| {
            if slow { runtime.urgent.push(task) } else { self.queue.push(task) }
        });
        if !runtime.injector.is_empty() {
            queued |= retry_steal(|| runtime.injector.steal_batch(&self.queue)).is_some();
        }

        let taken = self.remote.counters.from_queue.get();
        let (since, taken_then) = tick.queue_moved.get();
        if taken != taken_then {
            tick.queue_moved.set((now, taken));
        } else if now.saturating_sub(since) > TIME_SLICE
            && !self.queue.is_empty()
            && let Some(task) = self.remote.take_runnext()
        {
            self.queue.push(task);
            queued = true;
        }
        if queued {
            self.announce();
        }
    }

    /// For a simulation, which keeps its own queue: everything that can run.
    pub(crate) fn take_all(&self, tasks: &mut Vec<Runnable>) {
        tasks.extend(self.remote.take_runnext());
        tasks.extend(std::iter::from_fn(|| self.queue.pop()));
        while !self.runtime.injector.is_empty() {
            tasks.extend(retry_steal(|| self.runtime.injector.steal()));
        }
    }
}
