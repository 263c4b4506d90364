//! How one of the runtime's own threads sleeps.

use crate::sys::futex;
use std::sync::atomic::{AtomicU32, Ordering::*};
use std::time::Duration;

const AWAKE: u32 = 0;
const PARKED: u32 = 1;
const NOTIFIED: u32 = 2;

/// Wakes one long-lived thread, any number of times. An `unpark` that finds it awake ends its next
/// `park`, which may also end for no reason. Unlike std's, it touches no thread-local.
#[derive(Default)]
pub struct ThreadParker(AtomicU32);

impl ThreadParker {
    pub const fn new() -> ThreadParker {
        ThreadParker(AtomicU32::new(AWAKE))
    }

    pub fn unpark(&self) {
        if self.0.swap(NOTIFIED, AcqRel) == PARKED {
            futex::wake(&self.0);
        }
    }

    pub fn park(&self, timeout: Option<Duration>) {
        if self.0.compare_exchange(AWAKE, PARKED, Relaxed, Relaxed).is_ok() {
            futex::wait(&self.0, PARKED, timeout);
        }
        self.0.swap(AWAKE, AcqRel);
    }
}
