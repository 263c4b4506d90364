//! The part of a worker that other threads see. A info outlives its worker, and goes to a later one.

use super::queue::RunQueue;
use crate::task::record::Record;
use crate::wait::WaitQueue;
use crossbeam_utils::CachePadded;
use gopark_lanes::util::runtime_ref::{RuntimeRef, RuntimeRefCell};
use gopark_lanes::util::thread_parker::ThreadParker;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::*};

pub(crate) type WorkerRef = RuntimeRef<WorkerInfo>;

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
pub(crate) struct WorkerInfo {
    pub(crate) index: usize,
    /// Anybody may take from it.
    pub(crate) queue: CachePadded<RunQueue>,
    /// The tasks that wait for the queue to run dry before they spawn more.
    pub(crate) spawners: WaitQueue<()>,
    pub(crate) counters: CachePadded<Counters>,
    /// The task whose turn it is.
    pub(crate) running: CachePadded<RuntimeRefCell<Record>>,
    /// Written under the worker pool's lock.
    processor: AtomicUsize,
    /// Whether it was called without a processor, to run urgent tasks. The monitor writes it too.
    pub(crate) is_urgent_worker: AtomicBool,
    /// Written under the worker pool's lock.
    pub(crate) is_spare: AtomicBool,
    /// The turn, as `counters` numbers them, that the monitor wants ended.
    pub(crate) turn_to_end: AtomicU64,
    /// The nanoseconds that its turns have lately taken. It rises slowly, so that it shows what they
    /// take while no thief slows them.
    pub(crate) mean_turn: AtomicU64,
    pub(crate) thread_id: AtomicU32,
    pub(crate) parker: ThreadParker,
}

impl WorkerInfo {
    pub(crate) fn new(index: usize) -> WorkerInfo {
        WorkerInfo {
            index,
            queue: CachePadded::default(),
            spawners: WaitQueue::new(()),
            counters: CachePadded::default(),
            running: CachePadded::new(RuntimeRefCell::new()),
            processor: AtomicUsize::new(NO_PROCESSOR),
            is_urgent_worker: AtomicBool::new(false),
            is_spare: AtomicBool::new(false),
            turn_to_end: AtomicU64::new(0),
            mean_turn: AtomicU64::new(0),
            thread_id: AtomicU32::new(0),
            parker: ThreadParker::new(),
        }
    }

    #[inline]
    pub(crate) fn processor(&self) -> Option<usize> {
        Some(self.processor.load(Relaxed)).filter(|&processor| processor != NO_PROCESSOR)
    }

    pub(crate) fn set_processor(&self, processor: Option<usize>) {
        self.processor.store(processor.unwrap_or(NO_PROCESSOR), Relaxed);
    }
}
