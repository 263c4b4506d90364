//! What a semaphore hands out.

use crate::Semaphore;
use gopark_runtime::layer::{note_held, unlock_point};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Permits of a [`Semaphore`], which go back to it when this is dropped.
///
/// ```
/// let rooms = gopark::sync::Semaphore::new(5);
/// drop(rooms.acquire_many(2));
/// assert_eq!(rooms.available_permits(), 5);
/// rooms.acquire_many(2).forget();
/// assert_eq!(rooms.available_permits(), 3);
/// ```
#[derive(Debug)]
#[must_use = "the permits go back as soon as this is dropped"]
#[clippy::has_significant_drop]
pub struct Permit<'a> {
    pub(crate) semaphore: &'a Semaphore,
    pub(crate) count: usize,
}

impl Permit<'_> {
    /// How many permits this holds.
    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    /// Uses the permits up, so that they do not go back.
    #[inline]
    pub fn forget(self) {
        self.semaphore.total.fetch_sub(self.count, Relaxed);
        std::mem::forget(self);
    }
}

impl Drop for Permit<'_> {
    #[inline]
    fn drop(&mut self) {
        note_held(self.semaphore, -(self.count as isize));
        self.semaphore.release(self.count);
        unlock_point();
    }
}

/// As [`Permit`], but it keeps its [`Semaphore`] alive, so it can move into a spawned task.
///
/// ```
/// use gopark::sync::Semaphore;
/// use std::sync::Arc;
///
/// let connections = Arc::new(Semaphore::new(3));
/// for _ in 0..20 {
///     let permit = connections.acquire_owned();
///     gopark::spawn(move || {
///         // At most three tasks are here.
///         drop(permit);
///     });
/// }
/// drop(connections.acquire_many(3)); // waits for the last of them
/// ```
#[derive(Debug)]
#[must_use = "the permits go back as soon as this is dropped"]
#[clippy::has_significant_drop]
pub struct OwnedPermit {
    semaphore: Arc<Semaphore>,
    count: usize,
}

impl OwnedPermit {
    /// Takes over a `permit` of `semaphore`.
    #[inline]
    pub(crate) fn new(semaphore: &Arc<Semaphore>, permit: Permit<'_>) -> OwnedPermit {
        let count = permit.count;
        std::mem::forget(permit);
        OwnedPermit { semaphore: Arc::clone(semaphore), count }
    }

    /// How many permits this holds.
    #[inline]
    pub fn count(&self) -> usize {
        self.count
    }

    /// Uses the permits up, so that they do not go back.
    #[inline]
    pub fn forget(mut self) {
        self.semaphore.total.fetch_sub(self.count, Relaxed);
        self.count = 0;
    }
}

impl Drop for OwnedPermit {
    #[inline]
    fn drop(&mut self) {
        drop(Permit { semaphore: &self.semaphore, count: self.count });
    }
}
