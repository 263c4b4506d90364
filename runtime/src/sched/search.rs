//! A worker without work: where it looks, when it steals, and how it sleeps.
//!
//! All of this runs on the worker's own storage. [`idle`](super::idle) has the protocol.

use super::desk::{DeskRef, insist};
use super::idle::{Bed, Haste};
use super::shared::Shared;
use super::worker::Worker;
use crate::clock::{self, MICROSECOND};
use crate::random::random;
use crate::shim::spin;
use crate::task::record::Runnable;
use std::cell::Cell;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How long a searcher goes on looking. Sleeping and waking cost about as much.
const SPIN: u64 = 20 * MICROSECOND;
/// How long a victim has to get to its tasks itself. Moving them would cost about as much.
const GRACE: u64 = 3 * MICROSECOND;
/// A watcher's naps grow from one to the other.
const NAP: Range<u64> = 50 * MICROSECOND..800 * MICROSECOND;
const MOST_STOLEN: usize = 256;
/// From a queue this long a thief takes without a grace.
const LONG_QUEUE: usize = 32;
/// Tasks that are over sooner than this cost more to move than to run.
const TINY_TASK: u64 = MICROSECOND;
/// The keeper sleeps at least this long for a timer, so that many timers are fired in batches.
const TIMER_SLACK: u64 = 50 * MICROSECOND;

/// What a worker remembers from one search to the next.
#[derive(Default)]
pub(super) struct Habits {
    /// When the last search ended in a steal, and how many tasks that was.
    stole: Cell<Option<(u64, u64)>>,
    /// Whether it ended with a timer. The next one needs no spinning to be found.
    fired: Cell<bool>,
}

enum Loot {
    Task(Runnable),
    /// There is work, but its owner is getting through it.
    InHand,
    Nothing,
}

impl Worker {
    /// Finds a task, sleeping if need be. `None` if the worker has no seat or the runtime stops.
    #[inline(never)]
    pub(super) fn search(&self) -> Option<Runnable> {
        let runtime = &*self.runtime;
        let (mut searching, mut turns_seen) = (false, None);
        let mut spin_for = if self.habits.fired.take() { 0 } else { SPIN };
        let was_tiny = |(when, tasks)| clock::real() - when < tasks * TINY_TASK;
        let mut hold_off = self.habits.stole.take().is_some_and(was_tiny);
        let mut nap = if hold_off { NAP.end } else { NAP.start };
        let found = loop {
            if self.desk.seat().is_none() || runtime.is_stopping() {
                break None;
            }
            let now = clock::real();
            self.pace.restart(now);
            if let Some(task) = self.gather(now) {
                break Some(task);
            }
            searching = searching || runtime.idle.start_searching();
            let loot = match (searching, std::mem::take(&mut hold_off)) {
                (_, true) => Loot::InHand,
                (true, _) => self.hunt(now + spin_for),
                (false, _) => Loot::Nothing,
            };
            if let Loot::Task(task) = loot {
                break Some(task);
            }
            let turns = runtime.seated_turns();
            let others_ran = turns_seen.replace(turns).is_some_and(|seen| seen != turns);
            let would_watch = others_ran || matches!(loot, Loot::InHand);
            let woken = self.sleep(searching, would_watch.then_some(nap));
            (searching, spin_for) = (true, if woken { SPIN } else { 0 });
            nap = if would_watch { (2 * nap).min(NAP.end) } else { NAP.start };
        };
        if searching && runtime.idle.stop_searching() {
            runtime.look_again(Haste::Now);
            if !runtime.idle.has_keeper() {
                runtime.notify(Haste::Soon);
            }
        }
        if found.is_none() {
            return self.without_seat();
        }
        if self.desk.has_work() {
            self.announce();
        }
        found
    }

    fn without_seat(&self) -> Option<Runnable> {
        let runtime = &*self.runtime;
        runtime.hand_out(&mut self.woken.borrow_mut(), |task| self.queue.push(task));
        runtime.clear_desk(&self.desk);
        let on_errand = self.desk.on_errand.load(Relaxed);
        on_errand.then(|| insist(|| runtime.urgent.steal()))?
    }

    /// Looks wherever there is no owner to take it from.
    fn gather(&self, now: u64) -> Option<Runnable> {
        let runtime = &*self.runtime;
        let mut woken = self.woken.borrow_mut();
        let before = woken.len();
        runtime.processors[self.last_seat()].timers.fire(now, runtime, &mut woken);
        self.habits.fired.set(woken.len() > before);
        if woken.is_empty() && self.queue.is_empty() && !runtime.has_shared_work() {
            runtime.fire_timers(now, &mut woken);
            self.habits.fired.set(!woken.is_empty());
            runtime.poller.poll_if_older(now, 0, &mut woken);
        }
        runtime.hand_out(&mut woken, |task| self.queue.push(task));
        self.queue.pop().or_else(|| {
            runtime.has_shared_work().then_some(())?;
            insist(|| runtime.urgent.steal())
                .or_else(|| insist(|| runtime.injector.steal_batch_and_pop(&self.queue)))
        })
    }

    /// Tries every other desk, again and again until `until`.
    fn hunt(&self, until: u64) -> Loot {
        let processors = &self.runtime.processors;
        loop {
            let (before, after) = processors.split_at(random(processors.len()));
            let victims = after.iter().chain(before).filter_map(|processor| processor.desk.get());
            let mut in_hand = false;
            for victim in victims.filter(|&victim| victim != self.desk) {
                match self.steal_from(victim) {
                    Loot::Task(task) => return Loot::Task(task),
                    loot => in_hand |= matches!(loot, Loot::InHand),
                }
            }
            if in_hand {
                return Loot::InHand;
            }
            if crate::config::cores() == 1 || clock::real() >= until {
                return Loot::Nothing;
            }
            spin(16);
            if let Some(task) = self.gather(clock::real()) {
                return Loot::Task(task);
            }
        }
    }

    fn steal_from(&self, victim: DeskRef) -> Loot {
        if !victim.has_work() {
            return Loot::Nothing;
        }
        let counters = &victim.counters;
        let (turns, taken) = (counters.turns.get(), counters.from_queue.get());
        let queued = victim.stealer.len();
        if queued < LONG_QUEUE {
            let until = clock::real() + GRACE;
            while clock::real() < until {
                spin(4);
            }
        }
        let batch = || victim.stealer.steal_batch_with_limit_and_pop(&self.queue, MOST_STOLEN);
        let lagging = counters.from_queue.get() - taken < queued as u64;
        let task = lagging.then(|| insist(batch)).flatten();
        let task =
            task.or_else(|| (counters.turns.get() == turns).then(|| victim.take_runnext())?);
        let Some(task) = task else { return Loot::InHand };
        self.desk.counters.steals.bump();
        let tasks = self.queue.len() + 1;
        self.habits.stole.set(Some((clock::real(), tasks as u64)));
        if let Some(trace) = &self.runtime.trace {
            trace.steal(&self.desk, &victim, tasks);
        }
        Loot::Task(task)
    }

    /// Sleeps, and gets up as a searcher. Returns whether another worker or a thread woke it.
    fn sleep(&self, searching: bool, nap: Option<u64>) -> bool {
        let runtime = &*self.runtime;
        let Bed { keeper, watcher } = runtime.idle.lie_down(self.desk, searching, nap.is_some());
        let nap = nap.filter(|_| watcher);
        runtime.look_again(Haste::Soon);
        runtime.note_idle();
        self.desk.counters.sleeps.bump();
        let is_wanted = || self.desk.seat().is_some() && !runtime.is_stopping();
        let still_tired = || runtime.idle.is_asleep(self.desk) && is_wanted();
        if keeper {
            let now = clock::real();
            let nap_end = nap.map_or(u64::MAX, |nap| now + nap);
            let until = || runtime.next_timer().max(now + TIMER_SLACK).min(nap_end);
            runtime.poller.wait(still_tired, until, &mut self.woken.borrow_mut());
        } else if still_tired() {
            self.desk.bell.sleep(nap.map(Duration::from_nanos));
        }
        let woken = runtime.idle.get_up(self.desk);
        runtime.monitor.rouse();
        woken
    }
}

impl Shared {
    /// The look at every queue by a worker that has stopped searching.
    fn look_again(&self, haste: Haste) {
        if self.has_shared_work() {
            self.notify(Haste::Now);
        } else if self.seated().any(|desk| desk.has_work()) {
            self.notify(haste);
        }
    }

    /// Passes our own tasks to `queue`. A socket may also wake those of another runtime.
    pub(super) fn hand_out(&self, woken: &mut Vec<Runnable>, mut queue: impl FnMut(Runnable)) {
        for task in woken.drain(..) {
            if std::ptr::eq(task.runtime(), self) {
                queue(task)
            } else {
                super::ready_from_outside(task)
            }
        }
    }
}
