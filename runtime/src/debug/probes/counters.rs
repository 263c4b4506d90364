//! What each worker counts. The sums are a runtime's statistics, and tell shutdown when no task is left.

use crate::sched::Shared;
use std::sync::atomic::{AtomicU64, Ordering::*};

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) turns: Counter,
    pub(crate) from_runnext: Counter,
    pub(crate) spawned: Counter,
    pub(crate) started: Counter,
    /// Counted before a task's result can be seen.
    pub(crate) finished: Counter,
    /// Counted when the worker is done with a task's stack and record.
    pub(crate) retired: Counter,
    pub(crate) spawn_waits: Counter,
    pub(crate) steals: Counter,
    pub(crate) sleeps: Counter,
}

/// A count that one thread raises and any may read.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn bump(&self) {
        self.0.store(self.0.load(Relaxed) + 1, Release);
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Acquire)
    }
}

impl Shared {
    pub(crate) fn total(&self, counter: impl Fn(&Counters) -> &Counter) -> u64 {
        self.workers.all().map(|worker| counter(&worker.counters).get()).sum()
    }
}
