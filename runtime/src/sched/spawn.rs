//! Admitting a new task, and slowing a task that makes them faster than they can run.

use super::shared::Shared;
use super::worker::Worker;
use crate::points::uninterruptible_point_at;
use crate::task::job::{NewTask, Payload};
use crate::task::record::{Record, Runnable, TaskRef};
use crate::task::scope::ScopeState;
use crate::time::Deadline;
use crate::wait::Reason;
use crate::wait::interrupt::shutdown_payload;
use gopark_lanes::settings::Sharing;
use gopark_lanes::sys::{fork, process};
use std::sync::LazyLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

/// After this many spawns in one turn, a task waits for its worker's queue to run dry. So many
/// records and packets fit a core's own cache, and a loop of millions of spawns takes little memory.
const BURST: usize = 1024;
/// It waits for a time slice at a time.
const BURST_WAIT: Duration = Duration::from_millis(10);
/// It gives up if the queue has shrunk by less than this per slice: the tasks are long, or wait for
/// their spawner. Its next burst is then twice as long, so they delay it by a few slices in all.
const HEADWAY: usize = BURST / 16;
/// Just long enough that a wait for it parks.
const MOMENT: Duration = Duration::from_micros(100);

/// More than the monitor can start in one slice.
const SPARE_THREADS: usize = 500;

/// Queues a new task. Gives its record, which is its own until it ends, unless it was refused.
#[inline]
#[track_caller]
pub(crate) fn start(
    task: NewTask,
    runtime: &Shared,
    scope: Option<&ScopeState>,
) -> Option<TaskRef> {
    if Worker::with_current(|worker| worker.serves(runtime)) != Some(true) {
        return runtime.spawn_from_outside(task, scope);
    }
    let site = task.kind.site;
    let (task, spawns) = Worker::with_current(|worker| worker.spawn(task, scope))?;
    if spawns % BURST == 0 {
        end_burst(spawns);
    }
    uninterruptible_point_at("spawn", site);
    Some(task)
}

#[cold]
#[track_caller]
fn end_burst(spawns: usize) {
    static SPAWN: Reason = Reason::new("a full run queue").uninterruptible();
    let (Some(task), Some(info)) =
        (Worker::current_task(), Worker::with_current(|worker| worker.info))
    else {
        return;
    };
    let overruns = task.overruns.load(Relaxed);
    if spawns >> overruns < BURST {
        return;
    }
    let note = |in_vain| {
        let overruns = if in_vain { (overruns + 1).min(32) } else { overruns.saturating_sub(1) };
        task.overruns.store(overruns, Relaxed);
    };
    if info.processor().is_none() && may_wait(&task) {
        // It has no queue to watch, as its tasks go to the injector. A timer gets it a processor
        // again, where a yield would put it behind them all.
        info.spawners.lock().wait(0, (), &SPAWN, Deadline::after(MOMENT)).0.woken();
        return note(
            Worker::with_current(|worker| worker.info.processor().is_none()) == Some(true),
        );
    }
    let mut goal = info.queue.waiting();
    while info.queue.waiting() >= BURST / 2 && may_wait(&task) {
        let (outcome, ()) = info.spawners.lock().wait(0, (), &SPAWN, Deadline::after(BURST_WAIT));
        goal = goal.saturating_sub(HEADWAY);
        match outcome.woken() {
            true => return note(false),
            false if info.queue.waiting() > goal => return note(true),
            false => {}
        }
    }
}

fn may_wait(task: &Record) -> bool {
    static THREAD_LIMIT: LazyLock<usize> = LazyLock::new(process::thread_limit);
    let (runtime, config) = (task.runtime(), &task.runtime().config);
    // Only the monitor can end the wait if the new tasks never pause. And a lane-mate must not get to
    // run in the middle of `spawn`, which is no wait to the user.
    config.monitor
        && !matches!(config.sharing, Sharing::Cap(_))
        && task.lane.get().is_some_and(|lane| lane.tasks() == 1)
        // The monitor asks only a long turn to end.
        && !(task.parker.abort_is_pending() || runtime.is_closing())
        // If the new tasks block on a lock that we hold, we need a thread to come back on.
        && runtime.workers.threads() + SPARE_THREADS < config.max_threads.min(*THREAD_LIMIT)
}

impl Worker {
    /// Also gives the number of spawns in this turn.
    #[inline(never)]
    fn spawn(&self, new_task: NewTask, scope: Option<&ScopeState>) -> (TaskRef, usize) {
        self.info.counters.spawned.bump();
        let task = self.admit(new_task, scope);
        let record = task.task();
        self.run_next(task);
        self.spawns.set(self.spawns.get() + 1);
        (record, self.spawns.get())
    }
}

impl Shared {
    /// Makes a task without a worker's help.
    pub(crate) fn admit(&self, new_task: NewTask) -> Runnable {
        self.spawned_outside.fetch_add(1, SeqCst);
        self.arena.admit(self, new_task, None)
    }

    fn spawn_from_outside(&self, new_task: NewTask, scope: Option<&ScopeState>) -> Option<TaskRef> {
        if self.process.is_parent() {
            let cause = format!("a task cannot start: {}", fork::inherited());
            process::report(&cause);
            return refuse(new_task, scope, Box::new(cause));
        }
        // Shutdown sets `closing` and then counts; so it waits for this task, or we see the flag.
        self.spawned_outside.fetch_add(1, SeqCst);
        if self.is_closing() {
            self.turned_away.fetch_add(1, SeqCst);
            self.monitor.unpark();
            return refuse(new_task, scope, shutdown_payload());
        }
        let task = self.arena.admit(self, new_task, scope);
        let record = task.task();
        self.inject(task);
        Some(record)
    }
}

#[cold]
fn refuse(
    NewTask { mut job, .. }: NewTask,
    scope: Option<&ScopeState>,
    cause: Payload,
) -> Option<TaskRef> {
    if let Some(scope) = scope {
        job.set_scope(scope.add(None));
    }
    job.run(Some(cause), || {});
    None
}
