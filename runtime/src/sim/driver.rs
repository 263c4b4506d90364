//! The scheduler of a simulation. It also closes the runtime, so that even the order in which the
//! last tasks unwind comes from the seed.

use super::{Failure, FailureKind};
use crate::clock::Deadline;
use crate::debug::dump::Dump;
use crate::sched::shared::Shared;
use crate::sched::sim::{Driver, SimHook};
use crate::sched::worker::Worker;
use crate::sys::process;
use crate::task::record::Runnable;
use crate::wait::{Reason, WaitQueue};
use std::sync::atomic::{AtomicBool, Ordering::*};

/// How many steps the other tasks get once the root has returned, and again once they are to unwind.
const GRACE_STEPS: u64 = 100_000;

static SIMULATION: Reason = Reason::new("simulation").uninterruptible().external();

pub(crate) struct Simulation {
    seed: u64,
    step_limit: u64,
    root_ended: AtomicBool,
    failed: AtomicBool,
    /// The worker waits here for the beginning, and the caller for the end.
    progress: WaitQueue<Progress>,
}

#[derive(Default)]
struct Progress {
    begun: bool,
    ended: bool,
    failure: Option<Failure>,
}

impl Simulation {
    pub(crate) fn new(seed: u64, step_limit: u64) -> Simulation {
        let (root_ended, failed) = Default::default();
        Simulation {
            seed,
            step_limit,
            root_ended,
            failed,
            progress: WaitQueue::new(Progress::default()),
        }
    }

    /// The body of the first task.
    pub(crate) fn root<T>(&self, f: impl FnOnce() -> T) -> T {
        struct Ended<'a>(&'a AtomicBool);
        impl Drop for Ended<'_> {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        let _ended = Ended(&self.root_ended);
        f()
    }

    fn advance(&self, change: impl FnOnce(&mut Progress)) {
        let mut progress = self.progress.lock();
        change(&mut progress);
        progress.wake_all(0);
    }

    fn wait_for(&self, reached: impl Fn(&Progress) -> bool) {
        let mut progress = self.progress.lock();
        while !reached(&progress) {
            progress.wait(0, (), &SIMULATION, Deadline::NEVER).0.woken();
            progress = self.progress.lock();
        }
    }

    /// Waits for the end.
    pub(crate) fn verdict(&self) -> Option<Failure> {
        self.wait_for(|progress| progress.ended);
        self.progress.lock().failure.take()
    }

    /// Only the first failure counts.
    fn fail(&self, runtime: &Shared, kind: FailureKind, cause: String) {
        if !self.failed.swap(true, Relaxed) {
            let failure = Failure { seed: self.seed, kind, cause, dump: Dump::of([runtime]) };
            self.progress.lock().failure = Some(failure);
        }
    }
}

impl Driver for Simulation {
    fn begin(&self) {
        self.advance(|progress| progress.begun = true);
    }

    fn note_panic(&self, runtime: &Shared, text: String) {
        self.fail(runtime, FailureKind::Panic, text);
    }

    fn drive(&self, worker: &Worker) {
        self.wait_for(|progress| progress.begun);
        worker.rng.seed(fastrand::Rng::with_seed(!self.seed).u64(..));
        let generator = fastrand::Rng::with_seed(self.seed);
        let mut run = Run {
            simulation: self,
            hook: worker.runtime.simulation.as_ref().expect("it was built with one"),
            worker,
            generator,
            ready: Vec::new(),
            steps: 0,
            last_step: self.step_limit,
        };
        worker.work_in_order(&mut || run.next());
        if cfg!(panic = "unwind") && worker.runtime.arena.snapshot().tasks().next().is_some() {
            let cause =
                "some tasks could not be unwound at the end, as when a destructor waits for ever";
            self.fail(&worker.runtime, FailureKind::Deadlock, cause.into());
        }
        // The root task is number 1. It borrows from the caller, so the caller cannot go on without it.
        if worker.runtime.arena.snapshot().tasks().any(|task| task.id() == 1) {
            self.progress.lock().failure.as_ref().inspect(|failure| process::report(failure));
            process::report("the simulation's first task cannot be unwound, so the process ends");
            std::process::exit(2);
        }
        self.advance(|progress| progress.ended = true);
    }
}

struct Run<'a> {
    simulation: &'a Simulation,
    hook: &'a SimHook,
    worker: &'a Worker,
    generator: fastrand::Rng,
    ready: Vec<Runnable>,
    steps: u64,
    /// Where the present stage is cut off.
    last_step: u64,
}

impl Run<'_> {
    #[inline(never)]
    fn next(&mut self) -> Option<Runnable> {
        self.steps += 1;
        if self.worker.runtime.is_closing() {
            self.wind_down()?
        } else {
            self.go_on()
        }
        if self.ready.is_empty() {
            return self.worker.runtime.is_closing().then(|| self.next_after_sweep())?;
        }
        Some(self.ready.swap_remove(self.generator.usize(..self.ready.len())))
    }

    fn gather(&mut self) {
        self.worker.runtime.fire_timers(self.hook.clock.load(Relaxed), &mut self.ready);
        self.worker.take_all(&mut self.ready);
    }

    /// Moves the clock on until a task is ready. Returns false if none ever will be.
    fn jump(&mut self) -> bool {
        while self.ready.is_empty() && self.worker.runtime.next_timer() != u64::MAX {
            self.hook.clock.fetch_max(self.worker.runtime.next_timer(), Relaxed);
            self.gather();
        }
        !self.ready.is_empty()
    }

    /// Leaves a task ready, or closes the runtime.
    fn go_on(&mut self) {
        let (simulation, runtime) = (self.simulation, &*self.worker.runtime);
        self.gather();
        let over = if simulation.root_ended.load(Relaxed) {
            self.last_step = self.last_step.min(self.steps + GRACE_STEPS);
            self.ready.is_empty() || self.steps > self.last_step
        } else {
            if self.steps > self.last_step.max(1) {
                let cause =
                    format!("it had not ended after {} steps (see sim::Builder)", self.last_step);
                simulation.fail(runtime, FailureKind::StepLimit, cause);
            } else if !self.jump() {
                let cause = "deadlock: every task is blocked, and no timer is pending";
                simulation.fail(runtime, FailureKind::Deadlock, cause.into());
            }
            false
        };
        if over || simulation.failed.load(Relaxed) {
            runtime.close();
            runtime.sweep();
            self.last_step =
                self.steps + GRACE_STEPS + runtime.arena.snapshot().tasks().count() as u64;
            self.gather();
        }
    }

    /// `None` if the tasks that are left will not end, and are leaked.
    fn wind_down(&mut self) -> Option<()> {
        self.gather();
        if self.steps > self.last_step {
            let again = self.hook.force_unwind.swap(true, Relaxed);
            self.last_step = self.steps + GRACE_STEPS;
            return (!again).then_some(());
        }
        Some(())
    }

    fn next_after_sweep(&mut self) -> Option<Runnable> {
        self.worker.runtime.sweep();
        self.gather();
        self.jump().then(|| self.ready.swap_remove(0))
    }
}
