//! What a suspended thread leaves of its stack, for one task of its lane to run on.
//!
//! That task shares a page with the lane's thread-locals, which saves a third of what the two take.

#![allow(unsafe_code)]

use crate::stack::Stack;
use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// What `trim` leaves: the frames of a task that does little, so that the next takes no page fault.
const KEPT: usize = 8 << 10;

/// Holds a lane's stack while no task is using it.
#[derive(Default)]
pub struct SpareStack {
    stack: UnsafeCell<Option<Stack>>,
    /// Whether it is here, and was used since it was last trimmed. Anybody may read this.
    is_dirty: AtomicBool,
}

// SAFETY: only the holder of the lane reaches the stack.
unsafe impl Sync for SpareStack {}

impl SpareStack {
    /// `None` if a task has it, or the lane's thread needs all of its stack.
    ///
    /// # Safety
    ///
    /// The caller holds the lane, or the lane has no thread and is the caller's to give one.
    #[inline]
    pub unsafe fn take(&self) -> Option<Stack> {
        self.is_dirty.store(false, Relaxed);
        // SAFETY: the caller's contract.
        unsafe { (*self.stack.get()).take() }
    }

    /// Keeps the stack for the lane's next task.
    ///
    /// # Safety
    ///
    /// As for `take`. The stack is this lane's, and nothing on it is needed.
    #[inline]
    pub unsafe fn put(&self, stack: Stack) {
        self.is_dirty.store(true, Relaxed);
        // SAFETY: the caller's contract, by which the place is empty.
        unsafe { self.stack.get().write(Some(stack)) };
    }

    pub(super) fn is_dirty(&self) -> bool {
        self.is_dirty.load(Relaxed)
    }

    /// Gives back the pages that earlier tasks have touched.
    ///
    /// # Safety
    ///
    /// The caller holds the lane, which has a thread.
    pub(super) unsafe fn trim(&self) {
        self.is_dirty.store(false, Relaxed);
        // SAFETY: the caller's contract. No task has the stack, and the thread's frames lie above it.
        unsafe {
            if let Some(stack) = &*self.stack.get() {
                stack.discard_below(stack.usable().end - 1, KEPT);
            }
        }
    }
}

crate::opaque_debug!(SpareStack);
