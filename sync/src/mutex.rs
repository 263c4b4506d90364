//! The mutex that users see: lock_api's typed lock and guards over [`RawMutex`].

#![allow(unsafe_code)]

use crate::cond::{Guard, Lend, Relock};
use crate::guard::guard;
use crate::raw::RawMutex;
use gopark_runtime::layer::{Deadline, poll_point, polled, sync_point, unlock_point, wait_point};
use std::fmt;
use std::time::{Duration, Instant};

/// A lock that lends its value to one task or thread at a time. It is Go's `sync.Mutex`.
///
/// A task that waits for it parks, and a task may park while it holds it. A panic just unlocks it:
/// there is no poisoning. It is not reentrant, so a holder that locks it again waits for ever.
///
/// A newcomer may take the lock ahead of those who wait, which keeps it fast. Once that has kept a
/// waiter out for a millisecond, it is handed the lock, and so are the next few in their order of
/// arrival. So nobody starves.
///
/// ```
/// use gopark::sync::Mutex;
///
/// let total = Mutex::new(0);
/// gopark::scope(|s| {
///     for _ in 0..10 {
///         s.spawn(|| *total.lock() += 1);
///     }
/// });
/// assert_eq!(total.into_inner(), 10);
/// ```
///
/// # Abort
///
/// An [abort](gopark_runtime::JoinHandle::abort) ends a wait for the lock, which goes to the next
/// waiter. An aborted holder unlocks as it unwinds, and leaves the value as it was at that wait.
#[derive(Default)]
pub struct Mutex<T: ?Sized>(lock_api::Mutex<RawMutex, T>);

impl<T> Mutex<T> {
    /// An unlocked mutex.
    #[inline]
    pub const fn new(value: T) -> Self {
        Mutex(lock_api::Mutex::new(value))
    }

    /// Unwraps the value.
    #[inline]
    pub fn into_inner(self) -> T {
        self.0.into_inner()
    }
}

impl<T: ?Sized> Mutex<T> {
    /// Waits for the lock, and gives a guard that unlocks when it is dropped.
    #[inline]
    #[track_caller]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        wait_point("lock");
        MutexGuard(self.0.lock())
    }

    /// Takes the lock if it is free.
    #[inline]
    #[track_caller]
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        sync_point("try_lock");
        polled(self.0.try_lock().map(MutexGuard))
    }

    /// Waits for the lock, for at most `timeout`.
    ///
    /// ```
    /// let mutex = gopark::sync::Mutex::new(0);
    /// let _held = mutex.lock();
    /// assert!(mutex.try_lock_for(std::time::Duration::from_millis(1)).is_none());
    /// ```
    #[inline]
    #[track_caller]
    pub fn try_lock_for(&self, timeout: Duration) -> Option<MutexGuard<'_, T>> {
        wait_point("try_lock_for");
        self.0.try_lock_for(timeout).map(MutexGuard)
    }

    /// Waits for the lock, until `deadline` at the latest.
    #[inline]
    #[track_caller]
    pub fn try_lock_until(&self, deadline: Instant) -> Option<MutexGuard<'_, T>> {
        wait_point("try_lock_until");
        self.0.try_lock_until(deadline).map(MutexGuard)
    }

    /// Whether somebody holds the lock at this moment.
    #[inline]
    #[track_caller]
    pub fn is_locked(&self) -> bool {
        sync_point("is_locked");
        !poll_point(!self.0.is_locked())
    }

    /// The value, without locking: nobody else can have it.
    #[inline]
    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }
}

impl<T> From<T> for Mutex<T> {
    fn from(value: T) -> Self {
        Mutex::new(value)
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for Mutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Holds a [`Mutex`] until it is dropped, which another task or thread may do.
///
/// ```
/// let names = gopark::sync::Mutex::new(Vec::new());
/// let mut guard = names.lock();
/// guard.push("Ada");
/// assert!(names.is_locked());
/// drop(guard);
/// assert!(!names.is_locked());
/// ```
#[must_use = "the mutex is unlocked as soon as the guard is dropped"]
#[clippy::has_significant_drop]
pub struct MutexGuard<'a, T: ?Sized>(lock_api::MutexGuard<'a, RawMutex, T>);

/// Holds a [`Mutex`], and lends a part of its value.
///
/// ```
/// use gopark::sync::{Mutex, MutexGuard};
///
/// let pair = Mutex::new((1, 2));
/// *MutexGuard::map(pair.lock(), |pair| &mut pair.1) = 5;
/// assert_eq!(*pair.lock(), (1, 5));
/// ```
#[must_use = "the mutex is unlocked as soon as the guard is dropped"]
#[clippy::has_significant_drop]
pub struct MappedMutexGuard<'a, T: ?Sized>(lock_api::MappedMutexGuard<'a, RawMutex, T>);

guard!(MutexGuard, MappedMutexGuard, mut);
guard!(MappedMutexGuard, MappedMutexGuard, mut);

impl<T: ?Sized> MutexGuard<'_, T> {
    fn raw(guard: &Self) -> &RawMutex {
        // SAFETY: only `Relock` uses it, whose caller locks again what it unlocks.
        unsafe { lock_api::MutexGuard::mutex(&guard.0).raw() }
    }
}

impl<T: ?Sized> Guard for MutexGuard<'_, T> {}

impl<T: ?Sized> Relock for MutexGuard<'_, T> {
    #[inline]
    unsafe fn release(guard: &mut Self) {
        Self::raw(guard).release();
    }

    #[inline]
    unsafe fn reacquire(guard: &mut Self) {
        Self::raw(guard).acquire_uninterruptibly();
    }
}

impl<'v, T: ?Sized> Lend<'v> for MutexGuard<'_, T> {
    type Value = &'v mut T;

    #[inline]
    fn lend(guard: &'v mut Self) -> &'v mut T {
        guard
    }
}

// SAFETY: `LOCKED` has one owner at a time, and passes on with release and acquire.
unsafe impl lock_api::RawMutex for RawMutex {
    const INIT: Self = RawMutex::new();
    type GuardMarker = lock_api::GuardSend;

    #[inline]
    #[track_caller]
    fn lock(&self) {
        self.acquire(|| Deadline::NEVER);
    }

    #[inline]
    #[track_caller]
    fn try_lock(&self) -> bool {
        self.try_acquire()
    }

    #[inline]
    unsafe fn unlock(&self) {
        self.release();
        unlock_point();
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.is_held()
    }
}

// SAFETY: as above.
unsafe impl lock_api::RawMutexTimed for RawMutex {
    type Duration = Duration;
    type Instant = Instant;

    #[inline]
    #[track_caller]
    fn try_lock_for(&self, timeout: Duration) -> bool {
        self.acquire(|| Deadline::after(timeout))
    }

    #[inline]
    #[track_caller]
    fn try_lock_until(&self, deadline: Instant) -> bool {
        self.acquire(|| Deadline::at(deadline))
    }
}
