//! What a simulation's caller and its worker share, and the worker's loop over the seeds.

use super::failure::Report;
use super::history::{History, Step};
use super::holdings::Holdings;
use super::pace::{self, Pace};
use super::run::Run;
use super::{Failure, FailureKind};
use crate::debug::dump::Dump;
use crate::hook::{Driver, Network, NetworkRefs};
use crate::sched::Shared;
use crate::sched::Worker;
use crate::task::current;
use crate::task::job::NewTask;
use crate::task::record::{LaneRef, Site, TaskRef};
use crate::time::Deadline;
use crate::wait::{Reason, WaitQueue};
use gopark_lanes::sys::process;
use gopark_lanes::util::lock::Lock;
use std::any::Any;
use std::ops::RangeInclusive;
use std::sync::Arc;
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
    pub(super) pace: Lock<Pace>,
    pub(super) holdings: Lock<Holdings>,
    /// That of the present seed, once it has opened a socket.
    pub(super) network: Lock<Option<NetworkRefs>>,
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
        Simulation {
            plan,
            seed: AtomicU64::new(*seeds.start()),
            seeds,
            failed: AtomicBool::new(false),
            history: Lock::default(),
            pace: Lock::default(),
            holdings: Lock::default(),
            network: Lock::default(),
            progress: WaitQueue::new(Progress::default()),
        }
    }

    pub(super) fn network_in_use(&self) -> Option<Arc<dyn Network>> {
        self.network.lock().as_ref().map(|(network, _)| Arc::clone(network))
    }

    /// Moves the clock by the time that `work` takes, which is mostly none.
    pub(super) fn spend(&self, runtime: &Shared, work: u64) {
        let nanos = self.pace.lock().spend(work);
        if nanos == 0 {
            return;
        }
        let clock = &runtime.simulation.as_ref().expect("it was built with one").clock;
        let now = clock.load(Relaxed);
        let mut then = now.saturating_add(nanos);
        // The next timer is to fire on time.
        if runtime.next_timer() > now {
            then = then.min(runtime.next_timer());
        }
        // The last value means never.
        clock.store(then.min(u64::MAX - 1), Relaxed);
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
            let seed = self.seed.load(Relaxed);
            let history = std::mem::take(&mut *self.history.lock());
            let sockets = self.network_in_use().map(|network| network.to_string());
            let report = Box::new(Report { cause, history, dump, sockets });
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
        if let Some(task) = current::current() {
            self.history.lock().push(Step::Calls(task, call, None, site));
        }
    }

    fn note_subject(&self, subject: &Arc<str>) {
        self.history.lock().name_subject(subject);
    }

    fn note_network(&self, what: String) {
        self.history.lock().push(Step::Network(what));
    }

    fn note_poll(&self, runtime: &Shared) {
        self.spend(runtime, pace::POLL);
    }

    fn note_held(&self, lock: usize, change: isize) {
        self.holdings.lock().change(lock, change);
    }

    fn note_waiter(&self, lock: usize, task: TaskRef, waits: bool) {
        let mut holdings = self.holdings.lock();
        if waits { holdings.add_waiter(lock, task) } else { holdings.remove_waiter(lock, task) }
    }

    fn network(&self, make: fn() -> NetworkRefs) -> Arc<dyn Any + Send + Sync> {
        Arc::clone(&self.network.lock().get_or_insert_with(make).1)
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
            worker.run_tasks(|| run.next());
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
