//! Lanes: thread-local storage that travels with a task.
//!
//! Compiled code assumes that a running function stays on its thread, and an `Rc` out of a
//! thread-local may lie on any stack. So a task is bound for life to a *lane*, the storage of a
//! thread that does nothing else, and whichever worker runs the task points its thread pointer there.
//! Where that cannot be done the thread does run, and the worker moves to it.
//!
//! - At most one worker holds a lane, and acquiring it orders memory ([`hold`]).
//! - A worker releases a lane only after its thread pointer has left it ([`switch`]).
//! - A lane never ends while a task is bound to it ([`pool`]).
//! - Tasks share a lane only when there are many of their [`kind`] ([`choice`]).
//!
//! `T` is whatever waits for a lane. The scheduler makes it a task.

#![allow(unsafe_code)]

pub mod choice;
pub mod hold;
pub mod kind;
mod lanes;
pub mod pool;
mod spare_stack;
pub mod switch;
mod thread;

use crate::sys::idle_thread::Storage;
use crate::util::lock::Lock;
use crate::util::runtime_ref::{RuntimeRef, RuntimeRefCell};
use hold::{Backlog, Chained, LaneHold};
use kind::Kind;
pub use spare_stack::SpareStack;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::*};
use thread::LaneThread;

/// A lane. Its record lives as long as its runtime.
pub type LaneRef<T> = RuntimeRef<Lane<T>>;

/// Queues the tasks that came to wait for a lane in a moment when this crate held it.
pub type Requeue<'a, T> = &'a dyn Fn(LaneRef<T>, Backlog<T>);

/// The record of a lane.
///
/// Only the holder writes a field, or whoever has taken a lane that has ended off its pool's list.
/// The record outlives its thread, and is given a later one.
#[repr(C, align(128))]
pub struct Lane<T> {
    /// Who holds it, and who waits for it.
    pub hold: LaneHold<T>,
    /// How many tasks have started here and not ended.
    tasks: AtomicUsize,
    /// The one that ran here last, unless it has ended.
    pub last_task: RuntimeRefCell<T>,
    /// That of its tasks, once the first has paused.
    kind: RuntimeRefCell<Kind>,
    /// The two halves of its [`Storage`]. The first is 0 while it has no thread.
    address: AtomicUsize,
    worker_tls: AtomicUsize,
    /// Whether it is on one of the lists of lanes without tasks.
    listed: AtomicBool,
    /// Whether it is of the pool for tasks that asked for a lane of their own. Never changes.
    private: bool,
    /// How often the backlog was emptied. The monitor tells a stuck lane by it.
    pub backlogs_served: AtomicU64,
    /// A stack that one of its tasks can use.
    pub stack: SpareStack,
    thread: Lock<Option<LaneThread>>,
}

impl<T: Chained> Lane<T> {
    fn new(private: bool) -> Lane<T> {
        Lane {
            hold: LaneHold::new(),
            tasks: AtomicUsize::new(0),
            last_task: RuntimeRefCell::new(),
            kind: RuntimeRefCell::new(),
            address: AtomicUsize::new(0),
            worker_tls: AtomicUsize::new(0),
            listed: AtomicBool::new(true),
            private,
            backlogs_served: AtomicU64::new(0),
            stack: SpareStack::default(),
            thread: Lock::new(None),
        }
    }

    /// For a lane that has no thread, and is on no list. It waits until `thread` has started.
    fn install(&self, mut thread: LaneThread) {
        let storage = thread.storage();
        if let Some(stack) = thread.lend_stack() {
            // SAFETY: whoever acquires a lane without a thread lets go of it at once.
            unsafe { self.stack.put(stack) };
        }
        *self.thread.lock() = Some(thread);
        self.worker_tls.store(storage.worker_tls, Relaxed);
        self.address.store(storage.address, Release);
    }

    /// For the holder of a lane that has no task.
    fn take_thread(&self) -> Option<LaneThread> {
        self.address.store(0, Relaxed);
        let mut thread = self.thread.lock().take()?;
        if thread.stack.is_none() {
            // SAFETY: we hold the lane, or every worker has exited and we alone got its thread.
            thread.stack = unsafe { self.stack.take() };
        }
        Some(thread)
    }

    /// Whether [`trim_stack`](Self::trim_stack) may have something to give back.
    pub fn has_dirty_stack(&self) -> bool {
        self.stack.is_dirty()
    }

    /// Gives back the pages that ended tasks have touched in its stack, unless somebody holds it. The caller
    /// must queue the backlog.
    pub fn trim_stack(&self) -> Option<Backlog<T>> {
        if !self.hold.try_acquire() {
            return None;
        }
        if self.has_thread() {
            // SAFETY: we hold it.
            unsafe { self.stack.trim() };
        }
        Some(self.hold.release())
    }

    fn has_thread(&self) -> bool {
        self.address.load(Acquire) != 0
    }

    #[inline]
    fn storage(&self) -> Storage {
        let address = self.address.load(Relaxed);
        Storage { address, worker_tls: self.worker_tls.load(Relaxed) }
    }

    /// How many tasks have started here and not ended.
    #[inline]
    pub fn tasks(&self) -> usize {
        self.tasks.load(Relaxed)
    }

    /// A task starts here.
    #[inline]
    pub fn bind(&self) {
        self.tasks.store(self.tasks() + 1, Relaxed);
    }

    /// The task that ran last has ended. `worker` is the index of the caller.
    #[inline]
    pub fn unbind(&self, worker: usize) {
        let left = self.tasks() - 1;
        self.tasks.store(left, Relaxed);
        self.last_task.set(None);
        if let (0, Some(kind)) = (left, self.kind.get()) {
            self.kind.set(None);
            kind.lose_lane(worker);
        }
    }
}

crate::opaque_debug!(Lane<T>);
