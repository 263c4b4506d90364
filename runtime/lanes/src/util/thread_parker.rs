//! How a thread sleeps.

#![allow(unsafe_code)]

use crate::sys::futex;
use std::sync::atomic::{AtomicU32, Ordering::*};
use std::time::Duration;

const AWAKE: u32 = 0;
const PARKED: u32 = 1;
const NOTIFIED: u32 = 2;

/// Wakes one thread, any number of times. An `unpark` that finds it awake ends its next
/// `park`, which may also end for no reason. Unlike std's, it touches no thread-local.
#[derive(Default)]
pub struct ThreadParker(AtomicU32);

impl ThreadParker {
    /// One without a notification.
    #[inline]
    pub const fn new() -> ThreadParker {
        ThreadParker(AtomicU32::new(AWAKE))
    }

    /// Ends the present `park`, or the next.
    pub fn unpark(&self) {
        // SAFETY: it is borrowed throughout.
        unsafe { ThreadParker::unpark_raw(self) };
    }

    /// As `unpark`, for a parker that its thread may drop as soon as it is notified.
    ///
    /// # Safety
    ///
    /// `parker` stays valid until then.
    #[inline]
    pub unsafe fn unpark_raw(parker: *const ThreadParker) {
        // SAFETY: the caller's contract. After the swap only its address is used.
        unsafe {
            let word = &raw const (*parker).0;
            if (*word).swap(NOTIFIED, AcqRel) == PARKED {
                futex::wake(word);
            }
        }
    }

    /// Sleeps until it is notified, for at most `timeout`, and uses the notification up.
    pub fn park(&self, timeout: Option<Duration>) {
        self.wait(timeout);
        self.0.swap(AWAKE, AcqRel);
    }

    /// As `park`, but a notification stays.
    pub fn wait(&self, timeout: Option<Duration>) {
        if self.0.compare_exchange(AWAKE, PARKED, Relaxed, Relaxed) != Err(NOTIFIED) {
            futex::wait(&self.0, PARKED, timeout);
        }
    }

    /// Whether it has a notification that is not used up.
    #[inline]
    pub fn is_notified(&self) -> bool {
        self.0.load(Acquire) == NOTIFIED
    }
}

crate::opaque_debug!(ThreadParker);
