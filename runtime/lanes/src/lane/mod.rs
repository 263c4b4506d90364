//! Lanes: thread-local storage that travels with a task.
//!
//! Compiled code assumes that a running function stays on its thread, and an `Rc` out of a
//! thread-local may lie on any stack. So a task is bound for life to a *lane*, the storage of a
//! thread that does nothing else ([`thread`]), and whichever worker runs the task points its thread pointer
//! there. Where that cannot be done the thread does run, and the worker moves to it ([`switch`]).
//!
//! - At most one worker holds a lane, and acquiring it orders memory ([`hold`]).
//! - A worker releases a lane only after its thread pointer has left it ([`switch`]).
//! - A lane never ends while a task is bound to it ([`pool`]).
//! - Tasks share a lane only when there are many of their [`kind`].
//!
//! `T` is whatever waits for a lane. The scheduler makes it a task.

pub mod choice;
pub mod hold;
pub mod kind;
pub mod pool;
pub mod switch;
pub mod thread;

use crate::sys::idle_thread::Storage;
use crate::util::lock::Lock;
use crate::util::runtime_ref::{RuntimeRef, RuntimeRefCell};
use hold::{Chained, LaneHold};
use kind::Kind;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::*};
use thread::{LaneStack, LaneThread};

pub type LaneRef<T> = RuntimeRef<Lane<T>>;

/// Only the holder writes a field, or whoever has taken a lane that has ended off its pool's list.
/// The record outlives its thread, and is given a later one.
#[repr(C, align(128))]
pub struct Lane<T> {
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
    pub private: bool,
    /// How often the backlog was emptied. The monitor tells a stuck lane by it.
    pub backlogs_served: AtomicU64,
    pub stack: LaneStack,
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
            stack: LaneStack::default(),
            thread: Lock::new(None),
        }
    }

    fn install(&self, mut thread: LaneThread) {
        let storage = thread.storage();
        self.stack.borrow_from(&mut thread);
        *self.thread.lock() = Some(thread);
        self.worker_tls.store(storage.worker_tls, Relaxed);
        self.address.store(storage.address, Release);
    }

    fn take_thread(&self) -> Option<LaneThread> {
        self.address.store(0, Relaxed);
        let mut thread = self.thread.lock().take()?;
        self.stack.give_back_to(&mut thread);
        Some(thread)
    }

    fn has_thread(&self) -> bool {
        self.address.load(Acquire) != 0
    }

    #[inline]
    fn storage(&self) -> Storage {
        let address = self.address.load(Relaxed);
        Storage { address, worker_tls: self.worker_tls.load(Relaxed) }
    }

    #[inline]
    pub fn tasks(&self) -> usize {
        self.tasks.load(Relaxed)
    }

    /// A task starts here.
    #[inline]
    pub fn bind(&self) {
        self.tasks.store(self.tasks() + 1, Relaxed);
    }

    /// The task that ran last has ended.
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
