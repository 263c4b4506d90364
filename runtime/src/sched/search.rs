//! A worker without work: where it looks, when it steals, and how it sleeps.
//!
//! All of this runs on the worker's own storage. [`idle`](super::idle) has the protocol.

use super::idle::{SleepRole, WakePolicy};
use super::queue::RunQueue;
use super::remote::WorkerRef;
use super::shared::Shared;
use super::worker::Worker;
use crate::task::record::Runnable;
use gopark_lanes::util::clock::{self, MICROSECOND};
use gopark_lanes::util::shim::spin;
use std::cell::Cell;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The longest that a searcher goes on looking. Sleeping and waking cost about as much.
const SPIN: u64 = 20 * MICROSECOND;
/// How long a victim has to get to its tasks itself. Moving them would cost about as much.
const GRACE: u64 = 3 * MICROSECOND;
/// Naps double from the kernel's timer slack up to where waking costs under 1% of a core.
const NAP: Range<u64> = 50 * MICROSECOND..800 * MICROSECOND;
/// Tasks that are over sooner than this cost more to move than to run.
const TINY_TASK: u64 = MICROSECOND;
/// Tasks that are tiny at home and share data take several times as long after a steal, as each of their
/// cache lines must come from another core. That must not make them look worth stealing.
const SLOWDOWN: u64 = 8;
/// So many steals of tiny tasks are a pattern, and the thief then naps before each further
/// one. Fewer also happen where a quick task feeds slow ones.
const TINY_STEALS: u32 = 3;
/// The polling worker sleeps at least this long for a timer, so that timers are fired in batches. The
/// least is what the kernel allows itself, and the most is half the step of Go's and tokio's timers.
const TIMER_SLACK: Range<u64> = 50 * MICROSECOND..500 * MICROSECOND;
/// What each pending timer adds: where there are thousands, waking costs more than firing them.
const SLACK_PER_TIMER: u64 = 100;

/// What a worker remembers from one search to the next.
#[derive(Default)]
pub(crate) struct SearchState {
    /// If the last search ended in a steal: the time before which those tasks would have been tiny.
    tiny_until: Cell<Option<u64>>,
    /// Each steal of tiny tasks adds one, and any other halves it.
    tiny_steals: Cell<u32>,
    /// How many searches in a row have not ended in a steal. Each halves the next one's spinning: a
    /// worker whose tasks come from sockets and timers gains nothing by it.
    without_steal: Cell<u32>,
}

impl SearchState {
    /// Learns from the last search. Gives how long this one may spin, and whether it naps first.
    fn begin(&self) -> (u64, bool) {
        let was_tiny = self.tiny_until.take().map(|until| clock::real() < until);
        let (tiny, failed) = (self.tiny_steals.get(), self.without_steal.get());
        self.tiny_steals.set(match was_tiny {
            Some(true) => (tiny + 1).min(4 * TINY_STEALS),
            Some(false) => tiny / 2,
            None => tiny,
        });
        self.without_steal.set(if was_tiny.is_some() {
            0
        } else {
            (failed + 1).min(u64::BITS - 1)
        });
        (
            SPIN >> self.without_steal.get(),
            was_tiny.is_some() && self.tiny_steals.get() >= TINY_STEALS,
        )
    }
}

enum StealResult {
    Task(Runnable),
    /// There is work, but its owner is getting through it.
    OwnerBusy,
    Nothing,
}

impl Worker {
    /// Finds a task, sleeping if need be. `None` if the worker has no processor or the runtime stops.
    #[inline(never)]
    pub(crate) fn search(&self) -> Option<Runnable> {
        let runtime = &*self.runtime;
        let (mut searching, mut turns_seen) = (false, None);
        let (spin, mut hold_off) = self.search_state.begin();
        let mut spin_for = spin;
        let mut nap = if hold_off { NAP.end } else { NAP.start };
        let found = loop {
            if self.info.processor().is_none() || runtime.is_stopping() {
                break None;
            }
            let now = clock::real();
            self.tick.restart(now);
            if let Some(task) = self.gather(now) {
                break Some(task);
            }
            searching = searching || runtime.idle.start_searching();
            let stolen = match (searching, std::mem::take(&mut hold_off)) {
                (_, true) => StealResult::OwnerBusy,
                (true, _) => self.steal_work(now + spin_for),
                (false, _) => StealResult::Nothing,
            };
            if let StealResult::Task(task) = stolen {
                break Some(task);
            }
            let turns = runtime.active_turns();
            let others_ran = turns_seen.replace(turns).is_some_and(|seen| seen != turns);
            let would_nap = others_ran || matches!(stolen, StealResult::OwnerBusy);
            let woken = self.sleep(searching, would_nap.then_some(nap));
            (searching, spin_for) = (true, if woken { spin } else { 0 });
            nap = if would_nap { (2 * nap).min(NAP.end) } else { NAP.start };
        };
        if searching && runtime.idle.stop_searching() {
            runtime.look_again(WakePolicy::Now);
            if !runtime.idle.is_polling() {
                runtime.notify(WakePolicy::Soon);
            }
        }
        if found.is_none() {
            return self.without_processor();
        }
        if !self.info.queue.is_empty() {
            self.announce();
        }
        found
    }

    fn without_processor(&self) -> Option<Runnable> {
        let runtime = &*self.runtime;
        runtime.hand_out(&mut self.woken.borrow_mut(), &self.info.queue);
        runtime.drain_queue(&self.info);
        let is_urgent_worker = self.info.is_urgent_worker.load(Relaxed);
        is_urgent_worker.then(|| runtime.urgent.pop())?.map(|(task, _)| task)
    }

    /// Looks wherever there is no owner to take it from.
    fn gather(&self, now: u64) -> Option<Runnable> {
        let runtime = &*self.runtime;
        let mut woken = self.woken.borrow_mut();
        let queue = &self.info.queue;
        let spawners = self.info.spawners.lock().claim_all(0);
        woken.extend(spawners.filter_map(|claim| claim.into_wakeup()?.into_runnable()));
        runtime.processors[self.last_processor()].timers.fire(now, runtime, &mut woken);
        if woken.is_empty() && queue.is_empty() && !runtime.has_shared_work() {
            runtime.fire_timers(now, &mut woken);
            runtime.poller.poll_if_older(now, 0, &mut woken);
        }
        runtime.hand_out(&mut woken, queue);
        let injected = || {
            (!runtime.injector.is_empty()).then_some(())?;
            runtime.injector.steal(runtime.processors.len(), &mut woken);
            queue.append(&mut woken);
            queue.pop()
        };
        queue.pop().or_else(|| runtime.urgent.pop()).or_else(injected).map(|(task, _)| task)
    }

    /// Tries every other queue, again and again until `until`.
    fn steal_work(&self, until: u64) -> StealResult {
        let processors = &self.runtime.processors;
        loop {
            let (before, after) = processors.split_at(self.rng.below(processors.len()));
            let victims = after.iter().chain(before).filter_map(|processor| processor.info.get());
            let mut owner_busy = false;
            for victim in victims.filter(|&victim| victim != self.info) {
                match self.steal_from(victim) {
                    StealResult::Task(task) => return StealResult::Task(task),
                    stolen => owner_busy |= matches!(stolen, StealResult::OwnerBusy),
                }
            }
            if owner_busy {
                return StealResult::OwnerBusy;
            }
            if crate::config::cores() == 1 || clock::real() >= until {
                return StealResult::Nothing;
            }
            spin(16);
            if let Some(task) = self.gather(clock::real()) {
                return StealResult::Task(task);
            }
        }
    }

    fn steal_from(&self, victim: WorkerRef) -> StealResult {
        if victim.queue.is_empty() {
            return StealResult::Nothing;
        }
        let counters = &victim.counters;
        let (turns, taken) = (counters.turns.get(), counters.from_queue.get());
        let queued = victim.queue.waiting();
        let until = clock::real() + GRACE;
        while clock::real() < until {
            spin(4);
        }
        let mut batch = self.woken.borrow_mut();
        if counters.from_queue.get() - taken < queued as u64 {
            victim.queue.steal(2, &mut batch);
        }
        if batch.is_empty() && counters.turns.get() == turns {
            batch.extend(victim.queue.steal_runnext());
        }
        let tasks = batch.len();
        let Some(task) = (tasks > 0).then(|| batch.remove(0)) else {
            return StealResult::OwnerBusy;
        };
        self.info.queue.append(&mut batch);
        self.info.counters.steals.bump();
        let is_quick = victim.mean_turn.load(Relaxed) < TINY_TASK / 2;
        let each = TINY_TASK * if is_quick { SLOWDOWN } else { 1 };
        self.search_state.tiny_until.set(Some(clock::real() + each * tasks as u64));
        if let Some(trace) = &self.runtime.trace {
            trace.steal(&self.info, &victim, tasks);
        }
        StealResult::Task(task)
    }

    /// Sleeps, and gets up as a searcher. Returns whether another worker or a thread woke it.
    fn sleep(&self, searching: bool, nap: Option<u64>) -> bool {
        let runtime = &*self.runtime;
        if nap.is_none() {
            self.flush_caches();
        }
        let SleepRole { polling, napping } =
            runtime.idle.fall_asleep(self.info, searching, nap.is_some());
        if nap.is_some() && !napping {
            self.flush_caches();
        }
        let nap = nap.filter(|_| napping);
        runtime.look_again(WakePolicy::Soon);
        runtime.note_idle();
        self.info.counters.sleeps.bump();
        let is_wanted = || self.info.processor().is_some() && !runtime.is_stopping();
        let should_sleep = || runtime.idle.is_asleep(self.info) && is_wanted();
        if polling {
            let now = clock::real();
            let nap_end = nap.map_or(u64::MAX, |nap| now + nap);
            let timers = runtime.processors[self.last_processor()].timers.len() as u64;
            let slack = (TIMER_SLACK.start + timers * SLACK_PER_TIMER).min(TIMER_SLACK.end);
            let until = || runtime.next_timer().max(now + slack).min(nap_end);
            runtime.poller.wait(should_sleep, until, &mut self.woken.borrow_mut());
        } else if should_sleep() {
            self.info.parker.park(nap.map(Duration::from_nanos));
        }
        let woken = runtime.idle.wake_up(self.info);
        runtime.monitor.resume();
        woken
    }
}

impl Shared {
    /// The look at every queue by a worker that has stopped searching.
    fn look_again(&self, policy: WakePolicy) {
        if self.injector.surely_has_work() || self.urgent.surely_has_work() {
            self.notify(WakePolicy::Now);
        } else if self.active_workers().any(|info| info.queue.surely_has_work()) {
            self.notify(policy);
        }
    }

    /// Empties `woken` into `queue`. A socket may also wake the tasks of another runtime, which go there.
    pub(crate) fn hand_out(&self, woken: &mut Vec<Runnable>, queue: &RunQueue) {
        let is_foreign = |task: &Runnable| !std::ptr::eq(task.runtime(), self);
        while let Some(place) = woken.iter().rposition(is_foreign) {
            super::ready_from_outside(woken.remove(place));
        }
        queue.append(woken);
    }
}
