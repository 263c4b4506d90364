//! Admitting a new task, and slowing a task that makes them faster than they can run.

use super::shared::Shared;
use super::worker::Worker;
use crate::clock::Deadline;
use crate::sched::points::uninterruptible_point_at;
use crate::sys::{fork, process};
use crate::task::job::{NewTask, Payload};
use crate::task::record::{Runnable, TaskRef};
use crate::task::scope::ScopeState;
use crate::util::config::Sharing;
use crate::wait::Reason;
use crate::wait::interrupt::shutdown_payload;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

/// After this many spawns in one turn, a task waits for its worker's queue to run dry. So many
/// records and packets fit a core's own cache, and a loop of millions of spawns takes little memory.
const BURST: usize = 1024;
/// It waits for at most a time slice. If the queue takes longer, its next burst is twice as long, so
/// long tasks delay their spawner by a few slices in all.
const BURST_WAIT: Duration = Duration::from_millis(10);

/// More than the monitor can start during that wait.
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
    static THREAD_LIMIT: LazyLock<usize> = LazyLock::new(process::thread_limit);
    let (Some(task), Some(remote)) =
        (Worker::current_task(), Worker::with_current(|worker| worker.remote))
    else {
        return;
    };
    let (config, overruns) = (&task.runtime().config, task.overruns.load(Relaxed));
    // Only the monitor can end the wait if the new tasks never pause. And a lane-mate must not get to
    // run in the middle of `spawn`, which is no wait to the user.
    let may_wait = config.monitor
        && !matches!(config.sharing, Sharing::Cap(_))
        && task.lane.get().is_some_and(|lane| lane.tasks() == 1)
        // The monitor asks only a long turn to end.
        && !(task.parker.abort_is_pending() || task.runtime().is_closing())
        // If the new tasks block on a lock that we hold, we need a thread to come back on.
        && task.runtime().workers.threads() + SPARE_THREADS < config.max_threads.min(*THREAD_LIMIT);
    if may_wait && spawns >> overruns >= BURST && remote.queue.waiting() >= BURST / 2 {
        let (outcome, ()) = remote.spawners.lock().wait(0, (), &SPAWN, Deadline::after(BURST_WAIT));
        task.overruns.store((overruns + u8::from(!outcome.woken())).min(32), Relaxed);
    }
}

impl Worker {
    /// Also gives the number of spawns in this turn.
    #[inline(never)]
    fn spawn(&self, new_task: NewTask, scope: Option<&ScopeState>) -> (TaskRef, usize) {
        self.remote.counters.spawned.bump();
        let runtime = &*self.runtime;
        let task =
            runtime.arena.admit_cached(runtime, &mut self.records.borrow_mut(), new_task, scope);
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
