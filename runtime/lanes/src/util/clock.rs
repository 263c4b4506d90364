//! Real time, as nanoseconds since the process first asked, and the part of it that a thread has worked.

use crate::sys::process::cpu_time;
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

/// Measures how long a worker has worked, without the time for which its thread slept or lacked a core.
#[derive(Clone, Copy, Debug, Default)]
pub struct Meter {
    read_at: u64,
    /// The thread whose CPU time was last asked for, and how much of that has been counted.
    thread: u32,
    counted: u64,
}

impl Meter {
    /// A stretch up to this long counts whole. Asking the kernel about it would cost over a thousandth. No
    /// longer one counts less, so that turns which keep blocking their thread use up a time slice too.
    const SHORT: u64 = 250 * MICROSECOND;

    /// The time worked since the last call. `thread` is the caller's, as [`cpu_time`] wants it.
    #[inline]
    pub fn read(&mut self, now: u64, thread: u32) -> u64 {
        let elapsed = now.saturating_sub(self.read_at);
        self.read_at = now;
        if elapsed <= Self::SHORT {
            self.counted += elapsed;
            return elapsed;
        }
        let total = cpu_time(thread);
        // With portable lanes a worker moves from thread to thread, and their clocks do not compare.
        let worked = if thread == self.thread { total.saturating_sub(self.counted) } else { 0 };
        self.thread = thread;
        self.counted = total;
        worked.clamp(Self::SHORT, elapsed)
    }
}
