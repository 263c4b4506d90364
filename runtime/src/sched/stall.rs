//! What the monitor can tell from outside of a turn that does not end: whether it computes, or has
//! blocked its thread.

use super::TIME_SLICE;
use super::state::WorkerRef;
use crate::task::record::{Phase, Site};
use gopark_lanes::sys::process;
use gopark_lanes::util::clock::MILLISECOND;
use std::sync::atomic::Ordering::Relaxed;

/// Where the kernel does not tell, a thread seems blocked if it gets less than one part in this many of a
/// core. A runnable one gets more, unless the machine is overloaded sixteenfold.
const BLOCKED_SHARE: u64 = 16;
/// The least time over which that share says anything: about what the kernel gives a thread at once.
const SHORTEST_WINDOW: u64 = 2 * MILLISECOND;
/// How long a thread that seems blocked may only be waiting for a core: its turn among some sixty others.
pub(super) const DOUBT_FOR: u64 = 20 * TIME_SLICE;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Activity {
    /// It runs, or waits for a core.
    Computing,
    /// It is inside `blocking`, or the kernel says that its thread sleeps.
    Blocked,
    /// Its thread gets no CPU time, but may only lack a core.
    SeemsBlocked,
}

/// One turn of one worker.
#[derive(Clone, Copy)]
pub(super) struct Turn {
    pub(super) worker: WorkerRef,
    pub(super) number: u64,
    /// Where its task was spawned.
    pub(super) site: Site,
    pub(super) is_urgent: bool,
    pub(super) first_seen: u64,
    pub(super) activity: Activity,
    /// When the activity was last found out, and the thread's CPU time then.
    last_check: Option<(u64, u64)>,
    /// The CPU time that the thread has used since the first such check.
    pub(super) cpu_time: u64,
    /// When a check last found that it had been computing.
    computed_at: Option<u64>,
    /// Whether it has had its chance to yield.
    pub(super) was_asked: bool,
}

impl Turn {
    /// Keeps `seen` the turn that `worker` is in. Gives it if it is the same as at the last call.
    pub(super) fn follow(
        seen: &mut Option<Turn>,
        worker: WorkerRef,
        now: u64,
    ) -> Option<&mut Turn> {
        if seen.is_some_and(|turn| turn.worker == worker && turn.goes_on()) {
            return seen.as_mut();
        }
        let number = worker.counters.turns.get();
        *seen = worker.running.get().map(|task| Turn {
            worker,
            number,
            site: task.spawned_at(),
            is_urgent: worker.turn_is_urgent.load(Relaxed),
            first_seen: now,
            activity: Activity::Computing,
            last_check: None,
            cpu_time: 0,
            computed_at: None,
            was_asked: false,
        });
        None
    }

    pub(super) fn goes_on(&self) -> bool {
        self.worker.running.get().is_some() && self.worker.counters.turns.get() == self.number
    }

    pub(super) fn has_lasted(&self, time: u64, now: u64) -> bool {
        now - self.first_seen >= time
    }

    /// Whether it has computed for a time slice, of which the checks see little more than half.
    pub(super) fn has_had_slice(&self, now: u64) -> bool {
        self.has_lasted(TIME_SLICE, now) && self.cpu_time >= TIME_SLICE / 2
            || self.has_lasted(DOUBT_FOR, now)
    }

    /// On a crowded machine most threads that compute seem blocked at any one check.
    pub(super) fn probably_computes(&self, now: u64) -> bool {
        match self.activity {
            Activity::Computing => true,
            Activity::Blocked => false,
            Activity::SeemsBlocked => self.computed_at.is_some_and(|then| now - then < DOUBT_FOR),
        }
    }

    pub(super) fn is_in_blocking(&self) -> bool {
        self.worker.running.get().is_some_and(|task| task.phase() == Phase::Blocking)
    }

    /// Brings `activity` up to date. Asking the kernel takes some microseconds, so the older the turn, the
    /// more rarely that is done, down to once in a time slice.
    pub(super) fn check(&mut self, now: u64) {
        if self.is_in_blocking() {
            self.activity = Activity::Blocked;
            return;
        }
        let (then, used_then) = self.last_check.unwrap_or((self.first_seen, 0));
        if now - then < (then - self.first_seen).min(TIME_SLICE) {
            return;
        }
        let thread = self.worker.thread_id.load(Relaxed);
        let kernel_says = process::is_blocked(thread);
        if kernel_says == Some(true) {
            self.activity = Activity::Blocked;
            return;
        }
        let used = process::cpu_time(thread);
        if self.last_check.is_some() {
            if kernel_says.is_none() && now - then < SHORTEST_WINDOW {
                return;
            }
            let gained = used.saturating_sub(used_then);
            self.cpu_time += gained;
            let seems_blocked = kernel_says.is_none() && gained < (now - then) / BLOCKED_SHARE;
            if seems_blocked {
                self.activity = Activity::SeemsBlocked;
            } else {
                self.activity = Activity::Computing;
                self.computed_at = Some(now);
            }
        }
        self.last_check = Some((now, used));
    }
}
