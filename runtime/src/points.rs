//! The points in a primitive's calls at which the scheduler may step in, though nothing waits.
//!
//! - A simulation switches tasks there, as its seed decides.
//! - The monitor may have asked for the turn to end: other tasks wait, the task was aborted, or the
//!   runtime is closing.
//!
//! Both are rare, so a point is one load of [`SLOW_POINTS`]. It is called with no lock held and no wait
//! armed.

use crate::hook::{note_poll, with_simulation};
use crate::sched::Worker;
use crate::task::coroutine::{Pause, pause};
use crate::task::record::Site;
use crate::wait::{interrupt, unwind};
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// How many simulations and monitors in the process want the points to take a closer look.
static SLOW_POINTS: crossbeam_utils::CachePadded<AtomicUsize> =
    crossbeam_utils::CachePadded::new(AtomicUsize::new(0));

/// While one lives, the points take a closer look.
pub(crate) struct SlowPoints(());

impl SlowPoints {
    pub(crate) fn new() -> SlowPoints {
        SLOW_POINTS.fetch_add(1, Relaxed);
        SlowPoints(())
    }

    #[inline]
    pub(crate) fn is_wanted() -> bool {
        SLOW_POINTS.load(Relaxed) != 0
    }
}

impl Drop for SlowPoints {
    fn drop(&mut self) {
        SLOW_POINTS.fetch_sub(1, Relaxed);
    }
}

/// Begins a `call` that could wait. It may yield, or unwind as a wait may.
#[inline]
#[track_caller]
pub fn wait_point(call: &'static str) {
    point_at(call, Location::caller(), true);
}

/// A [`wait_point`] if the call `may_wait`, else a [`sync_point`].
#[inline]
pub fn point_at(call: &'static str, site: Site, may_wait: bool) {
    #[cold]
    fn look_closer(call: &'static str, site: Site, may_wait: bool) {
        switch(call, site);
        if with_simulation(|simulation| simulation.force_unwind.load(Relaxed)) == Some(true) {
            interrupt::unwind_if_interrupted();
        }
        if may_wait {
            end_turn_if_asked();
        }
    }
    if SlowPoints::is_wanted() {
        look_closer(call, site, may_wait);
    }
}

/// As [`sync_point`], for a call on `subject`, which a simulation's steps then name.
#[track_caller]
pub fn point_on(call: &'static str, subject: &Arc<str>) {
    sync_point(call);
    with_simulation(|simulation| simulation.driver.note_subject(subject));
}

/// Ends a call that does not wait, and passes on whether it `found` what it looked for. If not, the
/// caller may be polling in a loop, and this is like a [`wait_point`].
#[inline]
pub fn poll_point(found: bool) -> bool {
    if !found && SlowPoints::is_wanted() {
        note_poll();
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

/// Begins a `call` that looks at shared state and never waits. Only a simulation switches here, and it
/// unwinds a task that goes on and on without parking after its simulation has ended.
#[inline]
#[track_caller]
pub fn sync_point(call: &'static str) {
    point_at(call, Location::caller(), false);
}

/// As [`sync_point`], for a call that lets others go on. It never unwinds.
#[inline]
#[track_caller]
pub fn uninterruptible_sync_point(call: &'static str) {
    uninterruptible_point_at(call, Location::caller());
}

#[inline]
pub(crate) fn uninterruptible_point_at(call: &'static str, site: Site) {
    if SlowPoints::is_wanted() {
        switch(call, site);
    }
}

/// Follows an unlock. Only the strict kind of simulation switches here.
#[inline]
pub fn unlock_point() {
    #[cold]
    fn look_closer() {
        with_simulation(|simulation| simulation.driver.is_strict() && pause(Pause::Yield));
    }
    if SlowPoints::is_wanted() {
        look_closer();
    }
}

#[cold]
fn switch(call: &'static str, site: Site) {
    with_simulation(|simulation| {
        pause(Pause::Yield);
        simulation.driver.note_call(call, site);
    });
}

#[cold]
fn end_turn_if_asked() {
    let is_asked =
        |worker: &Worker| worker.info.turn_to_end.load(Relaxed) == worker.info.counters.turns.get();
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
