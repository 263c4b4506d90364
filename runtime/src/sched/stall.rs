//! What the monitor does about a turn that does not end.
//!
//! | the task | the monitor |
//! |---|---|
//! | is in `blocking`, or has blocked its thread unannounced | gives its processor to a spare worker |
//! | computes while other work waits | asks it to yield at its next [point](crate::points). If it meets none, does as above: later and later, so that a batch breeds few threads |
//! | keeps lane-mates, an abort or shutdown waiting | asks it to yield at its next point |
//!
//! While every processor is stalled, it also fires timers and polls sockets, and has an *urgent
//! worker*, which has no processor, run the tasks that they wake.

use super::idle::WakePolicy;
use super::pick::OVERDUE;
use super::remote::{WorkerInfo, WorkerRef};
use super::shared::Shared;
use crate::points::SlowPoints;
use crate::task::record::Phase;
use gopark_lanes::sys::process;
use gopark_lanes::util::clock::{MICROSECOND, MILLISECOND, SECOND};
use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

/// The time between looks. Waking this often takes about a hundredth of a core.
pub(crate) const TICK: u64 = 2 * MILLISECOND;
/// The same after a call to `blocking` or a hand-off: about what waking a spare takes.
const QUICK_TICK: u64 = 50 * MICROSECOND;
/// How long a turn may last before its worker counts as stalled. It is Go's time slice.
const STALLED_AFTER: u64 = 10 * MILLISECOND;
/// A thread counts as blocked if it gets less than one part in this many of a core. The kernel gives
/// a runnable one more, unless the machine is overloaded sixteenfold.
const BLOCKED_SHARE: u64 = 16;
/// How many such verdicts are checked afterwards: enough to see a run of wrong ones.
const SUSPECTS: usize = 64;

/// One turn of one worker, and when it was first seen.
#[derive(Clone, Copy)]
struct TurnSample {
    info: WorkerRef,
    turn: u64,
    since: u64,
    /// When the kernel was last asked whether the worker is blocked.
    asked: u64,
    /// The CPU time that the worker had used by then, if the kernel did not tell.
    cpu_time: Option<u64>,
    /// Whether it has had its chance to yield.
    was_asked: bool,
}

impl TurnSample {
    fn new(info: WorkerRef, now: u64) -> TurnSample {
        let turn = info.counters.turns.get();
        TurnSample { info, turn, since: now, asked: now, cpu_time: None, was_asked: false }
    }

    fn goes_on(&self) -> bool {
        self.info.running.get().is_some() && self.info.counters.turns.get() == self.turn
    }

    fn cpu_time_now(&self) -> u64 {
        process::cpu_time(self.info.thread_id.load(Relaxed))
    }

    /// Without `/proc` or a free descriptor, goes by the CPU time used since the last call.
    fn is_blocked(&mut self, now: u64) -> bool {
        let (elapsed, before) = (now - self.asked, self.cpu_time.take());
        self.asked = now;
        process::is_blocked(self.info.thread_id.load(Relaxed)).unwrap_or_else(|| {
            let used = *self.cpu_time.insert(self.cpu_time_now());
            before.is_some_and(|before| used.saturating_sub(before) < elapsed / BLOCKED_SHARE)
        })
    }
}

pub(crate) struct Watch<'a> {
    runtime: &'a Shared,
    processors: Vec<Option<TurnSample>>,
    /// The turns that lost their processors, or never had one, and still compute.
    computing: Vec<TurnSample>,
    /// The latest turns that were taken for blocked by their CPU time. They may only lack a core.
    suspects: VecDeque<TurnSample>,
    /// The last urgent worker, and when it was started.
    urgent_worker: Option<(WorkerRef, u64)>,
    /// Where one task has blocked, the next in the queue is likely to. Until this time it is not
    /// given the benefit of the doubt, so hundreds are noticed in a fraction of a second.
    hurry_until: u64,
    /// When to look at the workers without a processor again, of which there may be thousands.
    next_full_look: u64,
    /// Held while some turn is asked to end.
    attention: Option<SlowPoints>,
    /// The same for one quick tick, for turns that may well meet no point.
    brief_attention: Option<SlowPoints>,
}

impl<'a> Watch<'a> {
    pub(crate) fn new(runtime: &'a Shared) -> Watch<'a> {
        Watch {
            runtime,
            processors: vec![None; runtime.processors.len()],
            computing: Vec::new(),
            suspects: VecDeque::new(),
            urgent_worker: None,
            hurry_until: 0,
            next_full_look: 0,
            attention: None,
            brief_attention: None,
        }
    }

    pub(crate) fn has_asked(&self) -> bool {
        self.attention.is_some()
    }

    /// Returns how long to wait before the next look. The `last` before the monitor sleeps misses nothing.
    pub(crate) fn look(&mut self, now: u64, last: bool) -> u64 {
        let runtime = self.runtime;
        self.update_computing();
        self.brief_attention = None;
        let (mut pause, mut all_stalled) = (TICK, true);
        for (processor, info) in runtime.active_workers().enumerate() {
            let task = info.running.get();
            let in_blocking = task.is_some_and(|task| task.phase() == Phase::Blocking);
            let seen =
                self.processors[processor].filter(|seen| seen.info == info && seen.goes_on());
            all_stalled &= seen.is_some();
            self.processors[processor] = seen.or_else(|| task.map(|_| TurnSample::new(info, now)));
            let replaced = seen.is_some() && self.replace_if_stalled(processor, in_blocking, now);
            // The next blocking call is likely to be as long as the last.
            if in_blocking && (seen.is_none() || replaced) {
                pause = QUICK_TICK;
            }
        }
        if now >= self.next_full_look || last {
            self.next_full_look = now + STALLED_AFTER / 2;
            self.ask_turns_to_end(now);
        }
        if self.brief_attention.is_some() {
            pause = QUICK_TICK;
        }
        if runtime.idle.any() {
            return pause;
        }
        self.serve_events(now);
        if all_stalled && !runtime.urgent.is_empty() {
            self.start_urgent_worker(now);
        }
        if now < self.hurry_until { QUICK_TICK } else { pause }
    }

    fn update_computing(&mut self) {
        self.computing.retain(TurnSample::goes_on);
        self.suspects.retain(|seen| {
            let has_run =
                || seen.cpu_time.is_some_and(|then| seen.cpu_time_now() > then + QUICK_TICK);
            let (goes_on, computes) = (seen.goes_on(), seen.goes_on() && has_run());
            self.computing.extend(computes.then_some(*seen));
            goes_on && !computes
        });
    }

    /// How long a turn may compute while work waits. With more threads computing than twice the
    /// processors, the delay grows fourfold for each further one, from 10 ms to 1 s.
    fn delay(&self) -> u64 {
        let excess = (self.computing.len() + 1).saturating_sub(self.processors.len());
        (STALLED_AFTER << (2 * excess).min(8)).min(SECOND)
    }

    fn replace_if_stalled(&mut self, processor: usize, in_blocking: bool, now: u64) -> bool {
        let (runtime, delay) = (self.runtime, self.delay());
        let Some(seen) = &mut self.processors[processor] else { return false };
        let is_old = now - seen.since >= delay;
        let interval = if seen.cpu_time.is_some() { TICK } else { STALLED_AFTER };
        let mut blocked = in_blocking;
        if !blocked && (now < self.hurry_until || now - seen.asked >= interval) {
            // With so many computing, a thread that gets no CPU time may well be waiting for a core.
            blocked = seen.is_blocked(now)
                && (seen.cpu_time.is_none() || delay == STALLED_AFTER || is_old);
        }
        let work_waits =
            || !runtime.idle.any() && (!seen.info.queue.is_empty() || runtime.has_shared_work());
        if !blocked && now - seen.since >= STALLED_AFTER && !seen.was_asked && work_waits() {
            seen.info.turn_to_end.store(seen.turn, Relaxed);
            seen.was_asked = true;
            self.brief_attention.get_or_insert_with(SlowPoints::new);
            return false;
        }
        if !(blocked || is_old && work_waits())
            || runtime.hand_off(processor, Some(seen.info)).is_err()
        {
            return false;
        }
        if !blocked {
            self.computing.push(*seen);
        } else if !in_blocking {
            self.hurry_until = now + STALLED_AFTER;
            self.suspects.extend(seen.cpu_time.map(|_| *seen));
            self.suspects.drain(..self.suspects.len().saturating_sub(SUSPECTS));
        }
        true
    }

    fn ask_turns_to_end(&mut self, now: u64) {
        // One that has no processor has had its time slice.
        let is_long = |info: &WorkerInfo| {
            let is_old = |seen: TurnSample| seen.goes_on() && now - seen.since >= STALLED_AFTER;
            info.processor().is_none_or(|processor| self.processors[processor].is_some_and(is_old))
        };
        let mut asked = false;
        for info in self.runtime.workers.all() {
            let turn = info.counters.turns.get();
            let Some(task) = info.running.get().filter(|task| task.phase() == Phase::Running)
            else {
                continue;
            };
            let mates_wait = task.lane.get().is_some_and(|lane| lane.hold.has_backlog());
            let is_interrupted = task.parker.abort_is_pending() || self.runtime.is_closing();
            if (mates_wait || is_interrupted) && is_long(&info) {
                info.turn_to_end.store(turn, Relaxed);
                asked = true;
                let lane = task.lane.get().filter(|_| mates_wait && self.runtime.lanes.has_free());
                lane.inspect(|&lane| self.runtime.redirect_new_tasks(lane));
            }
        }
        self.attention = asked.then(|| self.attention.take().unwrap_or_else(SlowPoints::new));
    }

    /// Fires the timers and polls the sockets that busy workers have let lie.
    fn serve_events(&self, now: u64) {
        let (runtime, mut woken) = (self.runtime, Vec::new());
        if runtime.next_timer() < now.saturating_sub(OVERDUE) {
            runtime.fire_timers(now, &mut woken);
        }
        runtime.poller.poll_if_older(now, OVERDUE, &mut woken);
        if !woken.is_empty() {
            runtime.hand_out(&mut woken, &runtime.urgent);
            runtime.notify(WakePolicy::Now);
        }
    }

    fn start_urgent_worker(&mut self, now: u64) {
        let at_work = self.urgent_worker.filter(|(info, _)| info.is_urgent_worker.load(Relaxed));
        if let Some((info, started)) = at_work {
            if now - started < self.delay() {
                return;
            }
            info.is_urgent_worker.store(false, Relaxed);
            let mut seen = TurnSample::new(info, now);
            self.computing.extend((!seen.is_blocked(now)).then_some(seen));
        }
        self.urgent_worker = self.runtime.start_urgent_worker().ok().map(|info| (info, now));
    }
}
