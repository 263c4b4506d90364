//! A worker without work: where it looks, when it steals, and how it sleeps.
//!
//! All of this runs on the worker's own storage. [`idle`](super::idle) has the protocol.

use super::idle::{SleepRole, WakePolicy};
use super::lists::KEPT_ROOM;
use super::queue::RunQueue;
use super::state::{Processor, Shared, Worker, WorkerRef};
use crate::task::panics::contain;
use crate::task::record::Runnable;
use gopark_lanes::util::clock::{self, MICROSECOND};
use gopark_lanes::util::shim::spin;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The longest that a searcher goes on looking. Sleeping and waking cost about as much.
const SPIN: u64 = 20 * MICROSECOND;
/// About what it costs to move a task to another core.
const MOVING_A_TASK: u64 = 3 * MICROSECOND;
/// Naps double from the kernel's timer slack up to where waking costs under 1% of a core.
const NAP: Range<u64> = 50 * MICROSECOND..800 * MICROSECOND;
/// Tasks that are over sooner than this cost more to move than to run.
const TINY_TASK: u64 = MICROSECOND;
/// Tasks that are tiny at home and share data take several times as long after a steal, as each of their
/// cache lines must come from another core. That must not make them look worth stealing.
const SLOWDOWN: u64 = 8;
/// So many steals of tiny tasks are a pattern, and the thief then naps before each further one. Fewer
/// also happen where a quick task feeds slow ones.
const TINY_STEALS: u32 = 3;
/// The polling worker sleeps at least this long for a timer, so that timers are fired in batches. The
/// least is what the kernel allows itself, and the most is half the step of Go's and tokio's timers.
const TIMER_SLACK: Range<u64> = 50 * MICROSECOND..500 * MICROSECOND;
/// What each pending timer adds: where there are thousands, waking costs more than firing them.
const SLACK_PER_TIMER: u64 = 100;

/// What a worker remembers from one search to the next.
#[derive(Clone, Copy, Default)]
pub(super) struct PastSteals {
    /// If the last search ended in a steal: the time before which those tasks would have been tiny.
    tiny_until: Option<u64>,
    /// Each steal of tiny tasks adds one, and any other halves it.
    tiny: u32,
    /// How many searches in a row have not ended in a steal.
    searches_without: u32,
}

/// How hard one search tries before each sleep, and how long that sleep is.
struct Backoff {
    /// How long it spins, at first and after it was woken.
    full_spin: u64,
    spin: u64,
    /// Whether it leaves the others' tasks alone until it has had a nap.
    holds_off: bool,
    nap: u64,
    /// The turns that all workers had given before the last sleep.
    turns_seen: Option<u64>,
}

impl Backoff {
    /// Learns from how the last search ended.
    fn after(past: &mut PastSteals) -> Backoff {
        let mut holds_off = false;
        if let Some(tiny_until) = past.tiny_until.take() {
            let were_tiny = clock::real() < tiny_until;
            past.tiny =
                if were_tiny { (past.tiny + 1).min(4 * TINY_STEALS) } else { past.tiny / 2 };
            past.searches_without = 0;
            holds_off = past.tiny >= TINY_STEALS;
        } else {
            past.searches_without = past.searches_without.saturating_add(1);
        }
        // A worker whose tasks come from sockets and timers gains nothing by spinning.
        let spin = SPIN.checked_shr(past.searches_without).unwrap_or(0);
        let nap = if holds_off { NAP.end } else { NAP.start };
        Backoff { full_spin: spin, spin, holds_off, nap, turns_seen: None }
    }

    /// How long to nap, or `None` to sleep until woken. Naps go on for as long as others are at work.
    fn next_nap(&mut self, saw_work: bool, turns: u64) -> Option<u64> {
        let others_ran = self.turns_seen.replace(turns).is_some_and(|seen| seen != turns);
        if !saw_work && !others_ran {
            self.nap = NAP.start;
            return None;
        }
        let nap = self.nap;
        self.nap = (2 * nap).min(NAP.end);
        Some(nap)
    }

    fn got_up(&mut self, was_woken: bool) {
        self.holds_off = false;
        self.spin = if was_woken { self.full_spin } else { 0 };
    }
}

enum Found {
    Task(Runnable),
    /// There is work, but it is left to its owner.
    OthersWork,
    Nothing,
}

impl Worker {
    /// Finds a task, sleeping if need be. `None` if the worker has no processor or the runtime stops.
    #[doc(alias = "findRunnable")]
    #[inline(never)]
    pub(super) fn search(&self) -> Option<Runnable> {
        let runtime = &*self.runtime;
        let mut past = self.past_steals.get();
        let mut backoff = Backoff::after(&mut past);
        self.past_steals.set(past);
        let task = loop {
            let Some(processor) = self.processor_if_wanted() else { break None };
            if let Some(task) = self.find_without_stealing(processor) {
                break Some(task);
            }
            self.is_searcher.set(self.is_searcher.get() || runtime.idle.start_searching());
            let found = if backoff.holds_off {
                Found::OthersWork
            } else if self.is_searcher.get() {
                self.steal(processor, clock::real() + backoff.spin)
            } else {
                Found::Nothing
            };
            let nap = match found {
                Found::Task(task) => break Some(task),
                Found::OthersWork => backoff.next_nap(true, runtime.active_turns()),
                Found::Nothing => backoff.next_nap(false, runtime.active_turns()),
            };
            backoff.got_up(self.sleep(processor, nap));
        };
        self.stop_searching();
        if task.is_none() {
            // Somebody else must look after whatever we leave behind.
            runtime.inject_urgent(self.woken.borrow_mut().drain(..));
            runtime.look_again(WakePolicy::Now);
        } else if self.processor().is_some_and(|processor| !processor.queue.is_empty()) {
            runtime.notify(WakePolicy::Soon);
        }
        task
    }

    /// The last searcher to stop sees to it that all work is found, and that some sleeper polls.
    fn stop_searching(&self) {
        let runtime = &*self.runtime;
        if self.is_searcher.replace(false) && runtime.idle.stop_searching() {
            runtime.look_again(WakePolicy::Now);
            if !runtime.idle.is_polling() {
                runtime.notify(WakePolicy::Soon);
            }
        }
    }

    fn processor_if_wanted(&self) -> Option<&Processor> {
        self.processor().filter(|_| !self.runtime.is_stopping())
    }

    fn find_without_stealing(&self, processor: &Processor) -> Option<Runnable> {
        let now = clock::real();
        // Time spent without work says nothing about how long turns take.
        self.last_maintenance.set(now);
        self.take_unowned_work(processor, now, true);
        if processor.queue.is_empty() { None } else { self.pop(processor) }
    }

    /// Tries every other queue, again and again until `until`.
    fn steal(&self, own: &Processor, until: u64) -> Found {
        let processors = &self.runtime.processors;
        loop {
            let (before, after) = processors.split_at(self.rng.below(processors.len()));
            let mut found = Found::Nothing;
            for victim in after.iter().chain(before) {
                if victim.index != own.index && !victim.queue.is_empty() {
                    match self.steal_from(victim, own) {
                        Some(task) => return Found::Task(task),
                        None => found = Found::OthersWork,
                    }
                }
            }
            let may_go_on = crate::config::cores() > 1 && clock::real() < until;
            if matches!(found, Found::OthersWork) || !may_go_on {
                return found;
            }
            spin(16);
            if let Some(task) = self.find_without_stealing(own) {
                return Found::Task(task);
            }
        }
    }

    fn steal_from(&self, victim: &Processor, own: &Processor) -> Option<Runnable> {
        let owner = victim.worker.get();
        if owner.is_some_and(|owner| is_about_to_run(owner, &victim.queue)) {
            return None;
        }
        if victim.queue.waiting() > 0 {
            // The destructors that a steal may run are the user's code. If one blocked while we counted as a
            // searcher, nobody would be woken for other work.
            self.stop_searching();
            contain(|| victim.queue.steal(&self.loot));
        } else {
            self.loot.push(victim.queue.steal_runnext()?);
        }
        let count = self.loot.len();
        if count == 0 {
            return None;
        }
        self.queue_loot(own);
        self.note_steal(owner, count);
        self.pop(own)
    }

    fn note_steal(&self, victim: Option<WorkerRef>, count: usize) {
        self.info.counters.steals.bump();
        let Some(victim) = victim else { return };
        let is_quick = victim.mean_turn.load(Relaxed) < TINY_TASK / 2;
        let each = if is_quick { SLOWDOWN * TINY_TASK } else { TINY_TASK };
        let tiny_until = Some(clock::real() + each * count as u64);
        self.past_steals.set(PastSteals { tiny_until, ..self.past_steals.get() });
        if let Some(trace) = &self.runtime.trace {
            trace.steal(&self.info, &victim, count);
        }
    }

    /// Sleeps, and gets up as a searcher. Returns whether another worker or a thread woke it.
    fn sleep(&self, processor: &Processor, nap: Option<u64>) -> bool {
        let runtime = &*self.runtime;
        let SleepRole { polling, napping } =
            runtime.idle.fall_asleep(self.info, self.is_searcher.get(), nap.is_some());
        runtime.look_again(WakePolicy::Soon);
        runtime.note_idle();
        let nap = nap.filter(|_| napping);
        if nap.is_none() {
            self.flush_caches();
            self.woken.borrow_mut().shrink_to(KEPT_ROOM);
            processor.queue.shrink();
        }
        self.info.counters.sleeps.bump();

        let should_sleep =
            || runtime.idle.is_asleep(self.info) && self.processor_if_wanted().is_some();
        if polling {
            let now = clock::real();
            let nap_end = nap.map_or(u64::MAX, |nap| now + nap);
            let timers = processor.timers.len() as u64;
            let slack = (TIMER_SLACK.start + timers * SLACK_PER_TIMER).min(TIMER_SLACK.end);
            let until = || runtime.next_timer().max(now + slack).min(nap_end);
            let mut woken = self.woken.borrow_mut();
            runtime.poller.wait(should_sleep, until, &mut woken);
            runtime.send_strangers_home(&mut woken);
        } else if should_sleep() {
            self.info.parker.park(nap.map(Duration::from_nanos));
        }
        let was_woken = runtime.idle.wake_up(self.info);
        self.is_searcher.set(true);
        runtime.monitor.resume();
        was_woken
    }
}

/// Whether the `owner` of a queue gets to its tasks sooner than a thief could move them. If that seems likely it
/// is watched for so long, and must begin another turn and empty its lists.
fn is_about_to_run(owner: WorkerRef, queue: &RunQueue) -> bool {
    if queue.waiting() as u64 * owner.mean_turn.load(Relaxed) > MOVING_A_TASK {
        return false;
    }
    let turn = owner.counters.turns.get();
    let until = clock::real() + MOVING_A_TASK;
    while clock::real() < until {
        spin(4);
        if owner.counters.turns.get() != turn && queue.waiting() == 0 {
            return true;
        }
    }
    false
}

impl Shared {
    /// Called after queueing work. Wakes a worker if nobody else is going to see it.
    #[doc(alias = "wakep")]
    #[inline]
    pub(super) fn notify(&self, policy: WakePolicy) {
        self.idle.notify(policy, |worker, is_polling| self.wake(worker, is_polling));
    }

    pub(super) fn wake(&self, worker: WorkerRef, is_polling: bool) {
        if is_polling { self.poller.interrupt() } else { worker.parker.unpark() }
    }

    /// The look at every queue by a worker that has stopped searching.
    pub(super) fn look_again(&self, policy: WakePolicy) {
        if self.has_injected_work() {
            self.notify(WakePolicy::Now);
        } else if self.processors.iter().any(|processor| processor.queue.surely_has_work()) {
            self.notify(policy);
        }
    }
}
