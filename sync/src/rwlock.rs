//! The reader-writer lock that users see: lock_api's typed lock and guards over [`RawRwLock`].

#![allow(unsafe_code)]

use crate::cond::{Guard, Lend, Relock};
use crate::guard::guard;
use crate::raw::RawRwLock;
use gopark_runtime::layer::{Deadline, poll_point, polled, sync_point, unlock_point, wait_point};
use std::fmt;
use std::time::{Duration, Instant};

/// A lock that lends its value to many readers or to one writer. It is Go's `sync.RWMutex`.
///
/// Neither side can starve the other: a waiting writer holds back new readers, and its unlock lets
/// in all waiting readers before the next writer. So a reader must not take the lock a second time,
/// as a writer may have come in between. There is no poisoning.
///
/// Waiters are served strictly in turn, at the price of a task switch each. Where most accesses
/// write, a [`Mutex`](crate::Mutex) is faster.
///
/// ```
/// let limit = gopark::sync::RwLock::new(5);
/// let (one, other) = (limit.read(), limit.read());
/// assert_eq!(*one + *other, 10);
/// assert!(limit.try_write().is_none());
/// drop((one, other));
/// *limit.write() += 1;
/// ```
///
/// # Abort
///
/// An [abort](gopark_runtime::JoinHandle::abort) ends a wait for the lock. Readers that only an
/// aborted writer was holding back then go on.
#[doc(alias = "RWMutex")]
#[derive(Default)]
pub struct RwLock<T: ?Sized>(lock_api::RwLock<RawRwLock, T>);

impl<T> RwLock<T> {
    /// An unlocked lock.
    #[inline]
    pub const fn new(value: T) -> Self {
        RwLock(lock_api::RwLock::new(value))
    }

    /// Unwraps the value.
    #[inline]
    pub fn into_inner(self) -> T {
        self.0.into_inner()
    }
}

impl<T: ?Sized> RwLock<T> {
    /// Waits for a share of the lock.
    #[doc(alias = "RLock")]
    #[inline]
    #[track_caller]
    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        wait_point("read");
        RwLockReadGuard(self.0.read())
    }

    /// Takes a share of the lock if no writer holds it or waits for it.
    #[doc(alias = "TryRLock")]
    #[inline]
    #[track_caller]
    pub fn try_read(&self) -> Option<RwLockReadGuard<'_, T>> {
        sync_point("try_read");
        polled(self.0.try_read().map(RwLockReadGuard))
    }

    /// Waits for a share of the lock, for at most `timeout`.
    #[inline]
    #[track_caller]
    pub fn try_read_for(&self, timeout: Duration) -> Option<RwLockReadGuard<'_, T>> {
        wait_point("try_read_for");
        self.0.try_read_for(timeout).map(RwLockReadGuard)
    }

    /// Waits for a share of the lock, until `deadline` at the latest.
    #[inline]
    #[track_caller]
    pub fn try_read_until(&self, deadline: Instant) -> Option<RwLockReadGuard<'_, T>> {
        wait_point("try_read_until");
        self.0.try_read_until(deadline).map(RwLockReadGuard)
    }

    /// Waits for the whole lock.
    #[inline]
    #[track_caller]
    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        wait_point("write");
        RwLockWriteGuard(self.0.write())
    }

    /// Takes the whole lock if nobody holds it or waits for it.
    #[inline]
    #[track_caller]
    pub fn try_write(&self) -> Option<RwLockWriteGuard<'_, T>> {
        sync_point("try_write");
        polled(self.0.try_write().map(RwLockWriteGuard))
    }

    /// Waits for the whole lock, for at most `timeout`.
    #[inline]
    #[track_caller]
    pub fn try_write_for(&self, timeout: Duration) -> Option<RwLockWriteGuard<'_, T>> {
        wait_point("try_write_for");
        self.0.try_write_for(timeout).map(RwLockWriteGuard)
    }

    /// Waits for the whole lock, until `deadline` at the latest.
    #[inline]
    #[track_caller]
    pub fn try_write_until(&self, deadline: Instant) -> Option<RwLockWriteGuard<'_, T>> {
        wait_point("try_write_until");
        self.0.try_write_until(deadline).map(RwLockWriteGuard)
    }

    /// Whether a reader or a writer holds the lock at this moment.
    #[inline]
    #[track_caller]
    pub fn is_locked(&self) -> bool {
        sync_point("is_locked");
        !poll_point(!self.0.is_locked())
    }

    /// Whether a writer holds the lock at this moment.
    #[inline]
    #[track_caller]
    pub fn is_locked_exclusive(&self) -> bool {
        sync_point("is_locked_exclusive");
        !poll_point(!self.0.is_locked_exclusive())
    }

    /// The value, without locking: nobody else can have it.
    #[inline]
    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }
}

impl<T> From<T> for RwLock<T> {
    fn from(value: T) -> Self {
        RwLock::new(value)
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for RwLock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Holds a share of a [`RwLock`] until it is dropped.
///
/// ```
/// let name = gopark::sync::RwLock::new("Ada");
/// let guard = name.read();
/// assert_eq!(guard.len(), 3);
/// ```
#[must_use = "the lock is released as soon as the guard is dropped"]
#[clippy::has_significant_drop]
pub struct RwLockReadGuard<'a, T: ?Sized>(lock_api::RwLockReadGuard<'a, RawRwLock, T>);

/// Holds the whole of a [`RwLock`] until it is dropped.
///
/// ```
/// use gopark::sync::{RwLock, RwLockWriteGuard};
///
/// let version = RwLock::new(1);
/// let mut writer = version.write();
/// *writer += 1;
/// let reader = RwLockWriteGuard::downgrade(writer);
/// assert_eq!((*reader, version.try_read().is_some()), (2, true));
/// ```
#[must_use = "the lock is released as soon as the guard is dropped"]
#[clippy::has_significant_drop]
pub struct RwLockWriteGuard<'a, T: ?Sized>(lock_api::RwLockWriteGuard<'a, RawRwLock, T>);

/// Holds a share of a [`RwLock`], and lends a part of its value.
///
/// ```
/// use gopark::sync::{RwLock, RwLockReadGuard};
///
/// let pair = RwLock::new((1, 2));
/// assert_eq!(*RwLockReadGuard::map(pair.read(), |pair| &pair.1), 2);
/// ```
#[must_use = "the lock is released as soon as the guard is dropped"]
#[clippy::has_significant_drop]
pub struct MappedRwLockReadGuard<'a, T: ?Sized>(lock_api::MappedRwLockReadGuard<'a, RawRwLock, T>);

/// Holds the whole of a [`RwLock`], and lends a part of its value.
///
/// ```
/// use gopark::sync::{RwLock, RwLockWriteGuard};
///
/// let pair = RwLock::new((1, 2));
/// *RwLockWriteGuard::map(pair.write(), |pair| &mut pair.1) = 5;
/// assert_eq!(*pair.read(), (1, 5));
/// ```
#[must_use = "the lock is released as soon as the guard is dropped"]
#[clippy::has_significant_drop]
pub struct MappedRwLockWriteGuard<'a, T: ?Sized>(
    lock_api::MappedRwLockWriteGuard<'a, RawRwLock, T>,
);

guard!(RwLockReadGuard, MappedRwLockReadGuard);
guard!(MappedRwLockReadGuard, MappedRwLockReadGuard);
guard!(RwLockWriteGuard, MappedRwLockWriteGuard, mut);
guard!(MappedRwLockWriteGuard, MappedRwLockWriteGuard, mut);

impl<T: ?Sized> RwLockReadGuard<'_, T> {
    fn raw(guard: &Self) -> &RawRwLock {
        // SAFETY: only `Relock` uses it, whose caller locks again what it unlocks.
        unsafe { lock_api::RwLockReadGuard::rwlock(&guard.0).raw() }
    }
}

impl<'a, T: ?Sized> RwLockWriteGuard<'a, T> {
    /// Turns the writer into a reader, with no other writer in between, and lets waiting readers in.
    #[inline]
    pub fn downgrade(guard: Self) -> RwLockReadGuard<'a, T> {
        RwLockReadGuard(lock_api::RwLockWriteGuard::downgrade(guard.0))
    }

    fn raw(guard: &Self) -> &RawRwLock {
        // SAFETY: only `Relock` uses it, whose caller locks again what it unlocks.
        unsafe { lock_api::RwLockWriteGuard::rwlock(&guard.0).raw() }
    }
}

impl<T: ?Sized> Guard for RwLockReadGuard<'_, T> {}

impl<T: ?Sized> Relock for RwLockReadGuard<'_, T> {
    #[inline]
    unsafe fn release(guard: &mut Self) {
        Self::raw(guard).release_read();
    }

    #[inline]
    unsafe fn reacquire(guard: &mut Self) {
        Self::raw(guard).acquire_uninterruptibly(RawRwLock::READ);
    }
}

impl<'v, T: ?Sized> Lend<'v> for RwLockReadGuard<'_, T> {
    type Value = &'v T;

    #[inline]
    fn lend(guard: &'v mut Self) -> &'v T {
        guard
    }
}

impl<T: ?Sized> Guard for RwLockWriteGuard<'_, T> {}

impl<T: ?Sized> Relock for RwLockWriteGuard<'_, T> {
    #[inline]
    unsafe fn release(guard: &mut Self) {
        Self::raw(guard).release_write();
    }

    #[inline]
    unsafe fn reacquire(guard: &mut Self) {
        Self::raw(guard).acquire_uninterruptibly(RawRwLock::WRITE);
    }
}

impl<'v, T: ?Sized> Lend<'v> for RwLockWriteGuard<'_, T> {
    type Value = &'v mut T;

    #[inline]
    fn lend(guard: &'v mut Self) -> &'v mut T {
        guard
    }
}

// SAFETY: the word never counts a writer together with anybody else, and the lock passes on with
// release and acquire.
unsafe impl lock_api::RawRwLock for RawRwLock {
    const INIT: Self = RawRwLock::new();
    type GuardMarker = lock_api::GuardSend;

    #[inline]
    #[track_caller]
    fn lock_shared(&self) {
        self.acquire(Self::READ, || Deadline::NEVER);
    }

    #[inline]
    #[track_caller]
    fn try_lock_shared(&self) -> bool {
        self.try_acquire(Self::READ)
    }

    #[inline]
    unsafe fn unlock_shared(&self) {
        self.release_read();
        unlock_point();
    }

    #[inline]
    #[track_caller]
    fn lock_exclusive(&self) {
        self.acquire(Self::WRITE, || Deadline::NEVER);
    }

    #[inline]
    #[track_caller]
    fn try_lock_exclusive(&self) -> bool {
        self.try_acquire(Self::WRITE)
    }

    #[inline]
    unsafe fn unlock_exclusive(&self) {
        self.release_write();
        unlock_point();
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.is_held()
    }

    #[inline]
    fn is_locked_exclusive(&self) -> bool {
        self.is_held_by_writer()
    }
}

// SAFETY: the writer becomes a reader in one step.
unsafe impl lock_api::RawRwLockDowngrade for RawRwLock {
    #[inline]
    unsafe fn downgrade(&self) {
        self.downgrade_to_read();
    }
}

// SAFETY: as for the untimed forms.
unsafe impl lock_api::RawRwLockTimed for RawRwLock {
    type Duration = Duration;
    type Instant = Instant;

    #[inline]
    #[track_caller]
    fn try_lock_shared_for(&self, timeout: Duration) -> bool {
        self.acquire(Self::READ, || Deadline::after(timeout))
    }

    #[inline]
    #[track_caller]
    fn try_lock_shared_until(&self, deadline: Instant) -> bool {
        self.acquire(Self::READ, || Deadline::at(deadline))
    }

    #[inline]
    #[track_caller]
    fn try_lock_exclusive_for(&self, timeout: Duration) -> bool {
        self.acquire(Self::WRITE, || Deadline::after(timeout))
    }

    #[inline]
    #[track_caller]
    fn try_lock_exclusive_until(&self, deadline: Instant) -> bool {
        self.acquire(Self::WRITE, || Deadline::at(deadline))
    }
}
