//! Locks, and other ways to wait for shared state.
//!
//! Each parks a task where std's would block its thread. Each works from plain threads too, and
//! between runtimes. A guard may be held while its task parks, and a panic poisons no lock.
//!
//! | to | use | in Go |
//! |---|---|---|
//! | let one task at a time use a value | [`Mutex`] | `sync.Mutex` |
//! | let many read it, or one write | [`RwLock`] | `sync.RWMutex` |
//! | wait until a locked value has changed | [`Cond`] | `sync.Cond` |
//! | wait for a number of tasks | [`WaitGroup`], or a [`scope`](crate::scope) | `sync.WaitGroup` |
//! | limit how many do something at once | [`Semaphore`] | `semaphore.Weighted` |
//! | do or make something once | [`Once`], [`OnceLock`] | `sync.Once`, `sync.OnceValue` |
//!
//! ```
//! use gopark::sync::{Cond, Mutex};
//!
//! let (items, item_added) = (Mutex::new(Vec::new()), Cond::new());
//! gopark::scope(|s| {
//!     s.spawn(|| {
//!         let mut items = items.lock();
//!         item_added.wait_while(&mut items, |items| items.len() < 3);
//!         assert_eq!(*items, [0, 1, 2]);
//!     });
//!     for item in 0..3 {
//!         items.lock().push(item);
//!         item_added.signal();
//!     }
//! });
//! ```
//!
//! An [abort](crate::JoinHandle::abort) ends any wait here, and loses nothing: a lock, permit or signal
//! goes to the next waiter, or else the call returns it and the abort takes effect at the task's next wait.

pub use gopark_sync::{
    Cond, Guard, MappedMutexGuard, MappedRwLockReadGuard, MappedRwLockWriteGuard, Mutex,
    MutexGuard, Once, OnceLock, OnceState, OwnedPermit, Permit, RwLock, RwLockReadGuard,
    RwLockWriteGuard, Semaphore, WaitGroup, WaitTimeoutResult,
};
