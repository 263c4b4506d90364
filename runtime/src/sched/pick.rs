//! A busy worker: what it queues where, and what it runs next.
//!
//! It takes from its [queue](super::queue). Now and then it does its *maintenance*, which keeps that
//! fair: it fires timers, polls, takes from the injector, and sends to the back whatever has stayed
//! ahead of the queue's oldest task for too long. Only maintenance reads the clock.

use super::idle::WakePolicy;
use super::queue::Place;
use super::worker::Worker;
use crate::task::record::Runnable;
use gopark_lanes::util::clock::{self, MICROSECOND, MILLISECOND};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

/// The most turns from one maintenance to the next. Go's scheduler looks at its global queue as often;
/// a prime does not fall into step with a program's own period.
const MOST_TURNS: u64 = 61;
/// With longer turns there are fewer, so that maintenance comes this often. A timer is then late by
/// about the kernel's own slack, and a poll of a microsecond costs 1%.
const MAINTENANCE_PERIOD: u64 = 100 * MICROSECOND;
/// A queue is a long wait for a task that a timer or a socket wakes if its turns take this long, and it
/// takes this long in all. Quicker turns are not worth a detour through a queue that all workers share.
const SLOW_TURN: u64 = 10 * MICROSECOND;
const SLOW_QUEUE: u64 = MILLISECOND;
/// Two tasks that wake each other give way after this long. By then they have made thousands of
/// switches with a warm cache, so more would gain nothing.
const RUNNEXT_SLICE: u64 = MILLISECOND;
/// A tree of tasks gives way after this long, which is Go's time slice. Each time leaves one path of
/// the tree parked, so a shorter one costs memory.
const NESTED_SLICE: u64 = 10 * MILLISECOND;
/// How late a timer is when a busy worker fires it for another: ten times what its own should take.
pub(crate) const OVERDUE: u64 = 10 * MAINTENANCE_PERIOD;

/// What a worker knows of the time.
#[derive(Default)]
pub(crate) struct Tick {
    turns_left: Cell<u64>,
    turns_between: Cell<u64>,
    last_maintenance: Cell<u64>,
    took_urgent: Cell<bool>,
    /// Whether a task has left the nested ones, and the rest, since the last maintenance.
    moved: [Cell<bool>; 2],
    /// When maintenance last saw that anything behind runnext had moved, and that the oldest had.
    moved_at: [Cell<u64>; 2],
}

impl Tick {
    /// Time spent without work says nothing about the tasks.
    pub(crate) fn restart(&self, now: u64) {
        self.last_maintenance.set(now);
        self.moved_at.iter().for_each(|time| time.set(now));
    }

    /// The time as the worker last read it.
    #[inline]
    pub(crate) fn recent_time(&self) -> u64 {
        self.last_maintenance.get()
    }
}

impl Worker {
    /// For a task that the running one spawned or woke.
    #[inline]
    pub(crate) fn run_next(&self, task: Runnable) {
        if let Some(trace) = &self.runtime.trace {
            trace.arrow(&self.info, &task);
        }
        self.info.queue.push_runnext(task);
        self.announce();
    }

    /// For a task that has yielded, or whose blocking call has returned. If it is alone we pick it at
    /// once, and nobody need know.
    #[inline]
    pub(crate) fn run_again(&self, task: Runnable, is_next: bool) {
        let queue = &self.info.queue;
        let alone = queue.is_empty();
        if is_next {
            queue.push_runnext(task)
        } else {
            queue.push(task)
        }
        if !alone {
            self.announce();
        }
    }

    /// For a task that is about to yield: if we would only pick it again, it need not leave its stack.
    #[inline]
    pub(crate) fn take_next_turn_too(&self) -> bool {
        // A simulation never picks, so it never has turns left.
        let turns_left = self.tick.turns_left.get();
        let alone = self.info.queue.is_empty()
            && turns_left > 0
            && self.runtime.urgent.is_empty()
            && self.info.processor().is_some()
            && self.tls.lane().is_some_and(|lane| !lane.hold.has_backlog());
        if alone {
            self.tick.turns_left.set(turns_left - 1);
            self.info.counters.turns.bump();
        }
        alone
    }

    /// Sees to it that what we have queued is found, even if our next task never pauses.
    #[inline]
    pub(crate) fn announce(&self) {
        self.runtime.notify(WakePolicy::Soon);
        // A hand-off takes the processor and then empties the queue, under the lock that we just had.
        if self.info.processor().is_none() {
            self.runtime.drain_queue(&self.info);
        }
    }

    #[inline(always)]
    pub(crate) fn pick(&self) -> Option<Runnable> {
        self.info.processor()?;
        match self.tick.turns_left.get() {
            0 => self.maintenance(),
            left => self.tick.turns_left.set(left - 1),
        }
        if let Some(task) = (!self.runtime.urgent.is_empty()).then(|| self.take_urgent()).flatten()
        {
            return Some(task);
        }
        let ((task, place), counters) = (self.info.queue.pop()?, &self.info.counters);
        if let Place::Runnext = place {
            counters.from_runnext.bump();
        } else {
            counters.from_queue.bump();
            self.tick.moved[usize::from(matches!(place, Place::Fifo))].set(true);
        }
        Some(task)
    }

    #[cold]
    fn take_urgent(&self) -> Option<Runnable> {
        let had_last_turn = self.tick.took_urgent.replace(!self.tick.took_urgent.get());
        let (task, _) = (!had_last_turn).then(|| self.runtime.urgent.pop())??;
        self.announce();
        Some(task)
    }

    #[cold]
    fn maintenance(&self) {
        let (now, tick, runtime, queue) =
            (clock::real(), &self.tick, &*self.runtime, &self.info.queue);
        let elapsed = now.saturating_sub(tick.last_maintenance.replace(now)).max(1);
        let last = tick.turns_between.get().max(1);
        let turns = (last * MAINTENANCE_PERIOD / elapsed).clamp(1, MOST_TURNS.min(2 * last));
        let rising = self.info.mean_turn.load(Relaxed) * 17 / 16 + 1;
        self.info.mean_turn.store(rising.min(elapsed / last), Relaxed);
        tick.turns_between.set(turns);
        tick.turns_left.set(turns - 1);
        let in_tree = tick.moved[0].get();
        let mut queued = self.end_slices(now);

        let mut woken = self.woken.borrow_mut();
        for (index, processor) in runtime.processors.iter().enumerate() {
            let own = index == self.last_processor();
            if own || processor.timers.earliest() < now.saturating_sub(OVERDUE) {
                processor.timers.fire(now, runtime, &mut woken);
            }
        }
        runtime.poller.poll_if_older(now, MAINTENANCE_PERIOD, &mut woken);
        if !woken.is_empty() {
            let turn = elapsed / last;
            let is_slow =
                in_tree || turn >= SLOW_TURN && turn * queue.waiting() as u64 >= SLOW_QUEUE;
            runtime.hand_out(&mut woken, if is_slow { &runtime.urgent } else { queue });
            queued = true;
        }
        if !runtime.injector.is_empty() {
            runtime.injector.steal(runtime.processors.len(), &mut woken);
            queue.append(&mut woken);
            queued = true;
        }
        if queued {
            self.announce();
        }
    }

    /// Sends to the back what has stayed ahead for its whole slice. Returns whether it did.
    fn end_slices(&self, now: u64) -> bool {
        let Tick { moved: [nested, fifo], moved_at, .. } = &self.tick;
        let (nested, fifo) = (nested.take(), fifo.take());
        let is_over = |time: &Cell<u64>, moved: bool, slice: u64| {
            let is_over = !moved && now.saturating_sub(time.get()) > slice;
            if moved || is_over {
                time.set(now);
            }
            is_over && self.info.queue.waiting() > 0
        };
        let nested_over = is_over(&moved_at[1], fifo, NESTED_SLICE);
        let runnext_over = is_over(&moved_at[0], nested || fifo, RUNNEXT_SLICE) || nested_over;
        if runnext_over {
            self.info.queue.demote(nested_over);
        }
        runnext_over
    }

    /// For a simulation, which keeps its own queue: everything that can run.
    pub(crate) fn take_all(&self, tasks: &mut Vec<Runnable>) {
        for queue in [&self.info.queue, &self.runtime.injector] {
            if !queue.is_empty() {
                queue.drain(tasks);
            }
        }
    }
}
