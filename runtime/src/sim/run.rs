//! One seed's run. It has three stages:
//!
//! 1. The first task runs, with all that it spawns.
//! 2. It has ended, and the others run on: until they block, or in a strict run until they end.
//! 3. The runtime is closing, and what is left unwinds. Even that order comes from the seed.

use super::history::{History, Step};
use super::holdings::Standstill;
use super::pace::{self, Pace};
use super::strategy::Strategy;
use super::{FailureKind, Simulation};
use crate::hook::SimHook;
use crate::sched::Shared;
use crate::sched::Worker;
use crate::task::current::Task;
use crate::task::job::Flags;
use crate::task::record::{Phase, Runnable, TaskRef};
use gopark_lanes::util::clock;
use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// How many steps tasks get to come to rest, and again once they are to unwind: more than any orderly
/// end takes, and some milliseconds for one that never comes.
const GRACE_STEPS: u64 = 100_000;
/// How long, in real time, a run waits for an [outsider](super::holdings) to let go of a lock. That may
/// be a whole test. But it may also be the simulation's own caller, who never will.
const PATIENCE: Duration = Duration::from_secs(20);
/// The same, if the outsider may in turn be waiting for us to go on.
const SHORT_PATIENCE: Duration = Duration::from_millis(250);
/// The worker is not idle in the scheduler's sense, so nothing wakes it: it looks this often.
const LOOK_EVERY: Duration = Duration::from_micros(100);

pub(super) struct Run<'a> {
    simulation: &'a Simulation,
    runtime: &'a Shared,
    hook: &'a SimHook,
    worker: &'a Worker,
    strategy: Strategy,
    ready: Vec<Runnable>,
    /// The task that took the last step, as it was before that.
    last: Option<(TaskRef, Task)>,
    started_at: u64,
    steps: u64,
    /// Where the present stage is cut off.
    last_step: u64,
    first_has_ended: bool,
    /// In the second stage of a strict run: tasks that must end before it is worth looking for others.
    awaited: HashSet<u64>,
    /// Whether there were none. What daemons spawn after that is their business.
    only_daemons: bool,
    /// Whether an outsider has outlasted our patience. Tasks that can run then no longer wait for any.
    is_impatient: bool,
}

impl<'a> Run<'a> {
    pub(super) fn new(simulation: &'a Simulation, worker: &'a Worker, seed: u64) -> Run<'a> {
        let runtime = &*worker.runtime;
        let hook = runtime.simulation.as_ref().expect("it was built with one");
        let started_at = clock::real();
        hook.clock.store(started_at, Relaxed);
        hook.force_unwind.store(false, Relaxed);
        worker.rng.seed(fastrand::Rng::with_seed(!seed).u64(..));
        *simulation.history.lock() = History::default();
        *simulation.pace.lock() = Pace::new(simulation.plan);
        *simulation.network.lock() = None;
        Run {
            simulation,
            runtime,
            hook,
            worker,
            strategy: Strategy::new(seed, simulation.plan),
            ready: Vec::new(),
            last: None,
            started_at,
            steps: 0,
            last_step: simulation.plan.step_limit.max(1),
            first_has_ended: false,
            awaited: HashSet::new(),
            only_daemons: false,
            is_impatient: false,
        }
    }

    /// The task that takes the next step. `None` when the run is over.
    pub(super) fn next(&mut self) -> Option<Runnable> {
        if let Some(task) = self.wait_for_outsiders() {
            return Some(task);
        }
        self.steps += 1;
        self.note_last_step();
        self.simulation.spend(self.runtime, pace::STEP);
        self.gather();
        self.deliver();
        if !self.runtime.is_closing() {
            self.go_on();
        } else if self.steps > self.last_step {
            // The second time, the tasks that are left are leaked.
            (!self.hook.force_unwind.swap(true, Relaxed)).then_some(())?;
            self.last_step = self.steps + GRACE_STEPS;
        }
        if self.ready.is_empty() {
            self.sweep();
            self.jump().then_some(())?;
        }
        let task = self.ready.swap_remove(self.strategy.choose(&self.ready, self.steps));
        self.last = Some((task.task(), Task::of(&task)));
        Some(task)
    }

    /// Stands still while a task waits for an outsider's lock, so that the seed's choices are those of a
    /// run that has the lock to itself. Gives the task whose step that has cut short, to finish it.
    fn wait_for_outsiders(&mut self) -> Option<Runnable> {
        let mut holdings = self.simulation.holdings.lock();
        if !holdings.has_waiters() {
            return None;
        }
        let held_up = holdings.held_up.take();
        drop(holdings);
        let is_held_up = |task: &Runnable| held_up.is_some_and(|held_up| held_up.id() == task.id());
        let (mut since, mut shown) = (None, None);
        loop {
            // In this order, a task that an outsider is just waking is missed by neither look.
            let awaits_outsider = self.simulation.holdings.lock().awaits_outsider();
            self.worker.take_all(&mut self.ready);
            if held_up.is_some() {
                if let Some(place) = self.ready.iter().position(is_held_up) {
                    return Some(self.ready.remove(place));
                }
            }
            let holdings = self.simulation.holdings.lock();
            let is_being_woken = self.ready.is_empty() && holdings.has_woken_waiter();
            if !(awaits_outsider || held_up.is_some() || is_being_woken) {
                return None;
            }
            let standstill = shown.insert(Standstill::of(&holdings));
            let holds_any = holdings.holds_any();
            drop(holdings);
            let waited = since.get_or_insert_with(Instant::now).elapsed();
            let may_be_awaited = waited >= SHORT_PATIENCE || standstill.is_mutual();
            if self.ready.is_empty() {
                // The outsider may want a lock that one of our tasks gives up after a read or a sleep.
                if holds_any && may_be_awaited {
                    self.deliver();
                    if !self.ready.is_empty() || self.runtime.next_timer() != u64::MAX {
                        return None;
                    }
                }
                if waited >= PATIENCE {
                    self.simulation.holdings.lock().give_up_on_outsiders();
                    return None;
                }
            } else if may_be_awaited || self.is_impatient {
                self.is_impatient |= waited >= SHORT_PATIENCE;
                return None;
            }
            std::thread::sleep(LOOK_EVERY);
        }
    }

    /// Has bytes arrive: when the seed says so, and at the latest when no task can run without them.
    fn deliver(&mut self) {
        let Some(network) = self.simulation.network_in_use() else { return };
        while self.ready.is_empty() || self.strategy.delivers() {
            let Some(what) = network.deliver(&|bound| self.worker.rng.below(bound)) else { return };
            self.simulation.history.lock().push(Step::Network(what));
            self.gather();
        }
    }

    fn note_last_step(&mut self) {
        // The record is in our worker's cache if the task has ended, so it is neither freed nor reused.
        let Some((record, task)) = self.last.take() else { return };
        record.paused_at.store(self.now(), Relaxed);
        let step = if record.phase() == Phase::Free {
            self.first_has_ended |= task.id.0 == 1;
            self.awaited.remove(&task.id.0);
            Some(Step::Ends(task))
        } else {
            let wait = record.last_wait().filter(|_| record.parker.is_armed());
            wait.map(|(reason, site)| Step::Parks(task, reason.name, site))
        };
        step.into_iter().for_each(|step| self.simulation.history.lock().push(step));
    }

    fn now(&self) -> u64 {
        self.hook.clock.load(Relaxed)
    }

    fn gather(&mut self) {
        self.runtime.fire_timers(self.now(), &mut self.ready);
        self.worker.take_all(&mut self.ready);
    }

    fn fire_next_timer(&mut self) {
        self.hook.clock.fetch_max(self.runtime.next_timer(), Relaxed);
        let time = Duration::from_nanos(self.now() - self.started_at);
        self.simulation.history.lock().push(Step::Time(time, !self.ready.is_empty()));
        self.gather();
    }

    /// Moves the clock on until a task is ready. Returns false if none ever will be.
    fn jump(&mut self) -> bool {
        while self.ready.is_empty() && self.runtime.next_timer() != u64::MAX {
            self.simulation.pace.lock().rest();
            self.fire_next_timer();
        }
        !self.ready.is_empty()
    }

    fn fail(&self, kind: FailureKind, cause: impl Into<String>) {
        self.simulation.fail(self.runtime, self.worker.tls.lane(), kind, cause.into());
    }

    /// Leaves a task ready, or closes the runtime.
    fn go_on(&mut self) {
        let until_timer = self.runtime.next_timer().saturating_sub(self.now());
        if !self.ready.is_empty() && self.strategy.stalls_for(until_timer) {
            self.fire_next_timer();
        }
        let is_over = if !self.first_has_ended {
            if self.steps > self.last_step {
                let cause = format!(
                    "it had not ended after {} switches (see sim::Builder)",
                    self.last_step
                );
                self.fail(FailureKind::StepLimit, cause);
            } else if !self.jump() {
                self.fail(
                    FailureKind::Deadlock,
                    "deadlock: every task is blocked, and no timer is pending",
                );
            }
            false
        } else if self.simulation.plan.strict && self.awaits_more() {
            let leak = "a leak: the first task has returned, but others that are not daemons";
            if self.steps > self.simulation.plan.step_limit {
                self.fail(
                    FailureKind::Leak,
                    format!(
                        "{leak} still run after {} switches (see sim::Builder)",
                        self.steps - 1
                    ),
                );
            } else if !self.jump() {
                self.fail(FailureKind::Leak, format!("{leak} are blocked, and can never end"));
            }
            false
        } else {
            self.simulation.pace.lock().stop();
            self.last_step = self.last_step.min(self.steps + GRACE_STEPS);
            self.ready.is_empty() || self.steps > self.last_step
        };
        if is_over || self.simulation.failed.load(Relaxed) {
            self.simulation.pace.lock().stop();
            self.runtime.close();
            self.sweep();
            self.last_step = self.steps + GRACE_STEPS + self.ready.len() as u64;
        }
    }

    /// Whether some task is no daemon, or there is no task and a timer is to start one.
    fn awaits_more(&mut self) -> bool {
        if self.awaited.is_empty() && !self.only_daemons {
            let snapshot = self.runtime.arena.snapshot();
            if snapshot.tasks().next().is_none() {
                return self.runtime.next_timer() != u64::MAX;
            }
            let others = snapshot.tasks().filter(|task| !task.has(Flags::DAEMON));
            self.awaited = others.map(|task| task.id()).collect();
            self.only_daemons = self.awaited.is_empty();
        }
        !self.only_daemons
    }

    fn sweep(&mut self) {
        self.runtime.sweep();
        self.gather();
        // Not in the order of their records, which earlier seeds have shuffled.
        self.ready.sort_unstable_by_key(|task| task.id());
    }
}
