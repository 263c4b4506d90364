//! Pointers into a runtime's own memory.

use std::ops::Deref;
use std::ptr::NonNull;

/// A shared reference to something that never moves and lives as long as its runtime: a task's
/// record, a lane, a worker's desk, or the runtime itself.
pub(crate) struct Resident<T>(NonNull<T>);

// SAFETY: it stands for a `&T`.
unsafe impl<T: Sync> Send for Resident<T> {}
// SAFETY: it stands for a `&T`.
unsafe impl<T: Sync> Sync for Resident<T> {}

impl<T> Resident<T> {
    /// # Safety
    ///
    /// `target` stays where it is for as long as its runtime lives, and the result is dereferenced
    /// only by that runtime's threads, or while one of its tasks or an `Arc` keeps it alive.
    #[inline]
    pub(crate) unsafe fn new(target: impl Into<NonNull<T>>) -> Self {
        Resident(target.into())
    }

    /// # Safety
    ///
    /// `pointer` is null or came from [`as_ptr`](Self::as_ptr).
    #[inline]
    pub(crate) unsafe fn from_ptr(pointer: *mut T) -> Option<Self> {
        NonNull::new(pointer).map(Resident)
    }

    #[inline]
    pub(crate) fn as_ptr(self) -> *mut T {
        self.0.as_ptr()
    }
}

impl<T> Deref for Resident<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the contract of `new`.
        unsafe { self.0.as_ref() }
    }
}

impl<T> Clone for Resident<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Resident<T> {}

impl<T> PartialEq for Resident<T> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

/// A place for a [`Resident`] that one thread writes and others read.
pub(crate) struct ResidentCell<T>(std::sync::atomic::AtomicPtr<T>);

impl<T: Sync> ResidentCell<T> {
    pub(crate) fn new() -> Self {
        ResidentCell(Default::default())
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<Resident<T>> {
        // SAFETY: only `set` writes it.
        unsafe { Resident::from_ptr(self.0.load(std::sync::atomic::Ordering::Acquire)) }
    }

    #[inline]
    pub(crate) fn set(&self, value: Option<Resident<T>>) {
        let pointer = value.map_or(std::ptr::null_mut(), Resident::as_ptr);
        self.0.store(pointer, std::sync::atomic::Ordering::Release);
    }
}
