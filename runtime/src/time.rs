//! Time as a task sees it: the real clock, or the virtual one of its simulation.

use crate::hook;
use gopark_lanes::util::clock::{EPOCH, real, saturating_nanos};
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

/// The caller's clock, in nanoseconds.
#[inline]
pub fn nanos() -> u64 {
    hook::virtual_time().unwrap_or_else(real)
}

/// The caller's clock.
#[inline]
pub fn now() -> Instant {
    hook::note_poll();
    hook::virtual_time().map_or_else(Instant::now, |nanos| Deadline(nanos).instant())
}

/// When a wait gives up, in the nanoseconds that [`nanos`] counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(pub u64);

impl Deadline {
    /// Wait for ever. Any time beyond some 584 years is this.
    pub const NEVER: Deadline = Deadline(u64::MAX);
    /// Do not wait at all.
    pub const PASSED: Deadline = Deadline(0);

    /// `timeout` from now.
    #[inline]
    pub fn after(timeout: Duration) -> Deadline {
        match saturating_nanos(timeout) {
            0 => Deadline::PASSED,
            timeout => Deadline(nanos().saturating_add(timeout)),
        }
    }

    /// At `instant`.
    pub fn at(instant: Instant) -> Deadline {
        let deadline = Deadline::of(instant);
        if deadline.has_passed() { Deadline::PASSED } else { deadline }
    }

    /// As [`at`](Self::at), without a look at the clock.
    pub fn of(instant: Instant) -> Deadline {
        Deadline(saturating_nanos(instant.saturating_duration_since(*EPOCH)))
    }

    /// The present, on the caller's clock.
    #[inline]
    pub fn now() -> Deadline {
        Deadline(nanos())
    }

    /// The same time as an `Instant`.
    pub fn instant(self) -> Instant {
        *EPOCH + Duration::from_nanos(self.0)
    }

    /// The first time after `now` that is a whole number of periods, in nanoseconds, after this one.
    pub fn next_beat(self, period: NonZeroU64, now: Deadline) -> Deadline {
        let last_beat = now.0 - now.0.saturating_sub(self.0) % period;
        Deadline(last_beat.max(self.0).saturating_add(period.get()))
    }

    /// Whether the time has come. Reads the clock only if it must.
    #[inline]
    pub fn has_passed(self) -> bool {
        self == Deadline::PASSED || (self != Deadline::NEVER && self.0 <= nanos())
    }

    /// The real time that is left, or `None` for [`NEVER`](Self::NEVER).
    pub(crate) fn remaining(self) -> Option<Duration> {
        (self != Deadline::NEVER).then(|| Duration::from_nanos(self.0.saturating_sub(real())))
    }
}
