//! What makes a channel a timer.
//!
//! Nothing is ever sent on a timer channel. It only knows when its next value is due, and a receiver
//! makes that value on finding that the time has come. One who must wait parks until then at the
//! latest. So a timer costs the scheduler nothing while nobody waits for it, and stopping it leaves
//! no stale value behind, because there is none.

use gopark_runtime::layer::Deadline;
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

pub(crate) struct Schedule<T> {
    due: Deadline,
    /// In nanoseconds.
    period: Option<NonZeroU64>,
    /// The identity: it shows code that is generic in `T` that `T` is `Instant`.
    value: fn(Instant) -> T,
}

impl Schedule<Instant> {
    pub(crate) fn new(first: Deadline, period: Option<Duration>) -> Self {
        let period = period.map(|period| {
            let nanos = period.as_nanos().try_into().unwrap_or(u64::MAX);
            NonZeroU64::new(nanos).expect("the period of a timer channel must not be zero")
        });
        let due = if first == Deadline::PASSED { Deadline::now() } else { first };
        Schedule { due, period, value: |instant| instant }
    }
}

impl<T> Schedule<T> {
    pub(crate) fn due(&self) -> Deadline {
        self.due
    }

    /// Takes the value that is due, if any, and moves the schedule on or ends it.
    #[inline(never)]
    pub(crate) fn take_due(schedule: &mut Option<Self>) -> Option<T> {
        let this = schedule.as_mut()?;
        let now = Deadline::now();
        if this.due > now {
            return None;
        }
        let value = (this.value)(this.due.instant());
        match this.period {
            Some(period) => this.due = this.due.next_beat(period, now),
            None => *schedule = None,
        }
        Some(value)
    }
}
