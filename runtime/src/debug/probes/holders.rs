//! Who holds a lock and where they took it, for reports.
//!
//! A lock keeps this beside its word, and writes it with plain stores just after it is taken. Nothing
//! depends on it but the text of a report, so it may be a moment out of date. A simulation is told of
//! each change, and keeps an exact count of its own.

#![allow(unsafe_code)]

use crate::hook::{note_held, waiting_for_holder};
use crate::sched::Worker;
use crate::task::coroutine::with_frame;
use crate::task::record::Site;
use crate::wait::{Outcome, QueueGuard, Terms};
use gopark_lanes::util::runtime_ref::StaticCell;
use std::cell::Cell;
use std::panic::Location;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

// A slot holds twice the id of a task, plus `SHARED` if that is a reader. No task has the id 0.
const NOBODY: u64 = 0;
const SHARED: u64 = 1;
const A_THREAD: u64 = u64::MAX - SHARED;

const NOWHERE: Site = Location::caller();

thread_local! {
    /// The lock that a plain thread waits for.
    static WANTED: Cell<Option<WantedLock>> = const { Cell::new(None) };
}

/// Up to `N` holders of a lock. Readers beyond that go unnamed.
pub struct Holders<const N: usize = 1>([Slot; N]);

struct Slot {
    who: AtomicU64,
    site: StaticCell<Location<'static>>,
}

impl Slot {
    #[inline]
    fn fill(&self, who: u64, site: Site) {
        self.who.store(who, Relaxed);
        self.site.set(site);
    }
}

#[inline]
fn caller() -> u64 {
    Worker::current_task().map_or(A_THREAD, |task| 2 * task.id())
}

impl<const N: usize> Holders<N> {
    /// Those of a lock that is free.
    pub const fn none() -> Self {
        Holders([const { Slot { who: AtomicU64::new(NOBODY), site: StaticCell::new(NOWHERE) } }; N])
    }

    /// The caller has taken the whole lock.
    #[inline]
    #[track_caller]
    pub fn set_owner(&self) {
        note_held(self, 1);
        self.0[0].fill(caller(), Location::caller());
    }

    /// The owner is about to let go.
    #[inline]
    pub fn clear(&self) {
        note_held(self, -1);
        self.0.iter().for_each(|slot| slot.who.store(NOBODY, Relaxed));
    }

    /// The caller has taken a share of the lock.
    #[inline]
    #[track_caller]
    pub fn add_reader(&self) {
        note_held(self, 1);
        if let Some(slot) = self.0.iter().find(|slot| slot.who.load(Relaxed) == NOBODY) {
            slot.fill(caller() | SHARED, Location::caller());
        }
    }

    /// The caller is about to let go of its share.
    #[inline]
    pub fn remove_reader(&self) {
        note_held(self, -1);
        let me = caller() | SHARED;
        if let Some(slot) = self.0.iter().rfind(|slot| slot.who.load(Relaxed) == me) {
            slot.who.store(NOBODY, Relaxed);
        }
    }

    /// The owner is about to become a reader.
    pub fn downgrade(&self) {
        self.0[0].who.store(self.0[0].who.load(Relaxed) | SHARED, Relaxed);
    }

    /// Waits in `queue` for the lock, or for a `shared` part of it. Meanwhile reports find these holders.
    pub fn wait<S, T, const LINES: usize>(
        &self,
        shared: bool,
        queue: QueueGuard<'_, S, T, LINES>,
        line: usize,
        value: T,
        terms: Terms,
    ) -> (Outcome, T) {
        struct Wanting;
        impl Drop for Wanting {
            fn drop(&mut self) {
                set_wanted(None);
            }
        }
        set_wanted(Some(WantedLock { slots: NonNull::from(&self.0[..]), shared }));
        let _wanting = Wanting;
        waiting_for_holder(self, terms.until, || queue.wait_on(line, value, terms))
    }
}

fn set_wanted(lock: Option<WantedLock>) {
    // loom's threads share the real thread's storage.
    if with_frame(|frame| frame.wanted.set(lock)).is_none() && !cfg!(gopark_loom) {
        WANTED.set(lock);
    }
}

/// The lock that somebody waits for. It is valid for as long as they do.
#[derive(Clone, Copy)]
pub(crate) struct WantedLock {
    slots: NonNull<[Slot]>,
    shared: bool,
}

impl WantedLock {
    /// # Safety
    ///
    /// The one who waits cannot go on meanwhile.
    pub(crate) unsafe fn read(self) -> LockWait {
        let holder = |slot: &Slot| {
            let who = Some(slot.who.load(Relaxed)).filter(|&who| who != NOBODY)?;
            let task = (who & !SHARED != A_THREAD).then_some(who / 2);
            Some(Holder { task, site: slot.site.get(), shared: who & SHARED != 0 })
        };
        // SAFETY: the waiter borrows the lock.
        let mut holders: Vec<_> =
            unsafe { self.slots.as_ref() }.iter().filter_map(holder).collect();
        // Beside an owner, a reader is one whose guard another task has dropped.
        if holders.first().is_some_and(|first| !first.shared) {
            holders.truncate(1);
        }
        LockWait { lock: self.slots.addr().get(), shared: self.shared, holders }
    }
}

/// A wait for a lock, as it was at some moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LockWait {
    /// Tells it from other locks.
    pub(crate) lock: usize,
    pub(crate) shared: bool,
    pub(crate) holders: Vec<Holder>,
}

impl LockWait {
    /// That of the calling plain thread.
    pub(crate) fn of_thread() -> Option<LockWait> {
        // SAFETY: the one who waits is the caller.
        WANTED.get().map(|lock| unsafe { lock.read() })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Holder {
    /// `None` for a plain thread.
    pub(crate) task: Option<u64>,
    pub(crate) site: Site,
    pub(crate) shared: bool,
}

impl<const N: usize> std::fmt::Debug for Holders<N> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Holders").finish_non_exhaustive()
    }
}
