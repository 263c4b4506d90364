//! The semaphore.
//!
//! One word holds the free permits and `QUEUED`.
//!
//! - `QUEUED` changes only under the queue's lock, and is set whenever somebody stands in line.
//! - While it is set, only [`Semaphore::admit`] takes permits, and only for the first in line. So a
//!   waiter holds its permits when it wakes, and holds none before.
//! - Whoever adds permits while it is set, or leaves the line without any, calls `admit`.

use crate::{OwnedPermit, Permit};
use gopark_runtime::layer::shim::AtomicUsize;
use gopark_runtime::layer::{
    Claims, Deadline, Outcome, Reason, Terms, WaitQueue, note_held, poll_point, sync_point,
    uninterruptible_sync_point, wait_point, waiting_for_holder,
};
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

const QUEUED: usize = 1;
/// One in the count of free permits.
const PERMIT: usize = 2;

static ACQUIRE: Reason = Reason::new("semaphore");

/// A stock of permits, which limits how many do something at once. It is Go's `semaphore.Weighted`.
///
/// It serves strictly in order of arrival: a waiter that needs many permits holds back those behind
/// it, even if there are enough for them.
///
/// ```
/// use gopark::sync::Semaphore;
///
/// let downloads = Semaphore::new(3);
/// gopark::scope(|s| {
///     for _ in 0..20 {
///         let permit = downloads.acquire();
///         s.spawn(move || {
///             // At most three tasks are here.
///             drop(permit);
///         });
///     }
/// });
/// assert_eq!(downloads.available_permits(), 3);
/// ```
///
/// For a task of [`spawn`](gopark_runtime::spawn), which cannot borrow, there is
/// [`acquire_owned`](Self::acquire_owned).
///
/// # Panics
///
/// If a call asks for more than [`MAX_PERMITS`](Self::MAX_PERMITS), or would leave more free.
///
/// # Abort
///
/// An [abort](gopark_runtime::JoinHandle::abort) ends a wait, which has then taken no permit.
pub struct Semaphore {
    state: AtomicUsize,
    /// The permits that are free or held, for a simulation. Nothing depends on its order, so loom need
    /// not see it.
    pub(crate) total: std::sync::atomic::AtomicUsize,
    /// Each waiter carries the number of permits that it needs.
    queue: WaitQueue<(), usize>,
}

impl Semaphore {
    /// The most permits that a semaphore can have free.
    pub const MAX_PERMITS: usize = usize::MAX / PERMIT;

    gopark_runtime::const_fn! {
        /// A semaphore with `permits` free permits.
        #[track_caller]
        pub fn new(permits: usize) -> Semaphore {
            assert!(permits <= Self::MAX_PERMITS, "more permits than Semaphore::MAX_PERMITS");
            let state = AtomicUsize::new(permits * PERMIT);
            let total = std::sync::atomic::AtomicUsize::new(permits);
            Semaphore { state, total, queue: WaitQueue::new(()) }
        }
    }

    /// Waits for a permit.
    #[inline]
    #[track_caller]
    pub fn acquire(&self) -> Permit<'_> {
        self.acquire_many(1)
    }

    /// Waits for `count` permits, and takes them all at once. Asking for none never waits.
    #[inline]
    #[track_caller]
    pub fn acquire_many(&self, count: usize) -> Permit<'_> {
        self.acquire_until(count, || Deadline::NEVER).expect("a wait without a deadline timed out")
    }

    /// Takes a permit if one is free and nobody waits.
    #[inline]
    #[track_caller]
    pub fn try_acquire(&self) -> Option<Permit<'_>> {
        self.try_acquire_many(1)
    }

    /// Takes `count` permits if they are free and nobody waits.
    #[inline]
    #[track_caller]
    pub fn try_acquire_many(&self, count: usize) -> Option<Permit<'_>> {
        self.acquire_until(count, || Deadline::PASSED)
    }

    /// Waits for a permit, for at most `timeout`.
    #[inline]
    #[track_caller]
    pub fn acquire_timeout(&self, timeout: Duration) -> Option<Permit<'_>> {
        self.acquire_many_timeout(1, timeout)
    }

    /// Waits for `count` permits, for at most `timeout`.
    #[inline]
    #[track_caller]
    pub fn acquire_many_timeout(&self, count: usize, timeout: Duration) -> Option<Permit<'_>> {
        self.acquire_until(count, || Deadline::after(timeout))
    }

    /// As [`acquire`](Self::acquire), for a permit that can move into a spawned task.
    #[inline]
    #[track_caller]
    pub fn acquire_owned(self: &Arc<Self>) -> OwnedPermit {
        self.acquire_many_owned(1)
    }

    /// As [`acquire_many`](Self::acquire_many), for permits that can move into a spawned task.
    #[inline]
    #[track_caller]
    pub fn acquire_many_owned(self: &Arc<Self>, count: usize) -> OwnedPermit {
        OwnedPermit::new(self, self.acquire_many(count))
    }

    /// As [`try_acquire`](Self::try_acquire), for a permit that can move into a spawned task.
    #[inline]
    #[track_caller]
    pub fn try_acquire_owned(self: &Arc<Self>) -> Option<OwnedPermit> {
        self.try_acquire_many_owned(1)
    }

    /// As [`try_acquire_many`](Self::try_acquire_many), for permits that can move into a spawned task.
    #[inline]
    #[track_caller]
    pub fn try_acquire_many_owned(self: &Arc<Self>, count: usize) -> Option<OwnedPermit> {
        self.try_acquire_many(count).map(|permit| OwnedPermit::new(self, permit))
    }

    /// Adds `count` new permits, and wakes those for whom there are now enough.
    #[doc(alias = "release")]
    #[inline]
    #[track_caller]
    pub fn add_permits(&self, count: usize) {
        uninterruptible_sync_point("add_permits");
        self.release(count);
        self.total.fetch_add(count, Relaxed);
    }

    /// How many permits are free at this moment.
    #[inline]
    #[track_caller]
    pub fn available_permits(&self) -> usize {
        sync_point("available_permits");
        // Whatever the count is, the caller may be waiting for another.
        poll_point(false);
        self.state.load(Relaxed) / PERMIT
    }

    #[inline]
    #[track_caller]
    pub(crate) fn acquire_until(
        &self,
        count: usize,
        until: impl FnOnce() -> Deadline,
    ) -> Option<Permit<'_>> {
        assert!(count <= Self::MAX_PERMITS, "asked for more permits than Semaphore::MAX_PERMITS");
        wait_point("acquire");
        let acquired = count == 0
            || self.state.fetch_update(Acquire, Relaxed, |state| take(state, count)).is_ok()
            || self.contend(count, until());
        if acquired {
            note_held(self, count as isize);
        }
        acquired.then(|| Permit { semaphore: self, count })
    }

    #[cold]
    #[track_caller]
    fn contend(&self, count: usize, until: Deadline) -> bool {
        if until == Deadline::PASSED {
            return false;
        }
        let queue = self.queue.lock();
        let take_or_queue = |state| take(state, count).or(Some(state | QUEUED));
        let (Ok(old) | Err(old)) = self.state.fetch_update(Acquire, Relaxed, take_or_queue);
        if take(old, count).is_some() {
            return true;
        }
        let terms = Terms::new(&ACQUIRE, until);
        let wait = || queue.wait_on(0, count, terms).0;
        let outcome = if count <= self.total.load(Relaxed) {
            waiting_for_holder(self, until, wait)
        } else {
            // It waits for `add_permits`, and meanwhile holds up those behind it as a holder would.
            note_held(self, 1);
            let outcome = wait();
            note_held(self, -1);
            outcome
        };
        if !matches!(outcome, Outcome::Woken(_)) {
            self.admit();
        }
        outcome.woken()
    }

    #[inline]
    #[track_caller]
    pub(crate) fn release(&self, count: usize) {
        let add = |state: usize| state.checked_add(count.checked_mul(PERMIT)?);
        match self.state.fetch_update(Release, Relaxed, add) {
            Ok(old) if old & QUEUED == 0 => {}
            Ok(_) => self.admit(),
            Err(_) => panic!("more permits than Semaphore::MAX_PERMITS"),
        }
    }

    /// Serves the line from its front, for as long as the permits last.
    #[cold]
    fn admit(&self) {
        let mut queue = self.queue.lock();
        let state = self.state.load(Acquire);
        let mut admitted = Claims::new();
        let mut taken = 0;
        while let Some(mut first) = queue.claim_if(0, |&count| count <= (state - taken) / PERMIT) {
            taken += first.with_value(|count| *count * PERMIT);
            admitted.push(first);
        }
        let cleared = if queue.waiting(0) == 0 { state & QUEUED } else { 0 };
        self.state.fetch_sub(taken + cleared, Relaxed);
        drop(queue);
    }
}

/// The word after a newcomer has taken `count` permits, if it may.
#[inline]
fn take(state: usize, count: usize) -> Option<usize> {
    state.checked_sub(count * PERMIT).filter(|_| state & QUEUED == 0)
}

impl fmt::Debug for Semaphore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Semaphore").field("permits", &(self.state.load(Relaxed) / PERMIT)).finish()
    }
}
