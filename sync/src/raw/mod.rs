//! The state machines of the two locks, without the data that they guard.
//!
//! Unlocking never waits, yields or unwinds, because [`Cond`](crate::Cond) does it with a wait
//! armed.

#![cfg_attr(gopark_loom, allow(dead_code, reason = "a loom build has no typed locks"))]

mod mutex;
mod rwlock;

pub(crate) use mutex::RawMutex;
pub(crate) use rwlock::RawRwLock;

use gopark_runtime::layer::shim;

/// Calls `done` a few times, far apart. Whether it came true.
///
/// The first look comes soon, for a holder that is about to leave. If that fails the lock is busy, and
/// every look takes its cache line from the holder, so the others come microseconds later.
fn spin_until(mut done: impl FnMut() -> bool) -> bool {
    [16, 512, 256].into_iter().any(|pause| {
        shim::spin(pause);
        done()
    })
}
