//! The calls that run a simulation.

use super::runtime::Runtime;
use super::scope::try_run_on;
use crate::sched::sim::{Driver, SimHook};
use crate::sim::{Failure, Simulation};
use crate::util::config::{Settings, variable};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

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
        let (procs, off) = (Some(1), Some(false));
        let settings =
            Settings { procs, monitor: off, dump_on_sigquit: off, ..Settings::default() };
        let simulation = Arc::new(Simulation::new(seed, self.step_limit));
        let runtime =
            match Runtime::start(|| settings.resolve(), Some(SimHook::new(simulation.clone()))) {
                Ok(runtime) => runtime,
                Err(cause) => panic!("gopark: cannot start a simulation: {cause}"),
            };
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
