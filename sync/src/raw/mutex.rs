//! The mutex's state machine.
//!
//! Normally an unlock frees the lock and wakes the first waiter, who then competes with newcomers.
//! They usually win, being on a processor already, and that *barging* is what makes the lock fast.
//! A waiter that loses after more than [`PATIENCE`] sets `STARVING`. From then on each unlock hands
//! the lock to the first waiter, until that is the last one or has waited less.
//!
//! | `LOCKED` | `WOKEN` | `STARVING` | |
//! |---|---|---|---|
//! | 0 | 0 | 0 | Free, and nobody is parked. |
//! | 0 | 1 | 0 | Free, and a waiter is on its way to it. |
//! | 1 | 0 | 0 | Held. The unlock wakes a waiter, if there is one. |
//! | 1 | 1 | 0 | Held. A waiter is on its way, so the unlock wakes nobody. |
//! | 1 | 0 | 1 | Held, or being handed over. It does not come free, so nobody can barge. |
//!
//! No wake-up is lost, because:
//!
//! - A waiter counts itself in only while `LOCKED` is set, and holds the queue's lock from then
//!   until it stands in line. So the unlock sees the count, and then finds the waiter.
//! - Whoever claims a waiter counts it out. One that gives up counts itself out, a little later, so
//!   the count may be too high but is never too low.
//! - `WOKEN` belongs to the one waiter that was woken. It clears the bit in the step that takes the
//!   lock or, while another holds it, in the step that counts it in again.

use super::spin_until;
#[cfg(all(test, gopark_loom))]
use crate::models::nanos;
#[cfg(not(all(test, gopark_loom)))]
use gopark_runtime::layer::nanos;
use gopark_runtime::layer::shim::AtomicU64;
use gopark_runtime::layer::{Deadline, Outcome, Reason, WaitQueue, in_simulation, yield_firmly};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const LOCKED: u64 = 1;
const WOKEN: u64 = 2;
const STARVING: u64 = 4;
/// One in the count of waiters.
const WAITER: u64 = 8;
const WAITERS: u64 = BARGE - WAITER;
/// One in the count of times that the lock was taken ahead of a woken waiter. It has the top six
/// bits, so every 64th barge overflows the word and takes the slow path.
const BARGE: u64 = 1 << 58;
const BARGES: u64 = !(BARGE - 1);

/// How many nanoseconds a waiter puts up with barging.
const PATIENCE: u64 = 1_000_000;

static LOCK: Reason = Reason::new("mutex");
static RELOCK: Reason = Reason::new("mutex").firm();

pub(crate) struct RawMutex {
    state: AtomicU64,
    /// When `WOKEN` was last set. Only a hint.
    woken_at: AtomicU64,
    queue: WaitQueue<(), Place>,
}

/// What a waiter carries.
struct Place {
    /// When it first parked.
    since: u64,
    /// Set by an unlock that made it the holder.
    handed_over: bool,
}

impl RawMutex {
    gopark_runtime::const_fn! {
        pub(crate) fn new() -> RawMutex {
            RawMutex {
                state: AtomicU64::new(0),
                woken_at: AtomicU64::new(0),
                queue: WaitQueue::new(()),
            }
        }
    }

    #[inline]
    pub(crate) fn is_held(&self) -> bool {
        self.state.load(Relaxed) & LOCKED != 0
    }

    /// Whether the word bears no trace of any holder or waiter.
    #[cfg(all(test, gopark_loom))]
    pub(crate) fn is_at_rest(&self) -> bool {
        self.state.load(Relaxed) & !BARGES == 0
    }

    #[inline]
    pub(crate) fn try_acquire(&self) -> bool {
        self.take(0)
    }

    /// Takes the lock, unless the deadline comes first. Unwinds, without it, on shutdown.
    #[inline]
    #[track_caller]
    pub(crate) fn acquire(&self, until: impl FnOnce() -> Deadline) -> bool {
        let state = self.state.load(Relaxed);
        let (taken, look) = state.overflowing_add(LOCKED + (state & WOKEN) * (BARGE / WOKEN));
        let free = state & LOCKED == 0 && !look;
        (free && self.state.compare_exchange(state, taken, Acquire, Relaxed).is_ok())
            || self.acquire_slowly(look, until())
    }

    /// Takes the lock, and does not unwind.
    #[inline]
    #[track_caller]
    pub(crate) fn acquire_firmly(&self) {
        if !self.try_acquire() {
            self.contend(&RELOCK, Deadline::NEVER);
        }
    }

    /// The caller holds the lock.
    #[inline]
    pub(crate) fn release(&self) {
        let state = self.state.load(Relaxed);
        if needs_waking(state)
            || self.state.compare_exchange(state, state - LOCKED, Release, Relaxed).is_err()
        {
            self.release_slowly();
        }
    }

    /// Takes the lock if it is free, and clears the bits `mine` in the same step.
    #[inline]
    fn take(&self, mine: u64) -> bool {
        let take = |state| (state & LOCKED == 0).then_some(state & !mine | LOCKED);
        self.state.fetch_update(Acquire, Relaxed, take).is_ok()
    }

    #[cold]
    #[track_caller]
    fn acquire_slowly(&self, look: bool, until: Deadline) -> bool {
        if look {
            self.give_way();
        }
        self.try_acquire() || (until != Deadline::PASSED && self.contend(&LOCK, until))
    }

    /// Nothing preempts a task, so the woken waiter may be queued behind the very task that keeps
    /// barging, and never get to find that it starves.
    fn give_way(&self) {
        self.state.fetch_and(!BARGES, Relaxed);
        // The virtual clock stands still while a task runs.
        if in_simulation() || nanos().saturating_sub(self.woken_at.load(Relaxed)) > PATIENCE {
            yield_firmly();
        }
    }

    #[cold]
    #[track_caller]
    fn contend(&self, reason: &'static Reason, until: Deadline) -> bool {
        let mut first_parked = None;
        loop {
            let woken = first_parked.is_some();
            let mine = if woken { WOKEN | BARGES } else { 0 };
            let open = || self.state.load(Relaxed) & STARVING == 0;
            if self.take(mine) || (open() && spin_until(|| self.take(mine))) {
                return true;
            }

            let now = nanos();
            let since = first_parked.unwrap_or(now);
            let starving = if now.saturating_sub(since) > PATIENCE { STARVING } else { 0 };
            let queue = self.queue.lock();
            let count_in_or_take = |state| match state & LOCKED {
                0 => state & !mine | LOCKED,
                _ => (state & !mine | starving) + WAITER,
            };
            if self.update(count_in_or_take) & LOCKED == 0 {
                return true;
            }

            let place = Place { since, handed_over: false };
            // SAFETY: the closure does nothing.
            let (outcome, place) =
                unsafe { queue.wait_with(0, woken, place, reason, until, || {}) };
            if !matches!(outcome, Outcome::Woken(_)) {
                self.state.fetch_sub(WAITER, Relaxed);
                return outcome.woken();
            }
            if place.handed_over {
                return true;
            }
            first_parked = Some(since);
        }
    }

    #[cold]
    fn release_slowly(&self) {
        let unlock = |state| (!needs_waking(state)).then(|| state - LOCKED);
        if self.state.fetch_update(Release, Relaxed, unlock).is_ok() {
            return;
        }

        let now = nanos();
        let mut queue = self.queue.lock();
        // With both locks held, no flag changes under us.
        let starving = self.state.load(Relaxed) & STARVING != 0;
        let mut first = queue.claim(0);
        match &mut first {
            None => self.state.fetch_and(!(LOCKED | STARVING), Release),
            Some(first) if starving => {
                let waited = first.with_value(|place| {
                    place.handed_over = true;
                    now.saturating_sub(place.since)
                });
                let relieved = waited <= PATIENCE || queue.waiting(0) == 0;
                self.state.fetch_sub(WAITER + if relieved { STARVING } else { 0 }, Relaxed)
            }
            Some(_) => {
                self.woken_at.store(now, Relaxed);
                self.state.fetch_sub(WAITER + LOCKED - WOKEN, Release)
            }
        };
        drop(queue);
    }

    /// Applies `change` to the word, and gives what it held before.
    fn update(&self, change: impl Fn(u64) -> u64) -> u64 {
        let (Ok(old) | Err(old)) = self.state.fetch_update(Acquire, Relaxed, |s| Some(change(s)));
        old
    }
}

/// Whether an unlock in this state has to look at the queue.
#[inline]
fn needs_waking(state: u64) -> bool {
    state & (WAITERS | STARVING) != 0 && state & WOKEN == 0
}
