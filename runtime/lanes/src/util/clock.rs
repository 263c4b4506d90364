//! Real time, as nanoseconds since the process first asked.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

pub const MICROSECOND: u64 = 1_000;
pub const MILLISECOND: u64 = 1_000_000;
pub const SECOND: u64 = 1_000_000_000;

pub fn saturating_nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// The kernel's monotonic clock.
pub fn real() -> u64 {
    saturating_nanos(EPOCH.elapsed())
}
