//! A channel's buffer: a queue that grows as it fills, and whose values come and go through
//! [slots](crate::slot).

#![allow(unsafe_code)]

use crate::slot;
use std::collections::VecDeque;
use std::mem::MaybeUninit;

/// The most that a buffer takes for its first value, unless one value is larger. It holds 128 words,
/// so most channels allocate once, and is small beside the stacks of the tasks that use it.
const FIRST_BYTES: usize = 1024;
/// A buffer that a burst has grown beyond this is freed once it is drained. Filling so much takes far
/// longer than allocating it again.
const KEPT_BYTES: usize = 1 << 20;

/// Every cell in the queue holds a value. They are `MaybeUninit` so that a value can be copied to and
/// from its place there, where `push_back` and `pop_front` would pass it through the stack.
pub(crate) struct Buffer<T>(VecDeque<MaybeUninit<T>>);

impl<T> Buffer<T> {
    #[inline]
    pub(crate) const fn new() -> Self {
        Buffer(VecDeque::new())
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Moves in the value of `slot`, which is full. The buffer holds fewer than `limit`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn push(&mut self, slot: &mut Option<T>, limit: usize) {
        if self.0.len() == self.0.capacity() {
            self.grow(limit);
        }
        if slot.is_some() {
            self.0.push_back(MaybeUninit::uninit());
            self.0.back_mut().into_iter().for_each(|cell| slot::move_to(slot, cell));
        }
    }

    /// Moves the oldest value into `slot`, which is empty. Returns whether there was one.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn pop(&mut self, slot: &mut Option<T>) -> bool {
        let Some(oldest) = self.0.front() else { return false };
        // SAFETY: every cell holds a value, and this one leaves the queue without being dropped.
        slot::fill(slot, unsafe { oldest.assume_init_read() });
        self.0.pop_front();
        true
    }

    #[cold]
    fn grow(&mut self, limit: usize) {
        let first = (FIRST_BYTES / size_of::<T>().max(1)).max(1);
        self.0.reserve_exact(self.len().max(first).min(limit - self.len()));
    }

    #[inline]
    pub(crate) fn free_if_large_and_empty(&mut self) {
        if self.0.capacity() * size_of::<T>() > KEPT_BYTES && self.0.is_empty() {
            self.free();
        }
    }

    #[cold]
    fn free(&mut self) {
        self.0 = VecDeque::new();
    }
}

impl<T> Drop for Buffer<T> {
    fn drop(&mut self) {
        /// Drops its values, also while a destructor of the other half panics.
        struct Half<'a, T>(&'a mut [MaybeUninit<T>]);

        impl<T> Drop for Half<'_, T> {
            fn drop(&mut self) {
                // SAFETY: every cell holds a value, and the queue is not used again.
                unsafe { (std::ptr::from_mut(self.0) as *mut [T]).drop_in_place() };
            }
        }

        let (front, back) = self.0.as_mut_slices();
        drop((Half(front), Half(back)));
    }
}
