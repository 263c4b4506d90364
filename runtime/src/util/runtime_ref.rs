//! Pointers into a runtime's own memory.

use std::ops::Deref;
use std::ptr::NonNull;

/// A shared reference to something that never moves and lives as long as its runtime: a task's
/// record, a lane, a worker's remote, or the runtime itself.
pub(crate) struct RuntimeRef<T>(NonNull<T>);

// SAFETY: it stands for a `&T`.
unsafe impl<T: Sync> Send for RuntimeRef<T> {}
// SAFETY: it stands for a `&T`.
unsafe impl<T: Sync> Sync for RuntimeRef<T> {}

impl<T> RuntimeRef<T> {
    /// # Safety
    ///
    /// `target` stays where it is for as long as its runtime lives, and the result is dereferenced
    /// only by that runtime's threads, or while one of its tasks or an `Arc` keeps it alive.
    #[inline]
    pub(crate) unsafe fn new(target: impl Into<NonNull<T>>) -> Self {
        RuntimeRef(target.into())
    }

    /// # Safety
    ///
    /// `pointer` is null or came from [`as_ptr`](Self::as_ptr).
    #[inline]
    pub(crate) unsafe fn from_ptr(pointer: *mut T) -> Option<Self> {
        NonNull::new(pointer).map(RuntimeRef)
    }

    #[inline]
    pub(crate) fn as_ptr(self) -> *mut T {
        self.0.as_ptr()
    }
}

impl<T> Deref for RuntimeRef<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the contract of `new`.
        unsafe { self.0.as_ref() }
    }
}

impl<T> Clone for RuntimeRef<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for RuntimeRef<T> {}

impl<T> PartialEq for RuntimeRef<T> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

/// A place for a [`RuntimeRef`] that one thread writes and others read.
pub(crate) struct RuntimeRefCell<T>(std::sync::atomic::AtomicPtr<T>);

impl<T: Sync> RuntimeRefCell<T> {
    pub(crate) fn new() -> Self {
        RuntimeRefCell(Default::default())
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<RuntimeRef<T>> {
        // SAFETY: only `set` writes it.
        unsafe { RuntimeRef::from_ptr(self.0.load(std::sync::atomic::Ordering::Acquire)) }
    }

    #[inline]
    pub(crate) fn set(&self, value: Option<RuntimeRef<T>>) {
        let pointer = value.map_or(std::ptr::null_mut(), RuntimeRef::as_ptr);
        self.0.store(pointer, std::sync::atomic::Ordering::Release);
    }
}
