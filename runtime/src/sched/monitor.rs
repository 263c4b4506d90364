//! The thread that watches the workers (Go's sysmon).
//!
//! No wake-up depends on it. It steps in for turns that do not end:
//!
//! | the task | the monitor |
//! |---|---|
//! | has blocked its thread | *hands off* its processor to a spare worker. It also starts [errands](super::errands) for queued tasks of the same kind |
//! | computes while other work waits | asks it to yield at its next [point](crate::points). If it meets none, hands off: later and later, so that a batch breeds few threads |
//! | keeps lane-mates, an abort or shutdown waiting | asks it to yield at its next point |
//!
//! A *kind* here is all tasks that were spawned at one site.
//!
//! The monitor also moves aborted tasks ahead in their queues. While no worker is idle it fires the timers
//! and polls the sockets that they let lie. It takes back what lies unused ([`reclaim`](crate::reclaim)), and
//! carries out [`shutdown`](crate::shutdown). With nothing to watch it sleeps for good.

use super::TIME_SLICE;
use super::errands::Errands;
use super::lists::retry;
use super::schedule::OVERDUE;
use super::stall::{Activity, DOUBT_FOR, Turn};
use super::state::{Monitor, Processor, Shared, WorkerRef};
use crate::points::SlowPoints;
use crate::reclaim::Reclaimer;
use crate::task::record::{Phase, Runnable, Site, Urgency};
use crossbeam_deque::Injector;
use gopark_lanes::util::clock::{self, MICROSECOND, MILLISECOND, SECOND};
use std::sync::atomic::{Ordering::*, fence};
use std::time::Duration;

/// The time between looks. Waking this often takes about a hundredth of a core.
const TICK: u64 = 2 * MILLISECOND;
/// The same while tasks block their threads: about what waking a spare takes.
const QUICK_TICK: u64 = 50 * MICROSECOND;

impl Monitor {
    pub(crate) fn unpark(&self) {
        self.parker.unpark();
    }

    /// Called after aborting a task that was not parked. It may be in a long turn, or queued behind a batch.
    pub(crate) fn note_abort(&self) {
        self.has_aborts.store(true, Release);
        self.resume();
    }

    /// Called after making work for the monitor. That sets `asleep`, and then looks for work.
    pub(crate) fn resume(&self) {
        fence(SeqCst);
        if self.asleep.load(Relaxed) && self.asleep.swap(false, Relaxed) {
            self.unpark();
        }
    }
}

/// The life of the monitor.
pub(crate) fn run(runtime: &Shared, mut on_tick: impl FnMut(u64)) {
    let mut watch = Watch::new(runtime);
    let mut reclaimer = Reclaimer::default();
    while !runtime.advance_shutdown(|| reclaimer.join_reapers()) {
        let now = clock::real();
        runtime.monitor.time.store(now, Relaxed);
        // Before the look, so that a monitor that sleeps has seen all that the workers left behind.
        let is_idle = watch.may_sleep();
        let mut next_look = SECOND;
        if runtime.config.monitor {
            next_look = watch.look(now, is_idle);
            on_tick(now);
        }
        let calls_may_be_stuck = runtime.blocking_slots.report_if_stuck(now);
        let pause = if reclaimer.step(runtime, now, is_idle) {
            Some(if is_idle { 0 } else { next_look.min(TICK) })
        } else if !is_idle {
            Some(next_look)
        } else if watch.slow_points.is_some() || calls_may_be_stuck {
            // A worker without a processor is holding up a lane, an abort, shutdown or other calls.
            Some(SECOND)
        } else {
            if let Some(trace) = &runtime.trace {
                trace.flush();
            }
            reclaimer.next_due(runtime).map(|due| due.saturating_sub(now))
        };
        runtime.monitor.parker.park(pause.map(Duration::from_nanos));
    }
}

struct Watch<'a> {
    runtime: &'a Shared,
    /// The turns that all workers had given at the last look.
    turns_seen: u64,
    /// The turn that each processor was in at the last look.
    on_processors: Vec<Option<Turn>>,
    /// The turns without a processor that compute or may, and whether each had the urgent one.
    displaced: Vec<(Turn, bool)>,
    errands: Errands,
    /// The kind of the last urgent turn that computed for long.
    last_long_kind: Option<Site>,
    /// Where one task has blocked the next is likely to, so until this time the looks are quick.
    hurry_until: u64,
    /// When to look at all workers again, of which there may be thousands.
    next_full_look: u64,
    /// Held while some turn is asked to end, and until this time.
    slow_points: Option<(SlowPoints, u64)>,
}

impl<'a> Watch<'a> {
    fn new(runtime: &'a Shared) -> Watch<'a> {
        Watch {
            runtime,
            turns_seen: 0,
            on_processors: vec![None; runtime.processors.len()],
            errands: Errands::default(),
            displaced: Vec::new(),
            last_long_kind: None,
            hurry_until: 0,
            next_full_look: 0,
            slow_points: None,
        }
    }

    /// Whether every worker sleeps, and has since the last look. If so, the next to get up wakes us.
    fn may_sleep(&mut self) -> bool {
        let runtime = self.runtime;
        let turns = runtime.active_turns();
        if std::mem::replace(&mut self.turns_seen, turns) == turns {
            runtime.monitor.asleep.store(true, Relaxed);
            fence(SeqCst);
            if runtime.idle.sleepers() == runtime.config.procs {
                return true;
            }
        }
        runtime.monitor.asleep.store(false, Relaxed);
        false
    }

    /// Returns how long to wait before the next look. The last before the monitor sleeps misses nothing.
    fn look(&mut self, now: u64, is_last: bool) -> u64 {
        let runtime = self.runtime;
        self.slow_points.take_if(|(_, until)| now >= *until);
        self.watch_displaced(now);
        let mut all_stalled = true;
        for processor in &runtime.processors {
            if let Some(worker) = processor.worker.get() {
                all_stalled &= self.watch_processor(processor, worker, now);
            }
        }
        self.errands.watch(now, |turn| self.displaced.push((turn, false)));
        if !self.errands.blockers.is_empty() {
            self.hurry_for(TICK, now);
        }
        // Where many compute already, not all of a kind block.
        let many_compute = self.patience(false, now) > TIME_SLICE;
        self.errands.start_more(runtime, many_compute);
        if now >= self.next_full_look || is_last {
            self.next_full_look = now + TIME_SLICE / 2;
            self.ask_long_turns_to_end(now);
            if runtime.monitor.has_aborts.swap(false, Acquire) {
                self.advance_aborted_tasks();
            }
        }
        if !runtime.idle.any() {
            let mut woken = Vec::new();
            runtime.collect_events(now, OVERDUE, &mut woken);
            runtime.inject_urgent(woken.into_iter());
            self.staff_urgent_processor(all_stalled);
        }
        if now < self.hurry_until { QUICK_TICK } else { TICK }
    }

    /// Returns whether the processor is *stalled*: in the same turn as at the last look.
    fn watch_processor(&mut self, processor: &Processor, worker: WorkerRef, now: u64) -> bool {
        let runtime = self.runtime;
        let mut seen = self.on_processors[processor.index];
        let is_stalled = match Turn::follow(&mut seen, worker, now) {
            Some(turn) => {
                while let Some(task) = processor.queue.take_urgent() {
                    runtime.inject(task);
                }
                self.step_in(processor, turn, now);
                true
            }
            None => false,
        };
        if !is_stalled && seen.is_some_and(|turn| turn.is_in_blocking()) {
            // The next look tells whether the call is a long one.
            self.hurry_for(1, now);
        }
        self.on_processors[processor.index] = seen;
        is_stalled
    }

    fn step_in(&mut self, processor: &Processor, turn: &mut Turn, now: u64) {
        let runtime = self.runtime;
        let is_urgent = processor.index == runtime.config.procs;
        turn.check(now);
        if self.end_urgency_if_long(turn) {
            processor.queue.end_chain();
        }
        let patience = self.patience(is_urgent, now);
        let is_over = match turn.activity {
            Activity::Blocked => true,
            // With many computing, a thread that gets no CPU time may well be waiting for a core.
            Activity::SeemsBlocked => patience == TIME_SLICE || turn.has_lasted(patience, now),
            Activity::Computing if !turn.has_had_slice(now) => false,
            Activity::Computing if !self.has_work_for(processor, is_urgent) => false,
            // One that is still urgent has only lacked a core. If it yielded, it would go behind the others.
            Activity::Computing if !turn.was_asked && !turn.is_urgent => {
                turn.was_asked = true;
                // Only for a moment, as it may well meet no point.
                self.ask_to_end(turn.worker, turn.number, now + 1);
                self.hurry_for(1, now);
                false
            }
            Activity::Computing => turn.has_lasted(patience, now),
        };
        if !is_over {
            return;
        }
        if runtime.hand_off(processor, Some(turn.worker)).is_err() {
            // There is no spare, and busy workers do not steal. But they do look at the injector.
            return self.inject_where(processor, |_| true);
        }
        if turn.activity != Activity::Computing {
            self.hurry_for(TICK, now);
        }
        match turn.activity {
            Activity::Blocked => self.errands.blockers.push(turn.site),
            _ => self.displaced.push((*turn, is_urgent)),
        }
    }

    /// Returns whether this is an urgent turn that has computed for long. If the last such was of the same kind,
    /// events have woken a whole batch, and later timers would wait for all of it. So the rest of that kind are
    /// urgent no more.
    fn end_urgency_if_long(&mut self, turn: &mut Turn) -> bool {
        if !turn.is_urgent || turn.cpu_time < TIME_SLICE / 2 {
            return false;
        }
        turn.is_urgent = false;
        turn.worker.turn_is_urgent.store(false, Relaxed);
        if self.last_long_kind.replace(turn.site) == Some(turn.site) {
            self.sort_again(&self.runtime.urgent_injector, |task| {
                if task.spawned_at() == turn.site {
                    task.set_urgency(Urgency::NONE);
                }
            });
        }
        true
    }

    /// A task counts as urgent once it is aborted, so it only has to be queued anew.
    fn advance_aborted_tasks(&self) {
        for processor in &self.runtime.processors {
            self.inject_where(processor, |task| task.parker.abort_is_pending());
        }
        self.sort_again(&self.runtime.injector, |_| {});
    }

    fn inject_where(&self, processor: &Processor, wanted: fn(&Runnable) -> bool) {
        for task in processor.queue.take_where(wanted) {
            self.runtime.inject(task);
        }
    }

    /// Shows each task of `injector` to `judge`, and then puts it in the injector where it belongs.
    fn sort_again(&self, injector: &Injector<Runnable>, judge: impl Fn(&Runnable)) {
        for _ in 0..injector.len() {
            let Some(task) = retry(|| injector.steal()) else { return };
            judge(&task);
            self.runtime.inject(task);
        }
    }

    fn has_work_for(&self, processor: &Processor, is_urgent: bool) -> bool {
        let runtime = self.runtime;
        let has_work = !processor.queue.is_empty()
            || !runtime.urgent_injector.is_empty()
            || !is_urgent && !runtime.injector.is_empty();
        has_work && !runtime.idle.any()
    }

    /// How long a turn may compute while work waits. Once as many displaced turns compute as there are
    /// processors, it grows fourfold with each further one, up to a second. The urgent processor counts
    /// its own, so that a batch does not try its patience.
    fn patience(&self, is_urgent: bool, now: u64) -> u64 {
        let counts = |(turn, was_urgent): &&(Turn, bool)| {
            turn.probably_computes(now) && *was_urgent == is_urgent
        };
        let computing = self.displaced.iter().filter(counts).count();
        let excess = (computing + 1).saturating_sub(self.runtime.config.procs);
        (TIME_SLICE << (2 * excess).min(8)).min(SECOND)
    }

    fn watch_displaced(&mut self, now: u64) {
        let mut displaced = std::mem::take(&mut self.displaced);
        displaced.retain_mut(|(turn, _)| {
            if !turn.goes_on() {
                return false;
            }
            turn.check(now);
            self.end_urgency_if_long(turn);
            match turn.activity {
                Activity::Computing => true,
                Activity::Blocked => false,
                Activity::SeemsBlocked => turn.cpu_time > 0 || !turn.has_lasted(DOUBT_FOR, now),
            }
        });
        self.displaced = displaced;
    }

    fn staff_urgent_processor(&self, all_stalled: bool) {
        let runtime = self.runtime;
        let processor = runtime.urgent_processor();
        // Its queue has tasks only if a worker put them there just as it lost the processor.
        let is_needed =
            all_stalled && !runtime.urgent_injector.is_empty() || !processor.queue.is_empty();
        if is_needed && processor.worker.get().is_none() {
            // If there is no thread to be had, the next look tries again.
            let _ = runtime.hand_off(processor, None);
        }
    }

    /// Asks the turns to end that keep lane-mates, an abort or shutdown waiting.
    fn ask_long_turns_to_end(&mut self, now: u64) {
        let runtime = self.runtime;
        for worker in runtime.workers.all() {
            let number = worker.counters.turns.get();
            let Some(task) = worker.running.get() else { continue };
            let wanted_lane = task.lane.get().filter(|lane| lane.hold.has_backlog());
            let is_interrupted = task.parker.abort_is_pending() || runtime.is_closing();
            let keeps_waiting = wanted_lane.is_some() || is_interrupted;
            if !keeps_waiting || task.phase() != Phase::Running || !self.has_had_slice(worker, now)
            {
                continue;
            }
            self.ask_to_end(worker, number, now + TIME_SLICE);
            if let Some(lane) = wanted_lane.filter(|_| runtime.lanes.has_free()) {
                runtime.redirect_new_tasks(lane);
            }
        }
    }

    fn has_had_slice(&self, worker: WorkerRef, now: u64) -> bool {
        // A turn without a processor has lost it for being long, or is expected to be.
        let Some(index) = worker.processor() else { return true };
        self.on_processors[index].is_some_and(|turn| turn.goes_on() && turn.has_had_slice(now))
    }

    /// The turn ends at its next point, if that comes before the first look after `until`.
    fn ask_to_end(&mut self, worker: WorkerRef, turn: u64, until: u64) {
        worker.turn_to_end.store(turn, Relaxed);
        let (_, held_until) = self.slow_points.get_or_insert_with(|| (SlowPoints::new(), until));
        *held_until = until.max(*held_until);
    }

    fn hurry_for(&mut self, time: u64, now: u64) {
        self.hurry_until = self.hurry_until.max(now + time);
    }
}
