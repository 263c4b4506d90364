//! Hints that bring a sleeper's memory back into the cache just before its turn.
//!
//! A sleeper's record and stack have left the cache and the TLB by the time it wakes. Loading them
//! when its timer fires is too early if thousands fire at once. So each sleeper that wakes starts
//! the loads for one that was queued shortly after it. The addresses are only ever prefetched, so a
//! stale one does no harm.

use super::record::Task;
use crate::sys::direct;
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const CACHE_LINE: usize = 64;
/// How much of a stack is loaded, and how much of that lies below the noted depth.
const STACK_BYTES: usize = 768;
const STACK_BELOW: usize = 192;

#[derive(Default)]
pub(crate) struct Prefetch {
    follower_record: AtomicUsize,
    follower_depth: AtomicUsize,
}

impl Prefetch {
    #[inline]
    pub(crate) fn set_follower(&self, follower: &Task) {
        self.follower_record.store(ptr::from_ref(follower).addr(), Relaxed);
        self.follower_depth.store(follower.body.depth.load(Relaxed), Relaxed);
    }

    /// For a task that a timer has woken.
    #[inline]
    pub(crate) fn warm_follower(&self) {
        let record = self.follower_record.load(Relaxed);
        if record != 0 {
            self.follower_record.store(0, Relaxed);
            warm(record, size_of::<Task>());
            warm(self.follower_depth.load(Relaxed).wrapping_sub(STACK_BELOW), STACK_BYTES);
        }
    }
}

#[inline]
pub(crate) fn warm_record(task: &Task) {
    warm(ptr::from_ref(task).addr(), size_of::<Task>());
}

#[inline]
fn warm(start: usize, bytes: usize) {
    (0..bytes).step_by(CACHE_LINE).for_each(|offset| direct::prefetch(start.wrapping_add(offset)));
}
