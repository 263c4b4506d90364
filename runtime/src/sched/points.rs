//! The points in a primitive's calls at which the scheduler may step in, though nothing waits.
//!
//! - A simulation switches tasks there, as its seed decides.
//! - The monitor may have asked for the turn to end: lane-mates wait, the task was aborted, or the
//!   runtime is closing.
//!
//! Both are rare, so a point is one load of [`ATTENTION`]. It is called with no lock held and no wait
//! armed.

use super::sim::with_simulation;
use super::worker::Worker;
use crate::task::coroutine::{Pause, pause};
use crate::wait::{interrupt, unwind};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// How many simulations and monitors in the process want the points to take a closer look.
static ATTENTION: crossbeam_utils::CachePadded<AtomicUsize> =
    crossbeam_utils::CachePadded::new(AtomicUsize::new(0));

/// While one lives, the points take a closer look.
pub(crate) struct Attention(());

impl Attention {
    pub(crate) fn new() -> Attention {
        ATTENTION.fetch_add(1, Relaxed);
        Attention(())
    }

    #[inline]
    pub(super) fn is_wanted() -> bool {
        ATTENTION.load(Relaxed) != 0
    }
}

impl Drop for Attention {
    fn drop(&mut self) {
        ATTENTION.fetch_sub(1, Relaxed);
    }
}

/// Begins a call that could wait. It may yield, or unwind as a wait may.
#[inline]
pub fn wait_point() {
    if Attention::is_wanted() {
        sync_point();
        end_turn_if_asked();
    }
}

/// Ends a call that does not wait, and passes on whether it `found` what it looked for. If not, the
/// caller may be polling in a loop, and this is like a [`wait_point`].
#[inline]
pub fn poll_point(found: bool) -> bool {
    if !found && Attention::is_wanted() {
        end_turn_if_asked();
    }
    found
}

/// As [`poll_point`], for a call that gives what it found.
#[inline]
pub fn polled<T>(found: Option<T>) -> Option<T> {
    poll_point(found.is_some());
    found
}

/// Begins a call that looks at shared state and never waits. Only a simulation switches here, and it
/// unwinds a task that goes on and on without parking after its simulation has ended.
#[inline]
pub fn sync_point() {
    with_simulation(|simulation| {
        pause(Pause::Yield);
        if simulation.force_unwind.load(Relaxed) {
            interrupt::unwind_if_interrupted();
        }
    });
}

/// As [`sync_point`], for a call that lets others go on. It never unwinds.
#[inline]
pub fn uninterruptible_sync_point() {
    with_simulation(|_| pause(Pause::Yield));
}

#[cold]
fn end_turn_if_asked() {
    let is_asked = |worker: &Worker| {
        worker.remote.turn_to_end.load(Relaxed) == worker.remote.counters.turns.get()
    };
    let Some(task) = Worker::current_task() else { return };
    let is_asked = Worker::with_current(is_asked) == Some(true);
    // A simulation has no monitor to ask.
    if is_asked || task.runtime().simulation.is_some() {
        interrupt::unwind_if_aborted(&task);
    }
    if !is_asked {
        return;
    }
    pause(Pause::Yield);
    if task.runtime().is_closing() && interrupt::may_shut_down(&task) {
        // The first time it may be about to deliver the result of a long computation.
        match task.times_unwound.load(Relaxed) {
            0 => task.times_unwound.store(1, Relaxed),
            _ => unwind(),
        }
    }
}
