//! All that the core knows of a simulation: its clock, and the hook for its scheduler.

use super::shared::Shared;
use super::worker::Worker;
use crate::task::coroutine::Pause;
use crate::util::clock;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread;

/// How many simulations there are in the process. While it is zero, one load is all that they cost.
static SIMULATIONS: AtomicUsize = AtomicUsize::new(0);

/// The scheduler of a simulation.
pub(crate) trait Driver: Send + Sync {
    /// Lets `drive` begin.
    fn begin(&self);
    /// Runs the whole simulation on the runtime's one worker.
    fn drive(&self, worker: &Worker);
    /// A panic has ended a task.
    fn note_panic(&self, runtime: &Shared, text: String);
}

pub(crate) struct SimHook {
    pub(crate) driver: Arc<dyn Driver>,
    /// The virtual time.
    pub(crate) clock: AtomicU64,
    /// Whether every sync point is to unwind its task, as the simulation is long over.
    pub(crate) force_unwind: AtomicBool,
    switches_skipped: AtomicU64,
}

impl SimHook {
    pub(crate) fn new(driver: Arc<dyn Driver>) -> SimHook {
        SIMULATIONS.fetch_add(1, Relaxed);
        SimHook {
            driver,
            clock: clock::real().into(),
            force_unwind: false.into(),
            switches_skipped: 0.into(),
        }
    }

    fn offer_switch(&self) -> bool {
        let skip =
            std::thread::panicking() && self.switches_skipped.fetch_add(1, Relaxed) % 1000 < 999;
        !skip && Worker::pause(Pause::Yield)
    }
}

impl Drop for SimHook {
    fn drop(&mut self) {
        SIMULATIONS.fetch_sub(1, Relaxed);
    }
}

#[inline]
fn with_simulation<R>(f: impl FnOnce(&SimHook) -> R) -> Option<R> {
    #[cold]
    fn look_up<R>(f: impl FnOnce(&SimHook) -> R) -> Option<R> {
        Worker::current_task()?.runtime().simulation.as_ref().map(f)
    }
    if SIMULATIONS.load(Relaxed) == 0 { None } else { look_up(f) }
}

/// Whether the caller is a task of a simulation.
#[inline]
pub fn in_simulation() -> bool {
    with_simulation(|_| ()).is_some()
}

#[inline]
pub(crate) fn virtual_time() -> Option<u64> {
    with_simulation(|simulation| simulation.clock.load(Relaxed))
}

/// In a simulation, lets the seed choose who goes on. Call it as a synchronising operation begins,
/// with no lock held and no wait armed.
///
/// It unwinds a task that goes on and on without parking after its simulation has ended.
#[inline]
pub fn sync_point() {
    with_simulation(|simulation| {
        if simulation.offer_switch()
            && simulation.force_unwind.load(Relaxed)
            && !thread::panicking()
        {
            crate::wait::unwind();
        }
    });
}

/// As [`sync_point`], but it never unwinds.
#[inline]
pub fn uninterruptible_sync_point() {
    with_simulation(SimHook::offer_switch);
}
