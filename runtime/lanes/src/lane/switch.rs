//! Moving a worker from lane to lane: its thread pointer if lanes are direct, and its whole loop if
//! they are [portable](crate::sys::mailbox).
//!
//! The compiler takes the place of thread-locals for a constant within a function. So whoever calls
//! [`TlsSwitch::move_to`], and each of its callers up to the start of the thread, must do all else
//! in functions that cannot be inlined.
//!
//! The one other place that moves a thread pointer is the signal handler in `sys/direct/setxid.rs`,
//! which puts it back before it returns.

#![allow(unsafe_code)]

use super::LaneRef;
use super::hold::Chained;
use super::pool::Lanes;
use crate::sys::direct::ThreadPointer;
use crate::sys::idle_thread::Storage;
use crate::sys::mailbox::{LoopStack, Traveller};
use crate::sys::process;
use crate::util::runtime_ref::RuntimeRef;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// A worker's side of the lanes.
pub struct TlsSwitch<T> {
    means: Means,
    lane: Cell<Option<LaneRef<T>>>,
}

enum Means {
    Direct(ThreadPointer),
    Portable(Traveller, RuntimeRef<AtomicU32>),
}

impl<T: Chained> TlsSwitch<T> {
    /// Runs a worker's life, on the calling thread's own storage. With a `stack`, lanes are portable.
    /// `thread_id` is kept that of the thread which the worker is on.
    ///
    /// # Safety
    ///
    /// `life` ends on no lane, does not unwind, and lets nothing else have the switch.
    pub unsafe fn run(
        stack: Option<LoopStack>,
        force_syscall: bool,
        thread_id: &AtomicU32,
        life: impl FnOnce(Self),
    ) {
        thread_id.store(process::thread_id(), Relaxed);
        let life = |means| life(TlsSwitch { means, lane: Cell::new(None) });
        match stack {
            None => life(Means::Direct(ThreadPointer::new(force_syscall))),
            // SAFETY: the caller's contract, by which `thread_id` outlives the switch too.
            Some(stack) => unsafe {
                Traveller::run(stack, |traveller| {
                    life(Means::Portable(traveller, RuntimeRef::new(thread_id)))
                });
            },
        }
    }

    /// The lane that we hold and are on.
    #[inline]
    pub fn lane(&self) -> Option<LaneRef<T>> {
        self.lane.get()
    }

    /// Moves to `lane`, or to the thread's own storage. The lane that we left is still ours, and the
    /// caller must release it.
    ///
    /// # Safety
    ///
    /// The caller holds `lane`, which has a thread, and keeps the rule at the top of this file.
    #[inline(always)]
    #[must_use]
    pub unsafe fn move_to(&self, lane: Option<LaneRef<T>>) -> Option<LaneRef<T>> {
        // SAFETY: the caller's contract.
        unsafe { self.point_at(lane.map(|lane| lane.storage())) };
        self.lane.replace(lane)
    }

    /// # Safety
    ///
    /// The storage is ours alone for now, and the caller keeps the rule at the top of this file.
    #[inline(always)]
    unsafe fn point_at(&self, storage: Option<Storage>) {
        #[inline(never)]
        fn note_thread(id: &AtomicU32) {
            id.store(process::thread_id(), Relaxed);
        }
        // SAFETY: the caller's contract. A lane that is held does not end.
        unsafe {
            match &self.means {
                Means::Direct(pointer) => pointer.point_at(storage),
                Means::Portable(traveller, thread_id) => {
                    traveller.move_to(storage.map(|storage| storage.address));
                    note_thread(thread_id);
                }
            }
        }
    }

    /// Makes it `count` panics that are in progress on the lane that we are on, as std sees it, and
    /// returns how many there were.
    ///
    /// std counts a panic in the storage where it is thrown, and counts it off where it is caught.
    /// So one that changes storage in flight moves a count, and a spare lane holds the rest.
    #[cold]
    #[inline(never)]
    pub fn replace_panic_count(&self, lanes: &Lanes<T>, count: usize) -> usize {
        let lane = self.lane().expect("a task runs on a lane").storage();
        let spare = lanes.spare.lock();
        let spare_storage = spare.as_ref().expect("a runtime that shares has a spare").storage();
        let mut before = 0;
        // SAFETY: we hold the one and have locked the other, and are back on the lane at the end.
        // All that uses a thread-local is in calls that cannot be inlined.
        unsafe {
            while is_panicking() {
                self.move_panic(spare_storage, lane);
                before += 1;
            }
            (0..count).for_each(|_| self.move_panic(lane, spare_storage));
            self.point_at(Some(lane));
        }
        before
    }

    /// # Safety
    ///
    /// As for `point_at`, for both. It ends on `caught_on`.
    #[inline(never)]
    unsafe fn move_panic(&self, thrown_on: Storage, caught_on: Storage) {
        struct OnDrop<'a>(&'a dyn Fn());
        impl Drop for OnDrop<'_> {
            #[inline(never)]
            fn drop(&mut self) {
                self.0();
            }
        }
        #[inline(never)]
        fn throw() {
            resume_unwind(Box::new(()))
        }
        #[inline(never)]
        fn throw_past(in_flight: &dyn Fn()) {
            let _in_flight = OnDrop(in_flight);
            throw();
        }
        #[inline(never)]
        fn catch(in_flight: &dyn Fn()) {
            drop(catch_unwind(AssertUnwindSafe(|| throw_past(in_flight))));
        }
        // SAFETY: the caller's contract. `throw` counts before the second move, and `catch` after.
        unsafe {
            self.point_at(Some(thrown_on));
            catch(&|| self.point_at(Some(caught_on)));
        }
    }
}

#[inline(never)]
fn is_panicking() -> bool {
    std::thread::panicking()
}

crate::opaque_debug!(TlsSwitch<T>);
