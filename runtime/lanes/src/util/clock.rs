//! Real time, as nanoseconds since the process first asked.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// The instant that is time 0.
pub static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

/// In nanoseconds.
pub const MICROSECOND: u64 = 1_000;
/// In nanoseconds.
pub const MILLISECOND: u64 = 1_000_000;
/// In nanoseconds.
pub const SECOND: u64 = 1_000_000_000;

/// `duration` in nanoseconds, or as many as fit.
#[inline]
pub fn saturating_nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// The kernel's monotonic clock.
#[inline]
pub fn real() -> u64 {
    saturating_nanos(EPOCH.elapsed())
}
