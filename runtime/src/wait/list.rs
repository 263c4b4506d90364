//! The intrusive list of waiters.
//!
//! Waiters live on the stacks of those who wait, and the list only points to them. The contract:
//!
//! - A waiter does not move and is not dropped while it is linked.
//! - Its links belong to whoever holds the list's lock.
//! - Its value belongs to the holder of the lock while it is linked, then to the one who claimed it,
//!   and to its owner again once that is woken or has unlinked it.
//! - Nobody makes a `&mut Waiter`.

#![allow(unsafe_code)]

use super::parker::Parker;
use gopark_lanes::util::shim::UnsafeCell;
use std::cell::Cell;
use std::ptr::NonNull;

pub(super) type Link<T> = Option<NonNull<Waiter<T>>>;

/// A place in a line, and a value that passes between the one who waits and the one who wakes.
#[doc(alias = "sudog")]
pub struct Waiter<T> {
    previous: Cell<Link<T>>,
    pub(super) next: Cell<Link<T>>,
    linked: Cell<bool>,
    pub(super) parker: Cell<*const Parker>,
    pub(super) token: Cell<usize>,
    pub(super) value: UnsafeCell<T>,
}

impl<T> Waiter<T> {
    /// A waiter that is on no list.
    #[inline]
    pub fn new(value: T) -> Self {
        Waiter {
            previous: Cell::new(None),
            next: Cell::new(None),
            linked: Cell::new(false),
            parker: Cell::new(std::ptr::null()),
            token: Cell::new(0),
            value: UnsafeCell::new(value),
        }
    }

    /// Lends the value to its owner.
    ///
    /// # Safety
    ///
    /// The waiter is neither linked nor claimed, and `f` does not come back to it.
    #[inline]
    pub unsafe fn with_value<R>(&self, f: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: the caller's contract.
        self.value.with_mut(|value| f(unsafe { &mut *value }))
    }
}

pub(super) struct List<T> {
    pub(super) head: Link<T>,
    tail: Link<T>,
    pub(super) len: usize,
}

// SAFETY: the list hands its waiters' values to whichever thread holds it.
unsafe impl<T: Send> Send for List<T> {}

impl<T> List<T> {
    pub(super) const EMPTY: Self = List { head: None, tail: None, len: 0 };

    /// # Safety
    ///
    /// `waiter` is on no list, and keeps the contract above.
    #[inline]
    pub(super) unsafe fn push(&mut self, waiter: &Waiter<T>, at_front: bool) {
        let (previous, next) = if at_front { (None, self.head) } else { (self.tail, None) };
        waiter.previous.set(previous);
        waiter.next.set(next);
        waiter.linked.set(true);
        self.set_next(previous, Some(waiter.into()));
        self.set_previous(next, Some(waiter.into()));
        self.len += 1;
    }

    /// # Safety
    ///
    /// `waiter` is on this list or on none.
    #[inline]
    pub(super) unsafe fn remove(&mut self, waiter: &Waiter<T>) {
        if waiter.linked.replace(false) {
            let (previous, next) = (waiter.previous.get(), waiter.next.take());
            self.set_next(previous, next);
            self.set_previous(next, previous);
            self.len -= 1;
        }
    }

    #[inline]
    fn set_next(&mut self, of: Link<T>, to: Link<T>) {
        match of {
            // SAFETY: `of` is on this list, so it is alive.
            Some(waiter) => unsafe { waiter.as_ref() }.next.set(to),
            None => self.head = to,
        }
    }

    #[inline]
    fn set_previous(&mut self, of: Link<T>, to: Link<T>) {
        match of {
            // SAFETY: `of` is on this list, so it is alive.
            Some(waiter) => unsafe { waiter.as_ref() }.previous.set(to),
            None => self.tail = to,
        }
    }
}

crate::opaque_debug!(Waiter<T>);
