//! Channels that deliver the time again and again.

use gopark_chan::Receiver;
use gopark_chan::internal::{reschedule, timed};
use gopark_runtime::layer::Deadline;
use std::time::{Duration, Instant};

/// A channel that delivers the time every `period`, first one `period` from now.
///
/// It is Go's `time.Tick`. A slow reader misses ticks: they do not pile up, and later ones keep to the
/// schedule.
///
/// ```
/// for time in gopark::timer::tick(std::time::Duration::from_millis(1)).iter().take(3) {
///     println!("a tick at {time:?}");
/// }
/// ```
///
/// # Panics
///
/// If `period` is zero.
#[doc(alias = "Tick")]
#[must_use = "it does not wait: receive from the channel"]
#[track_caller]
pub fn tick(period: Duration) -> Receiver<Instant> {
    timed(first_tick(period), Some(period))
}

#[track_caller]
fn first_tick(period: Duration) -> Deadline {
    assert!(!period.is_zero(), "a ticker's period must be greater than zero");
    Deadline::after(period)
}

/// A [`tick`] that can be stopped and reset. It is Go's `time.Ticker`.
///
/// Once [`stop`](Self::stop) or [`reset`](Self::reset) has returned, no tick of the old schedule
/// can be received. A ticker that nobody waits on does no work, so it need not be stopped. Clones
/// of the channel go on ticking when the ticker is dropped.
///
/// ```
/// use gopark::timer::Ticker;
/// use std::time::Duration;
///
/// let ticker = Ticker::new(Duration::from_millis(1));
/// let ticks: Vec<_> = ticker.channel().iter().take(3).collect();
/// assert!(ticks.is_sorted());
/// ticker.stop();
/// assert!(ticker.channel().try_recv().is_err());
/// ```
#[derive(Debug)]
pub struct Ticker(Receiver<Instant>);

impl Ticker {
    /// A ticker that ticks every `period`, first one `period` from now.
    ///
    /// # Panics
    ///
    /// If `period` is zero.
    #[doc(alias = "NewTicker")]
    #[must_use]
    #[track_caller]
    pub fn new(period: Duration) -> Ticker {
        Ticker(tick(period))
    }

    /// The channel on which the ticks are delivered.
    #[doc(alias = "C")]
    #[inline]
    pub fn channel(&self) -> &Receiver<Instant> {
        &self.0
    }

    /// Stops the ticks. The channel stays open.
    #[track_caller]
    pub fn stop(&self) {
        reschedule(&self.0, None, None);
    }

    /// Starts a new schedule, also after [`stop`](Self::stop). Its first tick is one `period` from
    /// now.
    ///
    /// # Panics
    ///
    /// If `period` is zero.
    #[track_caller]
    pub fn reset(&self, period: Duration) {
        reschedule(&self.0, Some(first_tick(period)), Some(period));
    }
}
