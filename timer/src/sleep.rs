//! Reading the clock, and waiting for it.

use gopark_runtime::layer::{self, Deadline};
use std::time::{Duration, Instant};

/// The time: [`Instant::now`], or the virtual time in a simulation.
///
/// Code that is to be simulated takes `now() - start` in place of `start.elapsed()`, which reads
/// the real clock.
#[doc(alias = "Now")]
#[inline]
pub fn now() -> Instant {
    layer::now()
}

/// Parks the calling task, or sleeps the calling thread, for at least `duration`.
///
/// It is Go's `time.Sleep`. A sleep of zero yields, and an
/// [abort](gopark_runtime::JoinHandle::abort) ends any sleep.
///
/// ```
/// use gopark::timer;
/// use std::time::Duration;
///
/// let start = timer::now();
/// timer::sleep(Duration::from_millis(2));
/// assert!(timer::now() - start >= Duration::from_millis(2));
/// ```
#[doc(alias = "Sleep")]
#[inline]
#[track_caller]
pub fn sleep(duration: Duration) {
    sleep_or_yield(Deadline::after(duration));
}

/// As [`sleep`], until `instant`. If that has passed, it yields.
#[inline]
#[track_caller]
pub fn sleep_until(instant: Instant) {
    sleep_or_yield(Deadline::at(instant));
}

/// A loop that has fallen behind its schedule must still let other tasks run.
#[inline]
#[track_caller]
fn sleep_or_yield(deadline: Deadline) {
    if deadline == Deadline::PASSED {
        gopark_runtime::yield_now();
    } else {
        layer::sleep(deadline);
    }
}
