//! The poller: one epoll or kqueue instance for a runtime's sockets and its next timer.
//!
//! One idle worker, the *polling worker*, sleeps in it. Other workers, and the monitor, only look,
//! and not while that one is there. Whoever adds an earlier timer moves the polling worker's alarm
//! without waking it, or where there is no timer descriptor wakes it:
//!
//! | whoever adds a timer | the polling worker |
//! |---|---|
//! | adds it | sets `rings_at` to never |
//! | fence | fence |
//! | sets the alarm, if the timer is before `rings_at` | reads the earliest timer, and sets the alarm |

pub(crate) mod registry;

use crate::task::record::Runnable;
use gopark_lanes::sys::{descriptor::TimerFd, process::fatal};
use gopark_lanes::util::clock;
use gopark_lanes::util::lock::SlowLock;
use mio::{Events, Interest, Poll, Token, Waker, unix::SourceFd};
use registry::Registry;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::*, fence};
use std::time::Duration;

const WAKER: Token = Token(usize::MAX);
const ALARM: Token = Token(usize::MAX - 1);
/// The most events that one poll fetches. As many system calls' worth of work dwarfs the cost of the
/// poll, and the tasks that they wake are still soon queued. The rest stay for the next poll.
const EVENTS: usize = 256;
/// macOS refuses a timeout of 2^31 seconds or more. A worker that wakes before its timer sleeps again.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

pub(crate) struct Poller {
    pub(crate) sources: Arc<Registry>,
    epoll: SlowLock<(Poll, Events)>,
    last_poll: AtomicU64,
    waker: Waker,
    /// The timer descriptor, and the time that it is set to.
    alarm: SlowLock<(Option<TimerFd>, u64)>,
    /// When the polling worker will wake, or 0 if there is none. Raised only under the alarm's lock.
    rings_at: AtomicU64,
}

impl Poller {
    pub(crate) fn new() -> io::Result<Poller> {
        let open = || {
            let (poll, alarm) = (Poll::new()?, TimerFd::new()?);
            if let Some(alarm) = &alarm {
                poll.registry().register(&mut SourceFd(&alarm.raw()), ALARM, Interest::READABLE)?;
            }
            Ok(Poller {
                sources: Arc::new(Registry::new(poll.registry().try_clone()?)?),
                waker: Waker::new(poll.registry(), WAKER)?,
                epoll: SlowLock::new((poll, Events::with_capacity(EVENTS))),
                last_poll: AtomicU64::new(0),
                alarm: SlowLock::new((alarm, u64::MAX)),
                rings_at: AtomicU64::new(0),
            })
        };
        open().map_err(|cause: io::Error| {
            io::Error::new(cause.kind(), format!("cannot make a poller: {cause}"))
        })
    }

    /// Looks for ready sockets, unless somebody has within `age` or is doing so.
    #[inline]
    pub(crate) fn poll_if_older(&self, now: u64, age: u64, woken: &mut Vec<Runnable>) {
        let is_due =
            !self.sources.is_empty() && (age == 0 || self.last_poll.load(Relaxed) + age <= now);
        if let Some(mut epoll) = is_due.then(|| self.epoll.try_lock()).flatten() {
            self.last_poll.store(now, Relaxed);
            self.collect(&mut epoll, Some(Duration::ZERO), woken);
        }
    }

    /// For the polling worker: sleeps until a socket is ready, `until` has come, or it is interrupted.
    pub(crate) fn wait(
        &self,
        should_sleep: impl Fn() -> bool,
        until: impl Fn() -> u64,
        woken: &mut Vec<Runnable>,
    ) {
        let mut epoll = self.epoll.lock();
        // Until we had the lock, another may have taken the interruption that was meant for us.
        if !should_sleep() {
            return;
        }
        let mut alarm = self.alarm.lock();
        self.rings_at.store(u64::MAX, Relaxed);
        fence(SeqCst);
        let timeout = self.set_alarm(&mut alarm, until());
        drop(alarm);
        self.collect(&mut epoll, timeout, woken);
        self.rings_at.store(0, Relaxed);
    }

    pub(crate) fn interrupt(&self) {
        self.waker.wake().unwrap_or_else(|cause| fatal("cannot wake the poller", cause));
    }

    #[inline]
    pub(crate) fn ring_no_later_than(&self, when: u64) {
        fence(SeqCst);
        if when < self.rings_at.load(Relaxed) && !self.sources.process.is_parent() {
            let mut alarm = self.alarm.lock();
            if when < self.rings_at.load(Relaxed) && self.set_alarm(&mut alarm, when).is_some() {
                self.interrupt();
            }
        }
    }

    /// Gives the time until `when` if there is no timer descriptor to see to it.
    fn set_alarm(
        &self,
        (timer, set_to): &mut (Option<TimerFd>, u64),
        when: u64,
    ) -> Option<Duration> {
        self.rings_at.store(when, Relaxed);
        let now = clock::real();
        let delay = (when != u64::MAX).then(|| Duration::from_nanos(when.saturating_sub(now)));
        let Some(timer) = timer else { return delay.map(|delay| delay.min(LONGEST_TIMEOUT)) };
        if when != *set_to || when <= now {
            *set_to = when;
            timer.set(delay);
        }
        None
    }

    fn collect(
        &self,
        (poll, events): &mut (Poll, Events),
        timeout: Option<Duration>,
        woken: &mut Vec<Runnable>,
    ) {
        match poll.poll(events, timeout) {
            Ok(()) => self.sources.dispatch(events, woken),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => fatal("cannot poll", error),
        }
    }
}

#[cfg(all(test, not(gopark_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_timer_a_century_away_gives_a_timeout_that_every_kernel_takes() {
        let poller = Poller::new().unwrap();
        let century = 100 * 365 * 24 * 3600 * clock::SECOND;
        let timeout = poller.set_alarm(&mut (None, u64::MAX), clock::real() + century);
        assert!(timeout.unwrap().as_secs() < 1 << 31);
        assert_eq!(poller.set_alarm(&mut (None, u64::MAX), u64::MAX), None);
    }
}
