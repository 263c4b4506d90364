//! How a plain thread sleeps.

#![allow(unsafe_code)]

use gopark_lanes::sys::futex;
use std::sync::atomic::{AtomicU32, Ordering::*};

const QUIET: u32 = 0;
const SLEEPING: u32 = 1;
const RUNG: u32 = 2;

#[cfg(not(gopark_loom))]
pub(crate) use real::Note;

#[cfg(not(gopark_loom))]
mod real {
    use super::*;
    use crate::debug::probes::blocked::BlockedThread;
    use crate::time::Deadline;
    use gopark_lanes::util::threads;

    /// Asleep, and counted as blocked by the deadlock detector.
    const COUNTED: u32 = 3;

    /// Wakes a thread once. It lives on that thread's stack, and is gone as soon as it is rung.
    pub(crate) struct Note(AtomicU32);

    impl Note {
        #[inline]
        pub(crate) fn new() -> Note {
            Note(AtomicU32::new(QUIET))
        }

        /// # Safety
        ///
        /// `note` stays valid until it is rung, and nobody else rings it.
        pub(crate) unsafe fn ring(note: *const Note) {
            // SAFETY: the caller's contract. Once it holds RUNG, only its address is used.
            let word = unsafe { &raw const (*note).0 };
            let ring = |state| (state != COUNTED).then_some(RUNG);
            // SAFETY: as above.
            match unsafe { (*word).fetch_update(Release, Relaxed, ring) } {
                Ok(QUIET) => return,
                Ok(_) => {}
                Err(_) => {
                    // The thread must stop counting as blocked before it can run again.
                    threads::amend_census(|census| census.blocked -= 1);
                    // SAFETY: as above.
                    unsafe { (*word).store(RUNG, Release) };
                }
            }
            futex::wake(word);
        }

        /// Whether the note was rung by `deadline`.
        pub(crate) fn sleep_until(&self, deadline: Deadline) -> bool {
            // A partner on another core often answers sooner than a futex could put us to sleep, which
            // takes about as long as these rounds.
            for _ in 0..100 {
                if self.0.load(Acquire) == RUNG {
                    return true;
                }
                std::hint::spin_loop();
            }
            let _ = self.0.compare_exchange(QUIET, SLEEPING, Relaxed, Relaxed);
            loop {
                match self.0.load(Acquire) {
                    RUNG => return true,
                    _ if deadline.has_passed() => return false,
                    state => futex::wait(&self.0, state, deadline.remaining()),
                }
            }
        }

        /// Sleeps until rung, and tells the deadlock detector if that takes long.
        pub(crate) fn sleep_watched(&self, mut blocked: BlockedThread) {
            while !self.sleep_until(blocked.next_look()) {
                blocked.look(
                    || self.0.load(Relaxed) != RUNG,
                    || self.0.compare_exchange(SLEEPING, COUNTED, Relaxed, Relaxed).is_ok(),
                );
            }
        }
    }
}

/// loom has no clock: a timed sleep ends at once, so its timeout races everything else.
#[cfg(gopark_loom)]
pub(crate) struct Note(std::sync::Arc<(loom::sync::Mutex<bool>, loom::sync::Condvar)>);

#[cfg(gopark_loom)]
impl Note {
    pub(crate) fn new() -> Note {
        Note(Default::default())
    }

    pub(crate) unsafe fn ring(note: *const Note) {
        // SAFETY: as for the real one.
        let shared = unsafe { (*note).0.clone() };
        *shared.0.lock().unwrap() = true;
        shared.1.notify_one();
    }

    pub(crate) fn sleep_until(&self, deadline: crate::time::Deadline) -> bool {
        let mut rung = self.0.0.lock().unwrap();
        while !*rung && deadline == crate::time::Deadline::NEVER {
            rung = self.0.1.wait(rung).unwrap();
        }
        *rung
    }

    pub(crate) fn sleep_watched(&self, _: crate::debug::probes::blocked::BlockedThread) {
        self.sleep_until(crate::time::Deadline::NEVER);
    }
}
