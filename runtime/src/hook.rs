//! All that the core knows of a simulation: its clock, and the hook for its scheduler.

use crate::points::SlowPoints;
use crate::sched::Shared;
use crate::sched::Worker;
use crate::task::record::Site;
use gopark_lanes::util::clock;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// The scheduler of a simulation.
pub(crate) trait Driver: Send + Sync {
    /// Lets `drive` begin.
    fn begin(&self);
    /// Runs the whole simulation on the runtime's one worker.
    fn drive(&self, worker: &Worker);
    /// Whether it searches as `sim::check` does.
    fn is_strict(&self) -> bool;
    /// The calling task makes a call of gopark.
    fn note_call(&self, call: &'static str, site: Site);
    /// A panic has ended a task.
    fn note_panic(&self, runtime: &Shared, text: String);
}

pub(crate) struct SimHook {
    pub(crate) driver: Arc<dyn Driver>,
    /// The virtual time.
    pub(crate) clock: AtomicU64,
    /// Whether every sync point is to unwind its task, as the simulation is long over.
    pub(crate) force_unwind: AtomicBool,
    _attention: SlowPoints,
}

impl SimHook {
    pub(crate) fn new(driver: Arc<dyn Driver>) -> SimHook {
        let (clock, force_unwind) = (clock::real().into(), false.into());
        SimHook { driver, clock, force_unwind, _attention: SlowPoints::new() }
    }
}

#[inline]
pub(crate) fn with_simulation<R>(f: impl FnOnce(&SimHook) -> R) -> Option<R> {
    #[cold]
    fn look_up<R>(f: impl FnOnce(&SimHook) -> R) -> Option<R> {
        Worker::current_task()?.runtime().simulation.as_ref().map(f)
    }
    if SlowPoints::is_wanted() { look_up(f) } else { None }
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
