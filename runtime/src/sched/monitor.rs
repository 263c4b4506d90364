//! The thread that watches the workers (Go's sysmon).
//!
//! No wake-up depends on it. It steps in for workers whose tasks do not pause, gives idle stacks
//! back to the kernel, and carries out shutdown. With nothing to watch it sleeps for good.

use super::idle::WakePolicy;
use super::pick::OVERDUE;
use super::remote::RemoteRef;
use super::shared::Shared;
use crate::sys::process;
use crate::task::record::Phase;
use crate::util::clock::{self, MICROSECOND, MILLISECOND, SECOND};
use crate::util::thread_parker::ThreadParker;
use std::sync::atomic::{AtomicBool, Ordering::*, fence};
use std::time::Duration;

const TICK: u64 = 2 * MILLISECOND;
/// The second look at a call to `blocking`, which tells a long one from a short.
const QUICK_TICK: u64 = 50 * MICROSECOND;
/// How long a turn may last before its worker counts as stuck.
const PATIENCE: u64 = 10 * MILLISECOND;
const STACK_PERIOD: u64 = 200 * MILLISECOND;

pub(crate) struct Monitor {
    parker: ThreadParker,
    /// Whether it has stopped ticking because every worker was asleep.
    resting: AtomicBool,
}

impl Monitor {
    pub(super) fn new() -> Monitor {
        Monitor { parker: ThreadParker::new(), resting: AtomicBool::new(false) }
    }

    pub(super) fn unpark(&self) {
        self.parker.unpark();
    }

    /// Called by a worker that has got up. The monitor sets the flag, then counts the sleepers.
    pub(super) fn resume(&self) {
        fence(SeqCst);
        if self.resting.load(Relaxed) && self.resting.swap(false, Relaxed) {
            self.unpark();
        }
    }
}

/// One turn of one worker, and when it was first seen.
#[derive(Clone, Copy)]
struct TurnSample {
    remote: RemoteRef,
    turn: u64,
    since: u64,
    /// When to ask the kernel, again, whether the worker is blocked.
    ask_at: u64,
}

impl TurnSample {
    fn new(remote: RemoteRef, now: u64) -> TurnSample {
        TurnSample { remote, turn: remote.counters.turns.get(), since: now, ask_at: now + PATIENCE }
    }

    fn goes_on(&self) -> bool {
        self.remote.running.get().is_some() && self.remote.counters.turns.get() == self.turn
    }
}

struct Watch<'a> {
    runtime: &'a Shared,
    processors: Vec<Option<TurnSample>>,
    /// The turns that lost their processors, or never had one, and still compute.
    computing: Vec<TurnSample>,
    /// The last worker that was sent on an errand, and when.
    urgent_worker: Option<(RemoteRef, u64)>,
}

/// The life of the monitor.
pub(crate) fn run(runtime: &Shared, mut on_tick: impl FnMut(u64)) {
    let (monitor, watching) = (&runtime.monitor, runtime.config.monitor);
    let processors = vec![None; runtime.processors.len()];
    let mut watch = Watch { runtime, processors, computing: Vec::new(), urgent_worker: None };
    let (mut age_stacks_at, mut turns) = (0, 0);
    while !runtime.advance_shutdown() {
        let now = clock::real();
        let mut pause = if watching { watch.look(now) } else { STACK_PERIOD };
        if watching {
            on_tick(now);
        }
        if now >= age_stacks_at {
            runtime.stacks.age();
            runtime.trace.as_ref().inspect(|trace| trace.flush());
            age_stacks_at = now + STACK_PERIOD;
        }
        let trimming = runtime.stacks.trim();
        let last_turns = turns;
        turns = runtime.active_turns();
        if trimming {
            pause = pause.min(TICK);
        } else if turns == last_turns {
            monitor.resting.store(true, Relaxed);
            fence(SeqCst);
            if runtime.idle.sleepers() < runtime.processors.len() {
                monitor.resting.store(false, Relaxed);
            } else if runtime.stacks.has_warm() {
                pause = STACK_PERIOD;
            } else if watching && runtime.workers.busy_threads() > runtime.processors.len() {
                // A worker without a processor may be holding up a lane.
                pause = SECOND;
            } else {
                runtime.trace.as_ref().inspect(|trace| trace.flush());
                pause = u64::MAX;
            }
        }
        monitor.parker.park((pause != u64::MAX).then(|| Duration::from_nanos(pause)));
    }
}

impl Watch<'_> {
    /// Returns how long to wait before the next look.
    fn look(&mut self, now: u64) -> u64 {
        let runtime = self.runtime;
        self.computing.retain(TurnSample::goes_on);
        let (mut pause, mut all_stuck) = (TICK, true);
        for (processor, remote) in runtime.active_workers().enumerate() {
            let task = remote.running.get();
            let in_blocking = task.is_some_and(|task| task.phase() == Phase::Blocking);
            let seen =
                self.processors[processor].filter(|seen| seen.remote == remote && seen.goes_on());
            all_stuck &= seen.is_some();
            self.processors[processor] =
                seen.or_else(|| task.map(|_| TurnSample::new(remote, now)));
            let replaced = seen.is_some() && self.replace_if_stuck(processor, in_blocking, now);
            // The next blocking call is likely to be as long as the last.
            if in_blocking && (seen.is_none() || replaced) {
                pause = QUICK_TICK;
            }
        }
        if !runtime.idle.any() {
            self.maintain(now);
            if all_stuck && !runtime.urgent.is_empty() {
                self.start_urgent_worker(now);
            }
        }
        pause
    }

    /// With more threads computing than twice the processors, each further one waits four times as
    /// long, so that a batch of long computations does not breed threads.
    fn patience(&self) -> u64 {
        let excess = (self.computing.len() + 1).saturating_sub(self.processors.len());
        (PATIENCE << (2 * excess).min(8)).min(SECOND)
    }

    fn replace_if_stuck(&mut self, processor: usize, in_blocking: bool, now: u64) -> bool {
        let (runtime, patience) = (self.runtime, self.patience());
        let Some(seen) = &mut self.processors[processor] else { return false };
        let mut blocked = in_blocking;
        if !blocked && now >= seen.ask_at {
            seen.ask_at = now + PATIENCE;
            blocked = process::is_blocked(seen.remote.thread_id.load(Relaxed));
        }
        let work_waits =
            || !runtime.idle.any() && (seen.remote.has_work() || runtime.has_shared_work());
        let stuck = blocked || now - seen.since >= patience && work_waits();
        let replaced = stuck && runtime.hand_off(processor, Some(seen.remote)).is_ok();
        if replaced && !blocked {
            self.computing.push(*seen);
        }
        replaced
    }

    /// Fires the timers and polls the sockets that busy workers have let lie.
    fn maintain(&self, now: u64) {
        let (runtime, mut woken) = (self.runtime, Vec::new());
        if runtime.next_timer() < now.saturating_sub(OVERDUE) {
            runtime.fire_timers(now, &mut woken);
        }
        runtime.poller.poll_if_older(now, OVERDUE, &mut woken);
        if !woken.is_empty() {
            runtime.hand_out(&mut woken, |task| runtime.urgent.push(task));
            runtime.notify(WakePolicy::Now);
        }
    }

    fn start_urgent_worker(&mut self, now: u64) {
        if let Some((remote, sent)) = self.urgent_worker
            && remote.is_urgent_worker.load(Relaxed)
        {
            if now - sent < self.patience() {
                return;
            }
            remote.is_urgent_worker.store(false, Relaxed);
            self.computing.push(TurnSample::new(remote, now));
        }
        self.urgent_worker = self.runtime.start_urgent_worker().ok().map(|remote| (remote, now));
    }
}
