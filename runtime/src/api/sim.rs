//! The calls that run a simulation.

#![allow(unsafe_code)]

use super::runtime::Runtime;
use super::scope::try_run_on;
use crate::config::{Settings, variable};
use crate::hook::{Driver, SimHook};
use crate::sim::{Failure, Plan, Simulation};
use crate::task::packet;
use std::ops::{Range, RangeInclusive};
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

/// Runs simulations with other limits than [`check`], [`run`] and [`explore`] have.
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
        Builder { step_limit: Plan::DEFAULT_STEP_LIMIT }
    }
}

impl Builder {
    /// The default limits.
    pub fn new() -> Builder {
        Builder::default()
    }

    /// After how many switches between tasks a run is cut off. By default five million.
    ///
    /// The work that takes no virtual time grows with it: it is a 25th of the limit.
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
        let (simulation, runtime) = self.start(false, seed..=seed);
        let result = try_run_on(runtime.shared(), f, || simulation.begin());
        finish(&simulation, runtime)?;
        Ok(result.unwrap_or_else(|payload| std::panic::resume_unwind(payload)))
    }

    /// As [`explore`].
    #[track_caller]
    pub fn explore(&self, seeds: Range<u64>, f: impl Fn() + Send + Sync) -> Result<(), Failure> {
        for seed in chosen(seeds).into_iter().flatten() {
            self.run(seed, &f)?;
        }
        Ok(())
    }

    /// As [`check`].
    #[track_caller]
    pub fn check(&self, seeds: Range<u64>, f: impl Fn() + Send + Sync) -> Result<(), Failure> {
        let (f, site): (&(dyn Fn() + Sync), _) = (&f, Location::caller());
        // SAFETY: `finish` waits until all tasks that call it have ended, and nothing unwinds before.
        let f = unsafe { std::mem::transmute::<&(dyn Fn() + Sync), &'static (dyn Fn() + Sync)>(f) };
        let first_task = move || {
            let (mut task, _detached) = packet::new(f);
            task.kind.site = site;
            task
        };
        let mut seeds = chosen(seeds);
        // One runtime serves them all, unless a seed leaves tasks that cannot be unwound.
        while let Some(left) = seeds {
            let (simulation, runtime) = self.start(true, left.clone());
            simulation.run_seeds(Box::new(first_task));
            let last = finish(&simulation, runtime)?;
            seeds = (last < *left.end()).then(|| last + 1..=*left.end());
        }
        Ok(())
    }

    #[track_caller]
    fn start(&self, strict: bool, seeds: RangeInclusive<u64>) -> (Arc<Simulation>, Runtime) {
        let (procs, off) = (Some(1), Some(false));
        let settings =
            Settings { procs, monitor: off, dump_on_sigquit: off, ..Settings::default() };
        let plan = Plan { step_limit: self.step_limit, strict };
        let simulation = Arc::new(Simulation::new(plan, seeds));
        match Runtime::start(|| settings.resolve(), Some(SimHook::new(simulation.clone()))) {
            Ok(runtime) => (simulation, runtime),
            Err(cause) => panic!("gopark: cannot start a simulation: {cause}"),
        }
    }
}

/// Waits for the verdict, and gives the last seed that ran.
fn finish(simulation: &Simulation, runtime: Runtime) -> Result<u64, Failure> {
    let verdict = simulation.verdict();
    if runtime.stats().live > 0 {
        runtime.shutdown_timeout(Duration::ZERO);
    }
    verdict
}

/// `GOPARK_SEED` if that is set, else `seeds` unless there are none.
#[track_caller]
fn chosen(seeds: Range<u64>) -> Option<RangeInclusive<u64>> {
    match variable("GOPARK_SEED", "a number", |text| text.parse().ok()) {
        Ok(Some(seed)) => Some(seed..=seed),
        Ok(None) => (!seeds.is_empty()).then(|| seeds.start..=seeds.end - 1),
        Err(cause) => panic!("gopark: {cause}"),
    }
}

/// Runs `f`, and all that it spawns, on one thread, in an order drawn from `seed`.
///
/// The clock of `timer::now` stands still while any task can run, and then jumps to the next timer.
/// Only if tasks go on for 200,000 switches or 6,000 polls without all waiting does it move by itself,
/// so that a loop which polls until a deadline ends. Once `f` has returned, the other tasks run until
/// they block, and are then unwound.
///
/// Sockets are simulated, new runtimes are refused, and `blocking` calls its closure in place. Other
/// threads and runtimes, the real clock and std's `HashMap` order are beyond the seed: a run that waits
/// for another thread counts as a deadlock. The exception is a lock, semaphore or `Once` that is held
/// outside, as by another test: the run waits for that, for up to 20 seconds of real time.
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
/// If all tasks are blocked before `f` returns, any task panics, or the step limit is reached. If `f`
/// cannot then be unwound, the failure is printed and the process exits with status 2, since `f` may
/// borrow from the caller.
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
/// Unlike in [`check`], tasks may be left behind, and no timer fires early.
///
/// ```
/// gopark::sim::explore(0..100, || {
///     let (tx, rx) = gopark::chan::bounded(0);
///     gopark::spawn(move || tx.send(7));
///     assert_eq!(rx.recv(), Ok(7));
/// })
/// .unwrap();
/// ```
///
/// # Errors
///
/// The first failure. [`Failure`] has an example.
#[track_caller]
pub fn explore(seeds: Range<u64>, f: impl Fn() + Send + Sync) -> Result<(), Failure> {
    Builder::new().explore(seeds, f)
}

/// Looks for concurrency bugs in `f`: runs it once for each seed, or for `GOPARK_SEED` alone. This is
/// the call for a test.
///
/// It is a stricter [`explore`]. When `f` has returned, the other tasks run on and timers go on firing,
/// and each task must end unless it is a [daemon](crate::Builder::daemon). Once only daemons are left,
/// time stops. And it searches harder:
///
/// - Half of the seeds let one task run far ahead of the others.
/// - Half of them let a timer fire while tasks could still run, as on a loaded machine. So any timeout
///   of up to ten minutes may pass, your program's own too. Set one that must not pass to an hour.
/// - Tasks may also switch just after an unlock.
///
/// ```
/// use gopark::context::Context;
/// use gopark::sim::{self, FailureKind};
///
/// fn watch(cancel_at_the_end: bool) {
///     let (ctx, cancel) = Context::background().with_cancel();
///     gopark::spawn(move || ctx.done().recv());
///     if cancel_at_the_end {
///         cancel.cancel();
///     }
/// }
///
/// assert_eq!(sim::check(0..100, || watch(false)).unwrap_err().kind(), FailureKind::Leak);
/// sim::check(0..100, || watch(true)).unwrap();
/// ```
///
/// All seeds run on one runtime, so as in any runtime a task may find the thread-locals that an ended
/// one has left. A failure replays exactly unless `f` depends on those, or on statics.
///
/// # Errors
///
/// The first failure: a deadlock, a panic in any task, a leak, or the step limit.
///
/// # Panics
///
/// As [`run`].
#[track_caller]
pub fn check(seeds: Range<u64>, f: impl Fn() + Send + Sync) -> Result<(), Failure> {
    Builder::new().check(seeds, f)
}
