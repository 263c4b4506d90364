//! Deterministic simulation: a runtime of one worker and one lane, whose next task a seed chooses,
//! on a virtual clock. The primitives are the real ones, and offer a switch at each [`sync_point`].

mod driver;
mod failure;

pub(crate) use driver::Simulation;
pub use failure::{Failure, FailureKind};

use crate::config::{Config, RuntimeBuilder, variable};
use crate::runtime::Runtime;
use crate::sched::worker::Worker;
use crate::task::scope::try_run_on;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

/// How many simulations there are in the process. While it is zero, one load is all that they cost.
static SIMULATIONS: AtomicUsize = AtomicUsize::new(0);

#[inline]
fn with_simulation<R>(f: impl FnOnce(&Simulation) -> R) -> Option<R> {
    #[cold]
    fn look_up<R>(f: impl FnOnce(&Simulation) -> R) -> Option<R> {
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
    with_simulation(Simulation::now)
}

/// In a simulation, lets the seed choose who goes on. Call it as a synchronising operation begins,
/// with no lock held and no wait armed.
///
/// It unwinds a task that goes on and on without parking after its simulation has ended.
#[inline]
pub fn sync_point() {
    with_simulation(|simulation| {
        if simulation.offer_switch() && simulation.is_out_of_patience() && !thread::panicking() {
            crate::wait::unwind();
        }
    });
}

/// As [`sync_point`], but it never unwinds.
#[inline]
pub fn firm_sync_point() {
    with_simulation(Simulation::offer_switch);
}

/// Runs simulations with other limits than [`run`] and [`explore`] have.
///
/// ```
/// use gopark::sim::{Builder, FailureKind};
///
/// let endless = || loop { gopark::yield_now() };
/// let failure = Builder::new().step_limit(1000).run::<_, ()>(0, endless).unwrap_err();
/// assert_eq!(failure.kind(), FailureKind::StepLimit);
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    step_limit: u64,
}

impl Default for Builder {
    fn default() -> Builder {
        Builder { step_limit: 5_000_000 }
    }
}

impl Builder {
    /// The default limits.
    pub fn new() -> Builder {
        Builder::default()
    }

    /// After how many switches between tasks a run is cut off. By default five million.
    pub fn step_limit(self, steps: u64) -> Builder {
        Builder { step_limit: steps }
    }

    /// As [`run`].
    #[track_caller]
    pub fn run<F, T>(&self, seed: u64, f: F) -> Result<T, Failure>
    where
        F: FnOnce() -> T + Send,
        T: Send,
    {
        let settings = RuntimeBuilder::default().procs(1).lanes(1).monitor(false);
        let config =
            || settings.resolve().map(|config| Config { dump_on_sigquit: false, ..config });
        let runtime = match Runtime::start(config, Some(Simulation::new(seed, self.step_limit))) {
            Ok(runtime) => runtime,
            Err(cause) => panic!("gopark: cannot start a simulation: {cause}"),
        };
        let simulation = runtime.shared().simulation.as_ref().expect("it was built with one");
        let result = try_run_on(runtime.shared(), || simulation.root(f), || simulation.begin());
        let verdict = simulation.verdict();
        if runtime.stats().live > 0 {
            runtime.shutdown_timeout(Duration::ZERO);
        }
        match (verdict, result) {
            (Some(failure), _) => Err(failure),
            (None, result) => {
                Ok(result.unwrap_or_else(|payload| std::panic::resume_unwind(payload)))
            }
        }
    }

    /// As [`explore`].
    #[track_caller]
    pub fn explore(&self, seeds: Range<u64>, f: impl Fn() + Send + Sync) -> Result<(), Failure> {
        match variable("GOPARK_SEED", "a number", |text| text.parse().ok()) {
            Ok(Some(seed)) => return self.run(seed, &f),
            Ok(None) => {}
            Err(cause) => panic!("gopark: {cause}"),
        }
        for seed in seeds {
            self.run(seed, &f)?;
        }
        Ok(())
    }
}

/// Runs `f`, and all that it spawns, on one thread, in an order drawn from `seed`.
///
/// The clock of `timer::now` stands still while any task can run, and then jumps to the next timer.
/// Once `f` has returned, the other tasks run until they block, and are then unwound.
///
/// Sockets and new runtimes are refused, and `blocking` calls its closure in place. Other threads
/// and runtimes, the real clock and std's `HashMap` order are beyond the seed: a run that waits for
/// another thread counts as a deadlock.
///
/// ```
/// use gopark::{sim, timer};
/// use std::time::Duration;
///
/// let day = Duration::from_secs(86_400);
/// let slept = sim::run(7, || {
///     let start = timer::now();
///     timer::sleep(day);
///     timer::now() - start
/// });
/// assert_eq!(slept.unwrap(), day);
/// ```
///
/// # Errors
///
/// If all tasks are blocked before `f` returns, any task panics, or the step limit is reached.
///
/// # Panics
///
/// Inside another simulation, or if an environment variable is bad.
#[track_caller]
pub fn run<F, T>(seed: u64, f: F) -> Result<T, Failure>
where
    F: FnOnce() -> T + Send,
    T: Send,
{
    Builder::new().run(seed, f)
}

/// Calls [`run`] with each seed in turn, or with `GOPARK_SEED` alone if that is set.
///
/// # Errors
///
/// The first failure. [`Failure`] has an example.
#[track_caller]
pub fn explore(seeds: Range<u64>, f: impl Fn() + Send + Sync) -> Result<(), Failure> {
    Builder::new().explore(seeds, f)
}
