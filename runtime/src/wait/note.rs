//! How a plain thread sleeps.

#![allow(unsafe_code)]

#[cfg(not(gopark_loom))]
pub(crate) use real::Note;

#[cfg(not(gopark_loom))]
mod real {
    use crate::debug::probes::blocked::BlockedThread;
    use crate::time::Deadline;
    use gopark_lanes::util::thread_parker::ThreadParker;
    use gopark_lanes::util::threads;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    /// A partner on another core often answers sooner than a futex could put us to sleep, which takes about
    /// as long as this many rounds.
    const SPINS: usize = 100;

    /// Wakes a thread once. It lives on that thread's stack, and is gone as soon as it is rung.
    pub(crate) struct Note {
        parker: ThreadParker,
        /// Set by the ringer, and by the sleeper as it has itself counted as blocked. Whoever comes second
        /// finds it set: the ringer then takes the count back, and the sleeper does not count.
        met: AtomicBool,
    }

    impl Note {
        #[inline]
        pub(crate) fn new() -> Note {
            Note { parker: ThreadParker::new(), met: AtomicBool::new(false) }
        }

        /// # Safety
        ///
        /// `note` stays valid until it is rung, and nobody else rings it.
        pub(crate) unsafe fn ring(note: *const Note) {
            // SAFETY: the caller's contract. It is rung by the last step.
            unsafe {
                // The thread must stop counting as blocked before it can run again.
                if (*note).met.swap(true, Relaxed) {
                    threads::amend_census(|census| census.blocked -= 1);
                }
                ThreadParker::unpark_raw(&raw const (*note).parker);
            }
        }

        /// Whether the note was rung by `deadline`.
        pub(crate) fn sleep_until(&self, deadline: Deadline) -> bool {
            for _ in 0..SPINS {
                if self.parker.is_notified() {
                    return true;
                }
                std::hint::spin_loop();
            }
            while !self.parker.is_notified() {
                if deadline.has_passed() {
                    return false;
                }
                self.parker.wait(deadline.remaining());
            }
            true
        }

        /// Sleeps until rung, and tells the deadlock detector if that takes long.
        pub(crate) fn sleep_watched(&self, mut blocked: BlockedThread) {
            while !self.sleep_until(blocked.next_look()) {
                blocked.look(|| !self.parker.is_notified(), || !self.met.swap(true, Relaxed));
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
