//! Channels that deliver the time once.

use gopark_chan::Receiver;
use gopark_chan::internal::{reschedule, timed};
use gopark_runtime::layer::Deadline;
use std::time::{Duration, Instant};

/// A channel that delivers the time once, after `duration`. It does not close afterwards.
///
/// It is Go's `time.After`. The scheduler knows of it only while somebody waits on it, so a timeout
/// that was not needed leaves nothing behind.
///
/// ```
/// use gopark::{chan, select, timer};
/// use std::time::Duration;
///
/// let (_tx, rx) = chan::bounded::<u32>(0);
/// let answer = select! {
///     recv(rx) -> answer => answer.ok(),
///     recv(timer::after(Duration::from_millis(1))) -> _ => None,
/// };
/// assert_eq!(answer, None);
/// ```
#[doc(alias = "After")]
#[must_use = "it does not wait: receive from the channel, or call `sleep`"]
pub fn after(duration: Duration) -> Receiver<Instant> {
    timed(Deadline::after(duration), None)
}

/// As [`after`], at `instant`. If that has passed, the channel is ready at once.
#[must_use = "it does not wait: receive from the channel, or call `sleep_until`"]
pub fn at(instant: Instant) -> Receiver<Instant> {
    timed(Deadline::at(instant), None)
}

/// An [`after`] that can be stopped and reset. It is Go's `time.Timer`.
///
/// A timer is *pending* from when it is set until its value is received or it is stopped. Once
/// [`stop`](Self::stop) or [`reset`](Self::reset) has returned, no value of an earlier setting can
/// be received, so the channel never needs draining. Clones of the channel go on working when the
/// timer is dropped.
///
/// ```
/// use gopark::timer::Timer;
/// use std::time::Duration;
///
/// let timer = Timer::new(Duration::from_secs(3600));
/// assert!(timer.reset(Duration::from_millis(1)));
/// timer.channel().recv().unwrap();
/// assert!(!timer.stop());
/// ```
#[derive(Debug)]
pub struct Timer(Receiver<Instant>);

impl Timer {
    /// A timer that fires after `duration`.
    #[doc(alias = "NewTimer")]
    #[must_use]
    pub fn new(duration: Duration) -> Timer {
        Timer(after(duration))
    }

    /// The channel on which the time is delivered.
    #[doc(alias = "C")]
    #[inline]
    pub fn channel(&self) -> &Receiver<Instant> {
        &self.0
    }

    /// Stops the timer, and says whether it was pending. The channel stays open.
    #[track_caller]
    pub fn stop(&self) -> bool {
        reschedule(&self.0, None, None)
    }

    /// Sets the timer to fire `duration` from now, and says whether it was pending. Whoever already
    /// waits on the channel wakes at the new time.
    #[track_caller]
    pub fn reset(&self, duration: Duration) -> bool {
        reschedule(&self.0, Some(Deadline::after(duration)), None)
    }
}
