//! Pointers into a runtime's own memory.

#![allow(unsafe_code)]

use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicPtr, Ordering::*};

/// A shared reference to something that never moves and lives as long as its runtime: a lane, a
/// `WorkerInfo`, or the runtime itself. A task's record is one too, but lives only while its task
/// does, it is on a free list, or its chunk of the arena is held.
pub struct RuntimeRef<T>(NonNull<T>);

// SAFETY: it stands for a `&T`.
unsafe impl<T: Sync> Send for RuntimeRef<T> {}
// SAFETY: it stands for a `&T`.
unsafe impl<T: Sync> Sync for RuntimeRef<T> {}

impl<T> RuntimeRef<T> {
    /// A reference to `target`.
    ///
    /// # Safety
    ///
    /// `target` stays where it is for as long as the type says, and the result is dereferenced only
    /// then, and only by that runtime's threads, or while one of its tasks or an `Arc` keeps it alive.
    #[inline]
    pub unsafe fn new(target: impl Into<NonNull<T>>) -> Self {
        RuntimeRef(target.into())
    }

    /// # Safety
    ///
    /// `pointer` is null or came from [`as_ptr`](Self::as_ptr).
    #[inline]
    pub(crate) unsafe fn from_ptr(pointer: *mut T) -> Option<Self> {
        NonNull::new(pointer).map(RuntimeRef)
    }

    /// Its address.
    #[inline]
    pub fn as_ptr(self) -> *mut T {
        self.0.as_ptr()
    }
}

impl<T> From<&'static T> for RuntimeRef<T> {
    fn from(target: &'static T) -> Self {
        RuntimeRef(target.into())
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
pub struct RuntimeRefCell<T>(AtomicPtr<T>);

impl<T> Default for RuntimeRefCell<T> {
    fn default() -> Self {
        RuntimeRefCell::new()
    }
}

impl<T> RuntimeRefCell<T> {
    /// An empty one.
    pub fn new() -> Self {
        RuntimeRefCell(Default::default())
    }

    /// What was last set.
    #[inline]
    pub fn get(&self) -> Option<RuntimeRef<T>> {
        // SAFETY: only `set` writes it.
        unsafe { RuntimeRef::from_ptr(self.0.load(Acquire)) }
    }

    /// Whoever gets `value` sees all that the caller wrote before.
    #[inline]
    pub fn set(&self, value: Option<RuntimeRef<T>>) {
        let pointer = value.map_or(std::ptr::null_mut(), RuntimeRef::as_ptr);
        self.0.store(pointer, Release);
    }
}

/// A list that only grows, and whose items never move. It must be a part of a runtime, and not move
/// out of it.
pub struct Pinned<T>(boxcar::Vec<T>);

impl<T> Pinned<T> {
    /// Adds what `make` makes of its index.
    pub fn push(&self, make: impl FnOnce(usize) -> T) -> RuntimeRef<T> {
        RuntimeRef((&self.0[self.0.push_with(make)]).into())
    }

    /// How many items it has.
    pub(crate) fn len(&self) -> usize {
        self.0.count()
    }

    /// `None` if there is no such item, or it is still being made.
    #[inline]
    pub fn get(&self, index: usize) -> Option<RuntimeRef<T>> {
        self.0.get(index).map(|item| RuntimeRef(item.into()))
    }

    /// The items, in the order of their indices.
    pub fn iter(&self) -> impl Iterator<Item = RuntimeRef<T>> {
        self.0.iter().map(|(_, item)| RuntimeRef(item.into()))
    }
}

impl<T> Default for Pinned<T> {
    fn default() -> Self {
        Pinned(boxcar::Vec::new())
    }
}

/// A place for a `&'static T` that one thread writes and others read.
pub struct StaticCell<T: 'static>(AtomicPtr<T>);

impl<T: Sync> StaticCell<T> {
    /// One that holds `value`.
    pub const fn new(value: &'static T) -> Self {
        StaticCell(AtomicPtr::new(std::ptr::from_ref(value).cast_mut()))
    }

    /// What was last set.
    #[inline]
    pub fn get(&self) -> &'static T {
        // SAFETY: it only ever holds a static reference.
        unsafe { &*self.0.load(Relaxed) }
    }

    /// `value` must be a constant or a `static`, as this orders no memory.
    #[inline]
    pub fn set(&self, value: &'static T) {
        self.0.store(std::ptr::from_ref(value).cast_mut(), Relaxed);
    }
}

crate::opaque_debug!(RuntimeRef<T>, RuntimeRefCell<T>, Pinned<T>, StaticCell<T>);
