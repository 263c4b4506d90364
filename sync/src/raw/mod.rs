//! The state machines of the two locks, without the data that they guard.
//!
//! Unlocking never waits, yields or unwinds, because [`Cond`](crate::Cond) does it with a wait
//! armed.

#![cfg_attr(gopark_loom, allow(unused, reason = "a loom build has no typed locks"))]

mod mutex;
mod rwlock;

pub(crate) use mutex::RawMutex;
pub(crate) use rwlock::RawRwLock;

use gopark_runtime::layer::{shim, spin_may_help};

/// Calls `done` a few times, far apart. Whether it came true.
///
/// The first look comes soon, for a holder that is about to leave, and costs less than parking would. If that
/// fails the lock is busy, and every look takes its cache line from the holder. So the others come
/// microseconds later, and only if no other task waits for our processor.
fn spin_until(mut done: impl FnMut() -> bool) -> bool {
    let mut look_after = |pause| {
        shim::spin(pause);
        done()
    };
    if cfg!(gopark_loom) {
        return false;
    }
    look_after(6) || spin_may_help() && (look_after(512) || look_after(256))
}
