//! The condition variable: a ticket list, like Go's `notifyList`.
//!
//! A waiter draws a ticket and joins the line in one step, under the line's lock, and only then
//! releases the user's lock. So the line is in ticket order, and whoever takes the user's lock next
//! finds the waiter in it, parked or not. A signal goes to one waiter by name, and is never left
//! lying for a newcomer to take.
//!
//! Every ticket in the line lies in `served..drawn`, which wraps. A waiter that gives up leaves a
//! gap, and the next signal steps over it. When the range is empty so is the line, and a signal can
//! tell without the lock.

#![allow(unsafe_code)]

use gopark_runtime::layer::shim::AtomicU64;
use gopark_runtime::layer::{
    Deadline, Reason, Terms, WaitQueue, sync_point, uninterruptible_sync_point,
};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

static WAIT: Reason = Reason::new("condition variable");

/// A condition variable: lets the holder of a lock wait until another has changed the value.
///
/// It is Go's `sync.Cond`, except that each wait is given the lock's guard.
///
/// Waiters are woken in their order of arrival, and never spuriously. Still, another task may get
/// the lock first and change the value again, so wait in a loop, or with
/// [`wait_while`](Self::wait_while).
///
/// ```
/// use gopark::sync::{Cond, Mutex};
///
/// let (ready, changed) = (Mutex::new(false), Cond::new());
/// gopark::scope(|s| {
///     s.spawn(|| {
///         *ready.lock() = true;
///         changed.signal();
///     });
///     let mut ready = ready.lock();
///     changed.wait_while(&mut ready, |ready| !*ready);
///     assert!(*ready);
/// });
/// ```
///
/// # Abort
///
/// An [abort](gopark_runtime::JoinHandle::abort) ends a wait, and uses up no signal. The task first
/// gets the lock back, and then unwinds. Shutdown does the same, so do not hold the lock while
/// dropping a runtime whose tasks wait with it.
#[doc(alias = "Condvar", alias = "notifyList")]
pub struct Cond {
    // Both are written under the line's lock. The user's lock orders a read without it.
    drawn: AtomicU64,
    served: AtomicU64,
    line: WaitQueue<(), u64>,
}

impl Cond {
    gopark_runtime::const_fn! {
        /// A condition variable on which nobody waits.
        #[inline]
        pub fn new() -> Cond {
            Cond { drawn: AtomicU64::new(0), served: AtomicU64::new(0), line: WaitQueue::new(()) }
        }
    }

    /// Releases the guard's lock, waits for a signal, and takes the lock again.
    ///
    /// ```
    /// use gopark::sync::{Cond, Mutex};
    ///
    /// let (jobs, job_added) = (Mutex::new(Vec::new()), Cond::new());
    /// gopark::scope(|s| {
    ///     s.spawn(|| {
    ///         jobs.lock().push("sweep");
    ///         job_added.signal();
    ///     });
    ///     let mut jobs = jobs.lock();
    ///     while jobs.is_empty() {
    ///         job_added.wait(&mut jobs);
    ///     }
    ///     assert_eq!(jobs.pop(), Some("sweep"));
    /// });
    /// ```
    #[inline]
    #[track_caller]
    pub fn wait(&self, guard: &mut impl Guard) {
        self.park(guard, Deadline::NEVER);
    }

    /// As [`wait`](Self::wait), but waits for the signal for at most `timeout`. Taking the lock again
    /// has no time limit.
    #[doc(alias = "wait_for")]
    #[track_caller]
    pub fn wait_timeout(&self, guard: &mut impl Guard, timeout: Duration) -> WaitTimeoutResult {
        WaitTimeoutResult(!self.park(guard, Deadline::after(timeout)))
    }

    /// As [`wait_timeout`](Self::wait_timeout), until `deadline` at the latest.
    #[track_caller]
    pub fn wait_until(&self, guard: &mut impl Guard, deadline: Instant) -> WaitTimeoutResult {
        WaitTimeoutResult(!self.park(guard, Deadline::at(deadline)))
    }

    /// Waits for as long as `condition` holds. It is given `&mut T`, or `&T` under a read guard.
    #[inline]
    #[track_caller]
    pub fn wait_while<G: Guard>(
        &self,
        guard: &mut G,
        mut condition: impl for<'v> FnMut(<G as Lend<'v>>::Value) -> bool,
    ) {
        while condition(G::lend(guard)) {
            self.wait(guard);
        }
    }

    /// As [`wait_while`](Self::wait_while), for at most `timeout` in all. It has timed out only if
    /// `condition` still holds.
    #[doc(alias = "wait_while_for")]
    #[track_caller]
    pub fn wait_timeout_while<G: Guard>(
        &self,
        guard: &mut G,
        timeout: Duration,
        mut condition: impl for<'v> FnMut(<G as Lend<'v>>::Value) -> bool,
    ) -> WaitTimeoutResult {
        let until = Deadline::after(timeout);
        while condition(G::lend(guard)) {
            if until.has_passed() {
                return WaitTimeoutResult(true);
            }
            self.park(guard, until);
        }
        WaitTimeoutResult(false)
    }

    /// Wakes the waiter that has waited longest, if there is one. The caller need not hold the lock.
    ///
    /// A signal that finds no waiter is not kept. If waiters wait for different things, the one that
    /// wakes may not be one that can go on: use [`broadcast`](Self::broadcast) then.
    #[doc(alias = "notify_one")]
    #[inline]
    #[track_caller]
    pub fn signal(&self) {
        uninterruptible_sync_point("signal");
        if self.may_have_waiters() {
            self.wake_first();
        }
    }

    /// Wakes every waiter. The caller need not hold the lock.
    #[doc(alias = "notify_all")]
    #[inline]
    #[track_caller]
    pub fn broadcast(&self) {
        uninterruptible_sync_point("broadcast");
        if self.may_have_waiters() {
            self.wake_all();
        }
    }

    #[inline]
    fn may_have_waiters(&self) -> bool {
        self.drawn.load(Relaxed) != self.served.load(Relaxed)
    }

    #[inline(never)]
    fn wake_first(&self) {
        let mut line = self.line.lock();
        let mut first = line.claim(0);
        let served = match &mut first {
            Some(first) => first.with_value(|ticket| ticket.wrapping_add(1)),
            None => self.drawn.load(Relaxed),
        };
        self.served.store(served, Relaxed);
        drop(line);
    }

    #[inline(never)]
    fn wake_all(&self) {
        let mut line = self.line.lock();
        let all = line.claim_all(0);
        self.served.store(self.drawn.load(Relaxed), Relaxed);
        drop(line);
        drop(all);
    }

    /// Whether a signal came before the deadline.
    #[track_caller]
    pub(crate) fn park<G: Relock>(&self, guard: &mut G, until: Deadline) -> bool {
        sync_point("wait");
        let line = self.line.lock();
        let ticket = self.drawn.load(Relaxed);
        self.drawn.store(ticket.wrapping_add(1), Relaxed);
        // SAFETY: releasing neither waits, yields nor unwinds, and nothing uses the guard or unwinds
        // until it is reacquired.
        let outcome = unsafe {
            let (outcome, _) =
                line.wait_with(0, ticket, Terms::new(&WAIT, until), || G::release(guard));
            G::reacquire(guard);
            outcome
        };
        outcome.woken()
    }
}

impl Default for Cond {
    fn default() -> Cond {
        Cond::new()
    }
}

gopark_runtime::opaque_debug!(Cond);

/// How a timed wait on a [`Cond`] ended.
///
/// ```
/// use gopark::sync::{Cond, Mutex};
/// use std::time::Duration;
///
/// let mutex = Mutex::new(());
/// assert!(Cond::new().wait_timeout(&mut mutex.lock(), Duration::from_millis(1)).timed_out());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WaitTimeoutResult(bool);

impl WaitTimeoutResult {
    /// Whether the time ran out. If so, the waiter has used up no signal.
    #[must_use]
    pub fn timed_out(self) -> bool {
        self.0
    }
}

/// A guard that a [`Cond`] can wait with: that of a `Mutex`, or either of a `RwLock`. It cannot be
/// implemented elsewhere.
///
/// ```
/// use gopark::sync::{Cond, RwLock};
///
/// let (version, changed) = (RwLock::new(1), Cond::new());
/// gopark::scope(|s| {
///     s.spawn(|| changed.wait_while(&mut version.read(), |version| *version < 2));
///     *version.write() = 2;
///     changed.broadcast();
/// });
/// ```
#[diagnostic::on_unimplemented(
    note = "a Cond waits with a MutexGuard, RwLockReadGuard or RwLockWriteGuard of gopark",
    note = "a mapped guard will not do: its part of the value may be gone after the wait"
)]
pub trait Guard: Relock + for<'v> Lend<'v> {}

/// Lets go of a guard's lock for a while.
pub trait Relock {
    /// Unlocks, without waiting, yielding or unwinding.
    ///
    /// # Safety
    ///
    /// The guard is neither used nor dropped until [`reacquire`](Self::reacquire) has returned.
    unsafe fn release(guard: &mut Self);

    /// Locks again, without unwinding.
    ///
    /// # Safety
    ///
    /// The guard was released.
    #[track_caller]
    unsafe fn reacquire(guard: &mut Self);
}

/// Lends a guard's value for `'v`. The second parameter confines `for<'v>` to the lifetimes that the
/// guard outlives; a generic associated type would demand `'static`.
pub trait Lend<'v, Outlives = &'v Self> {
    /// `&'v mut T` or `&'v T`.
    type Value;

    /// Dereferences the guard.
    fn lend(guard: &'v mut Self) -> Self::Value;
}

#[cfg(all(test, not(gopark_loom)))]
mod tests {
    use super::*;
    use crate::Mutex;
    use gopark_testing::{on_procs, until};

    #[test]
    fn tickets_wrap() {
        let start = || AtomicU64::new(u64::MAX - 2);
        let cond = Cond { drawn: start(), served: start(), line: WaitQueue::new(()) };
        let woken = Mutex::new(Vec::new());
        on_procs(2, || {
            gopark_runtime::scope(|s| {
                let (cond, woken) = (&cond, &woken);
                for id in 0..6 {
                    s.spawn(move || {
                        let mut woken = woken.lock();
                        cond.wait(&mut woken);
                        woken.push(id);
                    });
                    until(|| cond.line.lock().waiting(0) > id);
                }
                for count in 1..=6 {
                    cond.signal();
                    until(|| woken.lock().len() == count);
                }
            });
        });
        assert_eq!(woken.into_inner(), [0, 1, 2, 3, 4, 5]);
        assert!(!cond.may_have_waiters());
    }

    #[test]
    fn a_signal_with_no_waiters_takes_no_lock() {
        let _watchdog = gopark_testing::watchdog();
        let cond = Cond::new();
        assert!(cond.wait_timeout(&mut Mutex::new(()).lock(), Duration::ZERO).timed_out());
        cond.signal();
        assert!(!cond.may_have_waiters(), "the signal stepped over the gap");
        let _held = cond.line.lock();
        cond.signal();
        cond.broadcast();
    }
}
