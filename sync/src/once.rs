//! One-time initialisation.
//!
//! The phase changes only under the queue's lock, and the end of every run wakes all who wait, to
//! look at it again. `COMPLETE` is final, so the fast path may read that without the lock.

use gopark_runtime::layer::shim::AtomicU32;
use gopark_runtime::layer::{
    Deadline, Reason, Terms, WaitQueue, note_held, poll_point, sync_point, waiting_for_holder,
};
use std::fmt;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

const NEW: u32 = 0;
const RUNNING: u32 = 1;
const POISONED: u32 = 2;
const COMPLETE: u32 = 3;

const POISON_MESSAGE: &str = "this Once is poisoned: an earlier closure did not return";

static WAIT: Reason = Reason::new("once");

/// Runs one closure, once, however many call it. It is Go's `sync.Once`.
///
/// It is used as [`std::sync::Once`] is, but the closure may park, and tasks that wait for it park too.
///
/// A closure that panics, or that an abort or shutdown unwinds, poisons the `Once`. So one request that
/// times out in there makes all later ones panic. Where that can happen, put the closure's work in
/// [`task::shield`](gopark_runtime::shield), or use [`OnceLock`](crate::OnceLock), which lets the next
/// caller try again. A closure that calls the same `Once` again waits for ever.
///
/// ```
/// static SETUP: gopark::sync::Once = gopark::sync::Once::new();
///
/// let mut runs = 0;
/// SETUP.call_once(|| runs += 1);
/// SETUP.call_once(|| runs += 1);
/// assert_eq!(runs, 1);
/// ```
pub struct Once {
    phase: AtomicU32,
    queue: WaitQueue<()>,
}

impl Once {
    gopark_runtime::const_fn! {
        /// A `Once` that has not run.
        #[inline]
        pub fn new() -> Once {
            Once { phase: AtomicU32::new(NEW), queue: WaitQueue::new(()) }
        }
    }

    /// A `Once` that has run.
    pub(crate) fn completed() -> Once {
        Once { phase: AtomicU32::new(COMPLETE), queue: WaitQueue::new(()) }
    }

    /// Runs `f` if this is the first call. In any case a closure has finished when this returns.
    ///
    /// # Panics
    ///
    /// If the `Once` is poisoned, or becomes so during the wait.
    #[doc(alias = "Do")]
    #[inline]
    #[track_caller]
    pub fn call_once(&self, f: impl FnOnce()) {
        if self.is_completed() {
            return;
        }
        if let Some(run) = self.begin() {
            assert!(!run.state.poisoned, "{POISON_MESSAGE}");
            f();
            run.complete();
        }
    }

    /// As [`call_once`](Self::call_once), but runs `f` on a poisoned `Once` too, which cures it if
    /// `f` returns.
    #[inline]
    #[track_caller]
    pub fn call_once_force(&self, f: impl FnOnce(&OnceState)) {
        if self.is_completed() {
            return;
        }
        if let Some(run) = self.begin() {
            f(&run.state);
            run.complete();
        }
    }

    /// Whether a closure has run and returned.
    #[inline]
    #[track_caller]
    pub fn is_completed(&self) -> bool {
        sync_point("is_completed");
        poll_point(self.phase.load(Acquire) == COMPLETE)
    }

    /// Waits until a closure has run and returned.
    ///
    /// # Panics
    ///
    /// If the `Once` is poisoned, or becomes so during the wait.
    #[track_caller]
    pub fn wait(&self) {
        self.wait_until(false, Deadline::NEVER);
    }

    /// As [`wait`](Self::wait), but goes on waiting if the `Once` is poisoned.
    #[track_caller]
    pub fn wait_force(&self) {
        self.wait_until(true, Deadline::NEVER);
    }

    /// As [`wait`](Self::wait), for at most `timeout`. False if the time ran out.
    #[must_use = "the closure may not have run"]
    #[track_caller]
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        self.wait_until(false, Deadline::after(timeout))
    }

    #[track_caller]
    pub(crate) fn wait_until(&self, ignore_poison: bool, until: Deadline) -> bool {
        while !self.is_completed() {
            let queue = self.queue.lock();
            match self.phase.load(Relaxed) {
                COMPLETE => break,
                POISONED if !ignore_poison => {
                    drop(queue);
                    panic!("{POISON_MESSAGE}");
                }
                _ if queue.wait(0, (), &WAIT, until).0.woken() => {}
                _ => return false,
            }
        }
        true
    }

    /// Waits until nobody runs, and gives the right to run unless that is needless by then.
    #[cold]
    #[track_caller]
    fn begin(&self) -> Option<Run<'_>> {
        loop {
            let queue = self.queue.lock();
            match self.phase.load(Relaxed) {
                COMPLETE => return None,
                RUNNING => {
                    let terms = Terms::new(&WAIT, Deadline::NEVER);
                    waiting_for_holder(self, terms.until, || queue.wait_on(0, (), terms).0).woken()
                }
                phase => {
                    self.phase.store(RUNNING, Relaxed);
                    note_held(self, 1);
                    let state = OnceState { poisoned: phase == POISONED };
                    return Some(Run { once: self, state, ends_as: POISONED });
                }
            };
        }
    }
}

/// The right to run the closure. Dropping it ends the run.
struct Run<'a> {
    once: &'a Once,
    state: OnceState,
    ends_as: u32,
}

impl Run<'_> {
    fn complete(mut self) {
        self.ends_as = COMPLETE;
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        note_held(self.once, -1);
        let queue = self.once.queue.lock();
        self.once.phase.store(self.ends_as, Release);
        queue.wake_all(0);
    }
}

impl Default for Once {
    fn default() -> Once {
        Once::new()
    }
}

impl fmt::Debug for Once {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Once").field("completed", &(self.phase.load(Relaxed) == COMPLETE)).finish()
    }
}

/// What [`Once::call_once_force`] tells its closure.
///
/// ```
/// let once = gopark::sync::Once::new();
/// std::panic::catch_unwind(|| once.call_once(|| panic!("no luck"))).unwrap_err();
/// once.call_once_force(|state| assert!(state.is_poisoned()));
/// assert!(once.is_completed());
/// ```
#[derive(Debug)]
pub struct OnceState {
    poisoned: bool,
}

impl OnceState {
    /// Whether an earlier closure failed to return.
    #[inline]
    pub fn is_poisoned(&self) -> bool {
        self.poisoned
    }
}
