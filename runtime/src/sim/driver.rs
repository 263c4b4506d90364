//! What a simulation's caller and its worker share, and the worker's loop over the seeds.

use super::history::{History, Step};
use super::run::Run;
use super::{Failure, FailureKind};
use crate::debug::dump::Dump;
use crate::hook::Driver;
use crate::sched::Shared;
use crate::sched::Worker;
use crate::task::current;
use crate::task::job::NewTask;
use crate::task::record::{LaneRef, Site};
use crate::time::Deadline;
use crate::wait::{Reason, WaitQueue};
use gopark_lanes::sys::process;
use gopark_lanes::util::lock::Lock;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

static SIMULATION: Reason = Reason::new("simulation").uninterruptible().external();

/// What the caller asks for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Plan {
    pub(crate) step_limit: u64,
    /// Whether it is `check`.
    pub(crate) strict: bool,
}

impl Plan {
    /// About a second, so a loop that never ends soon gets its verdict.
    pub(crate) const DEFAULT_STEP_LIMIT: u64 = 5_000_000;
}

/// Makes a first task, which borrows from the caller.
type FirstTask = Box<dyn Fn() -> NewTask + Send>;

pub(crate) struct Simulation {
    pub(super) plan: Plan,
    seeds: RangeInclusive<u64>,
    /// The one that runs, or that ran last.
    seed: AtomicU64,
    pub(super) failed: AtomicBool,
    pub(super) history: Lock<History>,
    /// The worker waits here for the beginning, and the caller for the end.
    progress: WaitQueue<Progress>,
}

#[derive(Default)]
struct Progress {
    begun: bool,
    first_task: Option<FirstTask>,
    ended: bool,
    failure: Option<Failure>,
}

impl Simulation {
    pub(crate) fn new(plan: Plan, seeds: RangeInclusive<u64>) -> Simulation {
        let (failed, history, progress) = (false.into(), Lock::default(), Progress::default());
        let seed = AtomicU64::new(*seeds.start());
        Simulation { plan, seeds, seed, failed, history, progress: WaitQueue::new(progress) }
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

    /// Lets the worker begin, and has it start each seed with a task from `first_task`. When
    /// [`verdict`](Self::verdict) returns, those tasks have ended and it is dropped.
    pub(crate) fn run_seeds(&self, first_task: FirstTask) {
        self.advance(|progress| (progress.first_task, progress.begun) = (Some(first_task), true));
    }

    /// Waits for the end, and gives the last seed that ran.
    pub(crate) fn verdict(&self) -> Result<u64, Failure> {
        self.wait_for(|progress| progress.ended);
        self.progress.lock().failure.take().map_or(Ok(self.seed.load(Relaxed)), Err)
    }

    /// Only the first failure counts. `lane` is the one that the caller holds.
    pub(super) fn fail(
        &self,
        runtime: &Shared,
        lane: Option<LaneRef>,
        kind: FailureKind,
        cause: String,
    ) {
        if !self.failed.swap(true, Relaxed) {
            let dump = Dump::on_lane(lane, [runtime], runtime.config.backtraces);
            let (seed, history) =
                (self.seed.load(Relaxed), std::mem::take(&mut *self.history.lock()));
            let report = Box::new((cause, history, dump));
            self.progress.lock().failure = Some(Failure { seed, kind, plan: self.plan, report });
        }
    }
}

impl Driver for Simulation {
    fn begin(&self) {
        self.advance(|progress| progress.begun = true);
    }

    fn is_strict(&self) -> bool {
        self.plan.strict
    }

    fn note_call(&self, call: &'static str, site: Site) {
        current::current()
            .into_iter()
            .for_each(|task| self.history.lock().push(Step::Calls(task, call, site)));
    }

    fn note_panic(&self, runtime: &Shared, text: String) {
        let lane = Worker::current_task().and_then(|task| task.lane.get());
        self.fail(runtime, lane, FailureKind::Panic, text);
    }

    fn drive(&self, worker: &Worker) {
        self.wait_for(|progress| progress.begun);
        let (runtime, first_task) = (&*worker.runtime, self.progress.lock().first_task.take());
        for seed in self.seeds.clone() {
            self.seed.store(seed, Relaxed);
            if let Some(first_task) = &first_task {
                runtime.reopen();
                runtime.arena.restart_ids();
                runtime.inject(runtime.admit(first_task()));
            }
            let mut run = Run::new(self, worker, seed);
            worker.run_tasks(&mut || run.next());
            let left = runtime.arena.snapshot().tasks().map(|task| task.id()).min();
            if cfg!(panic = "unwind") && left.is_some() {
                let cause = "some tasks could not be unwound at the end, as when a destructor waits for ever";
                self.fail(runtime, None, FailureKind::Deadlock, cause.into());
            }
            // The first task borrows from the caller, so the caller cannot go on without it.
            if left == Some(1) {
                let failure = self.progress.lock().failure.clone();
                failure.inspect(|failure| process::report(failure));
                process::report(
                    "the simulation's first task cannot be unwound, so the process ends",
                );
                std::process::exit(2);
            }
            // The next seed would meet the tasks that are left.
            if left.is_some() || self.failed.load(Relaxed) || first_task.is_none() {
                break;
            }
        }
        drop(first_task);
        self.advance(|progress| progress.ended = true);
    }
}
