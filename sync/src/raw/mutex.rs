//! The mutex's state machine.
//!
//! Normally an unlock frees the lock and wakes the first waiter, who then competes with newcomers.
//! They usually win, being on a processor already, and that *barging* is what makes the lock fast.
//! A waiter that loses after more than [`STARVES_AFTER`] sets `STARVING`. From then on each unlock hands
//! the lock to the first waiter, until that is the last one, has waited less, or is the last of
//! [`MOST_HANDOVERS`].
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
//!
//! Each fast path is one compare-and-swap, also while others are parked. It takes the word that it
//! expects from `guess`, because loading the word itself, just after the last compare-and-swap wrote
//! it, stalls the processor: that made a lock and unlock half as slow again.

use super::spin_until;
#[cfg(all(test, gopark_loom))]
use crate::models::nanos;
#[cfg(not(all(test, gopark_loom)))]
use gopark_runtime::layer::nanos;
use gopark_runtime::layer::{
    Deadline, Holders, Outcome, Reason, Terms, WaitQueue, in_simulation, shim,
    yield_uninterruptibly,
};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

const LOCKED: u32 = 1;
const WOKEN: u32 = 2;
const STARVING: u32 = 4;
/// One in the count of waiters, which has the rest of the word.
const WAITER: u32 = 8;

/// How often the lock is taken ahead of a woken waiter for each look at the clock. A look costs as much
/// as a few locks, so this keeps it under a tenth of their time.
const BARGES_PER_LOOK: u32 = 64;
/// How many nanoseconds a waiter puts up with barging. It is Go's threshold: far above a switch, so that
/// the slow hand-over stays rare, and too short for a person to notice.
const STARVES_AFTER: u64 = 1_000_000;
/// While the lock is handed to a task that is not running, all who come must park, and they too will have
/// waited long by their turn: a *convoy*, which feeds itself. So only a few in a row are handed the lock.
/// Nobody starves by that, since each later waiter is handed it once it has lost at the front of the line.
const MOST_HANDOVERS: u32 = 4;

static LOCK: Reason = Reason::new("mutex").lock();
static RELOCK: Reason = Reason::new("mutex").lock().uninterruptible();

pub(crate) struct RawMutex {
    state: shim::AtomicU32,
    holder: Holders,
    // The next three are hints, which anybody may overwrite. A stale one only costs time.
    /// The word as an unlock last left it: never `LOCKED`, and never one that [`needs_waking`].
    guess: AtomicU32,
    /// Counts the times that the lock was taken ahead of a woken waiter.
    barges: AtomicU32,
    /// When `WOKEN` was last set.
    woken_at: AtomicU64,
    /// Its state is how often the lock has been handed over since `STARVING` was set.
    queue: WaitQueue<u32, Place>,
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
                state: shim::AtomicU32::new(0),
                holder: Holders::none(),
                guess: AtomicU32::new(0),
                barges: AtomicU32::new(0),
                woken_at: AtomicU64::new(0),
                queue: WaitQueue::new(0),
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
        self.state.load(Relaxed) == 0
    }

    #[inline]
    #[track_caller]
    pub(crate) fn try_acquire(&self) -> bool {
        self.note(self.take(0))
    }

    /// Passes on whether the caller has `taken` the lock.
    #[inline]
    #[track_caller]
    fn note(&self, taken: bool) -> bool {
        if taken {
            self.holder.set_owner();
        }
        taken
    }

    /// Takes the lock, unless the deadline comes first. Unwinds, without it, if it is interrupted.
    #[inline]
    #[track_caller]
    pub(crate) fn acquire(&self, until: impl FnOnce() -> Deadline) -> bool {
        let free = self.guess.load(Relaxed);
        if free & WOKEN != 0 {
            self.count_barge();
        }
        let taken = self.state.compare_exchange(free, free | LOCKED, Acquire, Relaxed).is_ok();
        self.note(taken || self.acquire_slowly(until()))
    }

    /// Takes the lock, and does not unwind.
    #[inline]
    #[track_caller]
    pub(crate) fn acquire_uninterruptibly(&self) {
        self.note(self.take(0) || self.contend(&RELOCK, Deadline::NEVER));
    }

    /// The caller holds the lock.
    #[inline]
    pub(crate) fn release(&self) {
        self.holder.clear();
        let free = self.guess.load(Relaxed);
        if self.state.compare_exchange(free | LOCKED, free, Release, Relaxed).is_err() {
            self.release_slowly();
        }
    }

    /// Takes the lock if it is free, and clears the bits `mine` in the same step.
    #[inline]
    fn take(&self, mine: u32) -> bool {
        let take = |state| (state & LOCKED == 0).then_some(state & !mine | LOCKED);
        self.state.fetch_update(Acquire, Relaxed, take).is_ok()
    }

    #[cold]
    #[track_caller]
    fn acquire_slowly(&self, until: Deadline) -> bool {
        self.take(0) || (until != Deadline::PASSED && self.contend(&LOCK, until))
    }

    #[inline]
    fn count_barge(&self) {
        let barges = self.barges.load(Relaxed).wrapping_add(1);
        self.barges.store(barges, Relaxed);
        if barges % BARGES_PER_LOOK == 0 {
            self.give_way();
        }
    }

    /// Nothing preempts a task, so the woken waiter may be queued behind the very task that keeps
    /// barging, and never get to find that it starves.
    #[cold]
    fn give_way(&self) {
        // The virtual clock stands still while a task runs.
        if in_simulation() || nanos().saturating_sub(self.woken_at.load(Relaxed)) > STARVES_AFTER {
            yield_uninterruptibly();
        }
    }

    #[cold]
    #[track_caller]
    fn contend(&self, reason: &'static Reason, until: Deadline) -> bool {
        let mut first_parked = None;
        loop {
            let woken = first_parked.is_some();
            let mine = if woken { WOKEN } else { 0 };
            if (woken && self.take(mine)) || self.spin_to_take(mine) {
                return true;
            }

            let now = nanos();
            let since = first_parked.unwrap_or(now);
            let starving = if now.saturating_sub(since) > STARVES_AFTER { STARVING } else { 0 };
            let queue = self.queue.lock();
            let count_in_or_take = |state| match state & LOCKED {
                0 => state & !mine | LOCKED,
                _ => (state & !mine | starving) + WAITER,
            };
            if self.update(count_in_or_take) & LOCKED == 0 {
                return true;
            }

            let place = Place { since, handed_over: false };
            let terms = Terms { at_front: woken, ..Terms::new(reason, until) };
            let (outcome, place) = self.holder.wait(false, queue, 0, place, terms);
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

    fn spin_to_take(&self, mine: u32) -> bool {
        self.state.load(Relaxed) & STARVING == 0 && spin_until(|| self.take(mine))
    }

    #[cold]
    fn release_slowly(&self) {
        let unlock = |state| (!needs_waking(state)).then(|| state - LOCKED);
        let left = match self.state.fetch_update(Release, Relaxed, unlock) {
            Ok(old) => old - LOCKED,
            Err(_) => self.release_to_waiter(),
        };
        if left & LOCKED == 0 && !needs_waking(left) {
            self.guess.store(left, Relaxed);
        }
    }

    /// Wakes the first waiter, or hands it the lock. Gives the word as it left it.
    fn release_to_waiter(&self) -> u32 {
        let now = nanos();
        let mut queue = self.queue.lock();
        // With both locks held, no flag changes under us.
        let starving = self.state.load(Relaxed) & STARVING;
        let mut first = queue.claim(0);
        let less = match &mut first {
            None => LOCKED + starving,
            Some(first) if starving != 0 => {
                let waited = first.with_value(|place| {
                    place.handed_over = true;
                    now.saturating_sub(place.since)
                });
                *queue += 1;
                let relieved =
                    waited <= STARVES_AFTER || queue.waiting(0) == 0 || *queue >= MOST_HANDOVERS;
                WAITER + if relieved { STARVING } else { 0 }
            }
            Some(_) => {
                self.woken_at.store(now, Relaxed);
                WAITER + LOCKED - WOKEN
            }
        };
        let left = self.state.fetch_sub(less, Release) - less;
        if left & STARVING == 0 {
            *queue = 0;
        }
        drop(queue);
        left
    }

    /// Applies `change` to the word, and gives what it held before.
    fn update(&self, change: impl Fn(u32) -> u32) -> u32 {
        let (Ok(old) | Err(old)) = self.state.fetch_update(Acquire, Relaxed, |s| Some(change(s)));
        old
    }
}

/// Whether an unlock in this state has to look at the queue.
#[inline]
fn needs_waking(state: u32) -> bool {
    (state >= WAITER || state & STARVING != 0) && state & WOKEN == 0
}
