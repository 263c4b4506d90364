//! All that the core knows of a simulation: its clock, and the hook for its scheduler.

use crate::points::SlowPoints;
use crate::sched::Shared;
use crate::sched::Worker;
use crate::task::record::{Site, TaskRef};
use crate::time::Deadline;
use gopark_lanes::util::clock;
use std::any::Any;
use std::fmt::Display;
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
    /// The call that was noted last is on `subject`.
    fn note_subject(&self, subject: &Arc<str>);
    /// The network has done `what`.
    fn note_network(&self, what: String);
    /// The calling task has looked at the clock, or has polled in vain.
    fn note_poll(&self, runtime: &Shared);
    /// The calling task has taken holds on the lock at that address, or given them up.
    fn note_held(&self, lock: usize, change: isize);
    /// `task` begins to wait for that lock, or is done waiting.
    fn note_waiter(&self, lock: usize, task: TaskRef, waits: bool);
    /// A panic has ended a task.
    fn note_panic(&self, runtime: &Shared, text: String);
    /// The network of this seed. The first to ask has it made.
    fn network(&self, make: fn() -> NetworkRefs) -> Arc<dyn Any + Send + Sync>;
}

/// The sockets of one seed, as its scheduler sees them. It displays them for the report of a failure.
pub trait Network: Any + Display + Send + Sync {
    /// Has some of what is in flight arrive, and says what. `None` if nothing is in flight.
    /// `random` gives the seed's choice below a bound.
    fn deliver(&self, random: &dyn Fn(usize) -> usize) -> Option<String>;
}

/// One network, twice: Rust 1.85 cannot turn the first into the second.
pub(crate) type NetworkRefs = (Arc<dyn Network>, Arc<dyn Any + Send + Sync>);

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

/// The network of the caller's simulation, which each seed has afresh. `None` outside a simulation.
pub fn simulated_network<N: Network + Default>() -> Option<Arc<N>> {
    let make = || -> NetworkRefs {
        let network = Arc::new(N::default());
        (network.clone(), network)
    };
    let network = with_simulation(|simulation| simulation.driver.network(make))?;
    Some(network.downcast().expect("there is one type of network"))
}

/// Lists `what` the network has done among the steps of the caller's simulation.
pub fn note_network(what: String) {
    with_simulation(|simulation| simulation.driver.note_network(what));
}

/// Tells the caller's simulation that it may be waiting for time to pass.
#[inline]
pub(crate) fn note_poll() {
    with_simulation(|simulation| {
        let task = Worker::current_task().expect("only a task is in a simulation");
        simulation.driver.note_poll(task.runtime());
    });
}

/// Tells the caller's simulation that it has taken holds on `lock`, or if negative given them up.
#[inline]
pub fn note_held<T>(lock: &T, change: isize) {
    let lock = std::ptr::from_ref(lock).addr();
    with_simulation(move |simulation| simulation.driver.note_held(lock, change));
}

/// Calls `wait`, which waits until somebody lets go of `lock`. If no task of the caller's simulation
/// [holds](note_held) it, the simulation waits for the world outside.
#[inline]
pub fn waiting_for_holder<T, R>(lock: &T, until: Deadline, wait: impl FnOnce() -> R) -> R {
    let lock = std::ptr::from_ref(lock).addr();
    let note = |waits| {
        with_simulation(|simulation| {
            if until == Deadline::NEVER {
                let task = Worker::current_task().expect("only a task is in a simulation");
                simulation.driver.note_waiter(lock, task, waits);
            } else {
                // It ends by itself. To those behind it, it is as a holder: it may have been handed the
                // lock, and not have run since.
                simulation.driver.note_held(lock, if waits { 1 } else { -1 });
            }
        });
    };
    note(true);
    let outcome = wait();
    note(false);
    outcome
}
