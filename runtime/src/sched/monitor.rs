//! The thread that watches the workers (Go's sysmon).
//!
//! No wake-up depends on it. It steps in for workers whose tasks do not pause ([`stall`](super::stall)),
//! takes back what lies unused ([`reclaim`](crate::reclaim)), and carries out
//! [`shutdown`](crate::shutdown). With nothing to watch it sleeps for good.

use super::shared::Shared;
use super::stall::{TICK, Watch};
use crate::reclaim::Reclaimer;
use gopark_lanes::util::clock::{self, SECOND};
use gopark_lanes::util::thread_parker::ThreadParker;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::*, fence};
use std::time::Duration;

pub(crate) struct Monitor {
    parker: ThreadParker,
    /// Whether it has stopped ticking because every worker was asleep.
    asleep: AtomicBool,
    /// When it last looked.
    time: AtomicU64,
}

impl Monitor {
    pub(crate) fn new() -> Monitor {
        Monitor {
            parker: ThreadParker::new(),
            asleep: AtomicBool::new(false),
            time: AtomicU64::new(0),
        }
    }

    /// The time to within a tick, while some worker has been awake for that long.
    #[inline]
    pub(crate) fn recent_time(&self) -> u64 {
        self.time.load(Relaxed)
    }

    pub(crate) fn unpark(&self) {
        self.parker.unpark();
    }

    /// Called by a worker that has got up. The monitor sets the flag, then counts the sleepers.
    pub(crate) fn resume(&self) {
        fence(SeqCst);
        if self.asleep.load(Relaxed) && self.asleep.swap(false, Relaxed) {
            self.unpark();
        }
    }
}

/// The life of the monitor.
pub(crate) fn run(runtime: &Shared, mut on_tick: impl FnMut(u64)) {
    let monitor = &runtime.monitor;
    let mut watch = runtime.config.monitor.then(|| Watch::new(runtime));
    let (mut reclaimer, mut turns) = (Reclaimer::default(), 0);
    while !runtime.advance_shutdown(|| reclaimer.join_reapers()) {
        let now = clock::real();
        monitor.time.store(now, Relaxed);
        // Before the look, so that a monitor that sleeps has seen all that the workers left behind.
        let mut is_idle = std::mem::replace(&mut turns, runtime.active_turns()) == turns;
        if is_idle {
            monitor.asleep.store(true, Relaxed);
            fence(SeqCst);
            is_idle = runtime.idle.sleepers() == runtime.processors.len();
        }
        monitor.asleep.fetch_and(is_idle, Relaxed);
        let next_look = watch.as_mut().map(|watch| watch.look(now, is_idle));
        next_look.inspect(|_| on_tick(now));
        let pause = if reclaimer.step(runtime, now, is_idle) {
            Some(if is_idle { 0 } else { next_look.unwrap_or(TICK) })
        } else if !is_idle {
            Some(next_look.unwrap_or(SECOND))
        } else if watch.as_ref().is_some_and(Watch::has_asked) {
            // A worker without a processor is holding up a lane, or shutdown.
            Some(SECOND)
        } else {
            runtime.trace.as_ref().inspect(|trace| trace.flush());
            reclaimer.next_due(runtime).map(|due| due.saturating_sub(now))
        };
        monitor.parker.park(pause.map(Duration::from_nanos));
    }
}
