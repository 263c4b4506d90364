//! The lock that keeps the parts of one long write together.
//!
//! It is no ordinary mutex, because a wait for it must end as a wait for room does: at the deadline,
//! after the timeout, or on a close. Without contention it costs two compare-and-swaps. With it, the
//! lock is handed to the first in line: a writer in a loop would otherwise take it back every time,
//! before the one whom it woke could run.

use super::readiness::{Direction, Polled, Readiness, Request, WRITERS};
use gopark_runtime::layer::Deadline;
use std::io;
use std::sync::atomic::Ordering::*;

pub(super) const FREE: u32 = 0;
const HELD: u32 = 1;
/// Held, and somebody may be in line. It is set and left only under the queue's lock.
const CONTENDED: u32 = 2;

/// Holds a descriptor's write lock.
pub(crate) struct WriteLock<'a>(&'a Readiness);

impl<'a, P: Polled> Request<'a, P> {
    /// Takes the write lock. The wait counts towards this request's timeout.
    #[inline]
    #[track_caller]
    pub(crate) fn lock_writes(&mut self) -> io::Result<WriteLock<'a>> {
        let readiness = self.polled.readiness();
        if readiness.write_lock.compare_exchange(FREE, HELD, Acquire, Relaxed).is_err() {
            self.wait_for_write_lock()?;
        }
        Ok(WriteLock(readiness))
    }

    #[cold]
    #[track_caller]
    fn wait_for_write_lock(&mut self) -> io::Result<()> {
        let readiness = self.polled.readiness();
        readiness.may_wait()?;
        loop {
            readiness.check(Direction::Write)?;
            let queue = readiness.lock()?;
            if readiness.write_lock.swap(CONTENDED, Acquire) == FREE
                || self.park(queue, WRITERS, Deadline::NEVER)?
            {
                return Ok(());
            }
        }
    }
}

#[cfg(feature = "tokio-io")]
impl Readiness {
    /// Takes the write lock, or gives `WouldBlock`. Then an edge comes once it is free.
    #[inline]
    pub(super) fn try_lock_writes(&self) -> io::Result<WriteLock<'_>> {
        if self.write_lock.compare_exchange(FREE, HELD, Acquire, Relaxed).is_err() {
            let _queue = self.lock()?;
            if self.write_lock.swap(CONTENDED, Acquire) != FREE {
                return Err(io::ErrorKind::WouldBlock.into());
            }
        }
        Ok(WriteLock(self))
    }
}

impl WriteLock<'_> {
    #[cold]
    fn hand_over(&self) {
        let Ok(mut queue) = self.0.lock() else { return };
        if let Some(mut next) = queue.claim(WRITERS) {
            next.with_value(|has_lock| *has_lock = true);
            drop(queue);
        } else {
            self.0.write_lock.swap(FREE, Release);
            drop(queue);
            // A future does not stand in line: it waits for an edge.
            self.0.raise(Direction::Write);
        }
    }
}

impl Drop for WriteLock<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.0.write_lock.compare_exchange(HELD, FREE, Release, Relaxed).is_err() {
            self.hand_over();
        }
    }
}
