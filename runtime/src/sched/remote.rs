//! The part of a worker that other threads see. A remote outlives its worker, and goes to a later one.

use crate::task::record::{Runnable, Task};
use crate::util::lock::Lock;
use crate::util::runtime_ref::{RuntimeRef, RuntimeRefCell};
use crate::util::thread_parker::ThreadParker;
use crossbeam_deque::{Steal, Stealer};
use crossbeam_utils::CachePadded;
use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize, Ordering::*};

pub(crate) type RemoteRef = RuntimeRef<Remote>;
pub(super) type Queue = crossbeam_deque::Worker<Runnable>;

const NO_PROCESSOR: usize = usize::MAX;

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
pub(crate) struct Remote {
    pub(crate) index: usize,
    pub(super) stealer: Stealer<Runnable>,
    /// Anybody may empty it.
    runnext: CachePadded<AtomicPtr<Task>>,
    pub(crate) counters: CachePadded<Counters>,
    /// The task whose turn it is.
    pub(crate) running: CachePadded<RuntimeRefCell<Task>>,
    /// Written under the crew's lock.
    processor: AtomicUsize,
    /// Whether it was called without a processor, to run urgent tasks. The monitor writes it too.
    pub(super) is_urgent_worker: AtomicBool,
    /// Written under the crew's lock.
    pub(super) is_spare: AtomicBool,
    /// The turn, as `counters` numbers them, that the monitor wants ended.
    pub(super) turn_to_end: AtomicU64,
    pub(super) thread_id: AtomicU32,
    pub(super) parker: ThreadParker,
    /// The owner's end of the queue, while no thread works here.
    pub(super) unused_queue: Lock<Option<Queue>>,
}

impl Remote {
    pub(super) fn new(index: usize) -> Remote {
        let queue = Queue::new_fifo();
        Remote {
            index,
            stealer: queue.stealer(),
            runnext: CachePadded::default(),
            counters: CachePadded::default(),
            running: CachePadded::new(RuntimeRefCell::new()),
            processor: AtomicUsize::new(NO_PROCESSOR),
            is_urgent_worker: AtomicBool::new(false),
            is_spare: AtomicBool::new(false),
            turn_to_end: AtomicU64::new(0),
            thread_id: AtomicU32::new(0),
            parker: ThreadParker::new(),
            unused_queue: Lock::new(Some(queue)),
        }
    }

    #[inline]
    pub(crate) fn processor(&self) -> Option<usize> {
        Some(self.processor.load(Relaxed)).filter(|&processor| processor != NO_PROCESSOR)
    }

    pub(super) fn set_processor(&self, processor: Option<usize>) {
        self.processor.store(processor.unwrap_or(NO_PROCESSOR), Relaxed);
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
            RuntimeRef::from_ptr(self.runnext.swap(new, AcqRel)).map(|task| Runnable::new(task))
        }
    }

    /// Takes all its tasks, in the order in which they would have run.
    pub(super) fn drain(&self) -> impl Iterator<Item = Runnable> {
        let queued = std::iter::from_fn(|| retry_steal(|| self.stealer.steal()));
        self.take_runnext().into_iter().chain(queued)
    }
}

/// Repeats a steal until it has a clear outcome.
#[inline]
pub(super) fn retry_steal<T>(steal: impl FnMut() -> Steal<T>) -> Option<T> {
    std::iter::repeat_with(steal).find(|outcome| !outcome.is_retry())?.success()
}
