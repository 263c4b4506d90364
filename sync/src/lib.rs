//! The locks of gopark. Depend on `gopark`, which has them as `gopark::sync`.

// Each primitive is an atomic word, which decides its fast paths, and a `WaitQueue` for
// those who must wait. No code here holds two queues' locks at once, and claims are dropped, which
// wakes their waiters, only after the queue is unlocked. Calls that only let others go on
// (`signal`, `done`, `add_permits`, unlocks) are never where an abort or shutdown unwinds a task.

mod cond;
mod once;
mod once_lock;
mod permit;
mod raw;
mod semaphore;
mod wait_group;

pub use cond::{Cond, Guard, WaitTimeoutResult};
pub use once::{Once, OnceState};
pub use once_lock::OnceLock;
pub use permit::{OwnedPermit, Permit};
pub use semaphore::Semaphore;
pub use wait_group::WaitGroup;

// lock_api needs a constant for an unlocked lock, which loom's atomics cannot give. So the models
// check the raw locks, and a loom build has no typed ones.
#[cfg(not(gopark_loom))]
mod guard;
#[cfg(all(test, gopark_loom))]
mod models;
#[cfg(not(gopark_loom))]
mod mutex;
#[cfg(not(gopark_loom))]
mod rwlock;

#[cfg(not(gopark_loom))]
pub use {
    mutex::{MappedMutexGuard, Mutex, MutexGuard},
    rwlock::{
        MappedRwLockReadGuard, MappedRwLockWriteGuard, RwLock, RwLockReadGuard, RwLockWriteGuard,
    },
};
