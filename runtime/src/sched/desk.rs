//! The part of a worker that other threads see. A desk outlives its worker, and goes to a later one.

use crate::lock::Lock;
use crate::resident::{Resident, ResidentCell};
use crate::task::record::{Runnable, Task};
use crate::wait::note::Bell;
use crossbeam_deque::{Steal, Stealer};
use crossbeam_utils::CachePadded;
use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize, Ordering::*};

pub(crate) type DeskRef = Resident<Desk>;
pub(super) type Queue = crossbeam_deque::Worker<Runnable>;

const NO_SEAT: usize = usize::MAX;

/// A count that one thread raises and any may read.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub(crate) fn bump(&self) {
        self.0.store(self.0.load(Relaxed) + 1, Release);
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Acquire)
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) turns: Counter,
    pub(crate) from_runnext: Counter,
    pub(crate) from_queue: Counter,
    pub(crate) spawned: Counter,
    /// Counted before a task's result can be seen.
    pub(crate) finished: Counter,
    /// Counted when the worker is done with a task's stack and record.
    pub(crate) retired: Counter,
    pub(crate) steals: Counter,
    pub(crate) sleeps: Counter,
}

/// Unless it says otherwise, only the worker writes a field.
pub(crate) struct Desk {
    pub(crate) index: usize,
    pub(super) stealer: Stealer<Runnable>,
    /// Anybody may empty it.
    runnext: CachePadded<AtomicPtr<Task>>,
    pub(crate) counters: CachePadded<Counters>,
    /// The task whose turn it is.
    pub(crate) running: CachePadded<ResidentCell<Task>>,
    /// Written under the crew's lock.
    seat: AtomicUsize,
    /// Whether it was called without a seat, to run urgent tasks. The monitor writes it too.
    pub(super) on_errand: AtomicBool,
    /// Written under the crew's lock.
    pub(super) in_reserve: AtomicBool,
    pub(super) thread_id: AtomicU32,
    pub(super) bell: Bell,
    /// The owner's end of the queue, while no thread works here.
    pub(super) unused_queue: Lock<Option<Queue>>,
}

impl Desk {
    pub(super) fn new(index: usize) -> Desk {
        let queue = Queue::new_fifo();
        Desk {
            index,
            stealer: queue.stealer(),
            runnext: CachePadded::default(),
            counters: CachePadded::default(),
            running: CachePadded::new(ResidentCell::new()),
            seat: AtomicUsize::new(NO_SEAT),
            on_errand: AtomicBool::new(false),
            in_reserve: AtomicBool::new(false),
            thread_id: AtomicU32::new(0),
            bell: Bell::new(),
            unused_queue: Lock::new(Some(queue)),
        }
    }

    #[inline]
    pub(crate) fn seat(&self) -> Option<usize> {
        Some(self.seat.load(Relaxed)).filter(|&seat| seat != NO_SEAT)
    }

    pub(super) fn set_seat(&self, seat: Option<usize>) {
        self.seat.store(seat.unwrap_or(NO_SEAT), Relaxed);
    }

    #[inline]
    pub(super) fn has_runnext(&self) -> bool {
        !self.runnext.load(Relaxed).is_null()
    }

    #[inline]
    pub(super) fn has_work(&self) -> bool {
        self.has_runnext() || !self.stealer.is_empty()
    }

    /// For the worker. Returns the task that was there.
    #[inline]
    pub(super) fn put_runnext(&self, task: Runnable) -> Option<Runnable> {
        let task = task.task().as_ptr();
        if self.has_runnext() {
            return self.swap_runnext(task);
        }
        self.runnext.store(task, Release);
        None
    }

    #[inline]
    pub(super) fn take_runnext(&self) -> Option<Runnable> {
        self.has_runnext().then(|| self.swap_runnext(ptr::null_mut()))?
    }

    #[inline]
    fn swap_runnext(&self, new: *mut Task) -> Option<Runnable> {
        // SAFETY: the slot holds null or the right to run a task, which the swap passes to us.
        unsafe {
            Resident::from_ptr(self.runnext.swap(new, AcqRel)).map(|task| Runnable::new(task))
        }
    }

    /// Takes all its tasks, in the order in which they would have run.
    pub(super) fn drain(&self) -> impl Iterator<Item = Runnable> {
        let queued = std::iter::from_fn(|| insist(|| self.stealer.steal()));
        self.take_runnext().into_iter().chain(queued)
    }
}

/// Repeats a steal until it has a clear outcome.
#[inline]
pub(super) fn insist<T>(steal: impl FnMut() -> Steal<T>) -> Option<T> {
    std::iter::repeat_with(steal).find(|outcome| !outcome.is_retry())?.success()
}
