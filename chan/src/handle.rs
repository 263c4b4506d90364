//! Shared ownership of a channel, counted for each side.
//!
//! An `Arc` beside the two counts would double the cost of every clone and drop. Here the last handle
//! of a side closes the channel, and then gives up that side's share. The second side to do so frees it.

#![allow(unsafe_code)]

use crate::channel::{Channel, RECEIVERS, SENDERS};
use gopark_runtime::layer::as_destructor;
use gopark_runtime::layer::shim::AtomicUsize;
use std::ops::Deref;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::*;

struct Shared<T> {
    channel: Channel<T>,
    /// For each side. With 64 bits, no program lives to overflow one.
    handles: [AtomicUsize; 2],
    /// The sides that may still touch this allocation.
    sides: AtomicUsize,
}

/// One count of `SIDE`. It is invariant in `T`, as the lock in the channel is.
pub(crate) struct Handle<T, const SIDE: usize>(NonNull<Shared<T>>);

// SAFETY: a channel moves values between threads, under its lock, and never lends one out.
unsafe impl<T: Send, const SIDE: usize> Send for Handle<T, SIDE> {}
// SAFETY: as above.
unsafe impl<T: Send, const SIDE: usize> Sync for Handle<T, SIDE> {}
impl<T, const SIDE: usize> UnwindSafe for Handle<T, SIDE> {}
impl<T, const SIDE: usize> RefUnwindSafe for Handle<T, SIDE> {}

#[inline]
fn allocate<T>(channel: Channel<T>, senders: usize) -> NonNull<Shared<T>> {
    let handles = [AtomicUsize::new(senders), AtomicUsize::new(1)];
    Box::leak(Box::new(Shared { channel, handles, sides: AtomicUsize::new(senders + 1) })).into()
}

#[inline]
pub(crate) fn pair<T>(channel: Channel<T>) -> (Handle<T, SENDERS>, Handle<T, RECEIVERS>) {
    let shared = allocate(channel, 1);
    (Handle(shared), Handle(shared))
}

/// A channel that has no sender, and is open all the same.
pub(crate) fn receiver_only<T>(channel: Channel<T>) -> Handle<T, RECEIVERS> {
    Handle(allocate(channel, 0))
}

impl<T, const SIDE: usize> Handle<T, SIDE> {
    #[inline]
    fn shared(&self) -> &Shared<T> {
        // SAFETY: our side keeps its share until the end of its last handle's `drop`.
        unsafe { self.0.as_ref() }
    }

    #[inline(never)]
    fn drop_side(&mut self) {
        // Dropped last, since a destructor may panic or use this channel.
        let _unreceived;
        // With the other side gone there is nobody to tell.
        if self.shared().sides.load(Acquire) == 2 {
            if SIDE == RECEIVERS {
                _unreceived = self.close_and_drain();
            } else {
                self.close();
            }
            if self.shared().sides.fetch_sub(1, AcqRel) == 2 {
                return;
            }
        }
        // SAFETY: it came from a box, and both sides are done with it.
        drop(unsafe { Box::from_raw(self.0.as_ptr()) });
    }
}

impl<T, const SIDE: usize> Deref for Handle<T, SIDE> {
    type Target = Channel<T>;

    #[inline]
    fn deref(&self) -> &Channel<T> {
        &self.shared().channel
    }
}

impl<T, const SIDE: usize> PartialEq for Handle<T, SIDE> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T, const SIDE: usize> Clone for Handle<T, SIDE> {
    #[inline]
    fn clone(&self) -> Self {
        self.shared().handles[SIDE].fetch_add(1, Relaxed);
        Handle(self.0)
    }
}

impl<T, const SIDE: usize> Drop for Handle<T, SIDE> {
    #[inline]
    fn drop(&mut self) {
        if self.shared().handles[SIDE].fetch_sub(1, AcqRel) == 1 {
            // That drops the messages which nobody has received.
            as_destructor(|| self.drop_side());
        }
    }
}
