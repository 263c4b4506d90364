//! Admitting a new task, and slowing whoever makes them faster than they can run.
//!
//! One rule holds for every spawner, task or thread: once it has spawned [`UNSLOWED`] tasks without a
//! pause, it waits after each [`BURST`] until the queued tasks have started, unless they start too slowly. So a
//! loop of millions of spawns takes little memory.
//!
//! It waits on its own thread and keeps its lane, while a spare works on its processor. Were it to park,
//! a lane-mate could run in the middle of `spawn`, which is no wait to the user. And the new tasks could
//! block every thread on a lock that it holds, and leave it none to go on with.

use super::TIME_SLICE;
use super::state::{Shared, Worker};
use crate::points::uninterruptible_point_at;
use crate::task::job::{NewTask, Payload};
use crate::task::record::{Runnable, TaskRef};
use crate::task::scope::ScopeState;
use crate::wait::interrupt::shutdown_payload;
use gopark_lanes::sys::{fork, process};
use gopark_lanes::util::clock;
use std::cell::Cell;
use std::sync::PoisonError;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

/// So many queued tasks take 6 MB. That is not worth a wait, which moves them all to another core.
const UNSLOWED: usize = 4 * BURST;
/// So many queued tasks take under 2 MB. Fewer would make the two switches of threads in each wait felt.
const BURST: usize = 4096;
/// A wait is over when only so many are queued: enough to keep the workers busy until the spawner is up.
const LOW_WATER: usize = BURST / 16;
/// A spawner gives up if fewer than this start in each time slice: they are long, or wait for it. The next
/// wait is then for a queue twice as long, so they delay it by a few microseconds a task.
const HEADWAY: usize = 64;
/// A thread's pauses cannot be seen. One whose burst takes longer than any that is waited for has had some.
const SLOW_BURST: u64 = (BURST / HEADWAY) as u64 * TIME_SLICE;

/// Queues a new task. Gives its record, which is its own until it ends, unless it was refused.
#[doc(alias = "newproc")]
#[inline]
pub(crate) fn start(
    task: NewTask,
    runtime: &Shared,
    scope: Option<&ScopeState>,
) -> Option<TaskRef> {
    if !Worker::is_current_for(runtime) {
        return runtime.spawn_from_outside(task, scope);
    }
    let site = task.kind.site;
    let task = Worker::with_current(|worker| worker.spawn(task, scope));
    uninterruptible_point_at("spawn", site);
    task
}

impl Worker {
    #[inline(never)]
    fn spawn(&self, new_task: NewTask, scope: Option<&ScopeState>) -> TaskRef {
        self.info.counters.spawned.bump();
        let task = self.admit(new_task, scope);
        let record = task.task();
        self.run_next(task, true);
        self.runtime.count_spawn(&self.spawns);
        record
    }
}

impl Shared {
    /// Makes a task without a worker's help.
    pub(crate) fn admit(&self, new_task: NewTask) -> Runnable {
        self.spawners.from_outside.fetch_add(1, SeqCst);
        self.arena.admit(self, new_task, None)
    }

    fn spawn_from_outside(&self, new_task: NewTask, scope: Option<&ScopeState>) -> Option<TaskRef> {
        if self.process.is_parent() {
            let cause = format!("a task cannot start: {}", fork::inherited());
            process::report(&cause);
            refuse(new_task, scope, Box::new(cause));
            return None;
        }
        // Shutdown sets `closing` and then counts; so it waits for this task, or we see the flag.
        self.spawners.from_outside.fetch_add(1, SeqCst);
        if self.is_closing() && !self.lets_finish(scope) {
            self.spawners.turned_away.fetch_add(1, SeqCst);
            self.monitor.unpark();
            refuse(new_task, scope, shutdown_payload());
            return None;
        }
        // The one task of a thread's scope is what that thread is about to wait for, as in `run`. A timeout
        // around it could not end it while it was queued behind a batch.
        let is_awaited = scope.is_some_and(ScopeState::is_empty);
        let task = self.arena.admit(self, new_task, scope);
        if is_awaited {
            task.make_urgent();
        }
        let record = task.task();
        self.inject(task);
        if !is_awaited {
            self.count_spawn_of_thread();
        }
        Some(record)
    }

    /// Whether shutdown spares `scope`, and cannot end meanwhile, as the caller is in a task's blocking call.
    fn lets_finish(&self, scope: Option<&ScopeState>) -> bool {
        scope.is_some_and(ScopeState::is_spared_by_shutdown)
            && Shared::of_caller().is_some_and(|runtime| std::ptr::eq(&*runtime, self))
    }

    fn count_spawn_of_thread(&self) {
        thread_local! {
            static SPAWNS: Cell<usize> = const { Cell::new(0) };
            static BURST_BEGAN: Cell<u64> = const { Cell::new(0) };
        }
        let in_burst = SPAWNS.get() % BURST;
        if in_burst == 0 {
            BURST_BEGAN.set(clock::real());
        } else if in_burst == BURST - 1 && clock::real() - BURST_BEGAN.get() > SLOW_BURST {
            return SPAWNS.set(0);
        }
        SPAWNS.with(|spawns| self.count_spawn(spawns));
    }

    #[inline]
    fn count_spawn(&self, spawns: &Cell<usize>) {
        spawns.set(spawns.get() + 1);
        if spawns.get() % BURST == 0 && spawns.get() >= UNSLOWED {
            self.end_burst();
        }
    }

    #[cold]
    fn end_burst(&self) {
        let queued = self.queued();
        let gave_up_at = self.spawners.gave_up_at.fetch_min(queued, Relaxed).min(queued);
        if queued > LOW_WATER && queued >= 2 * gave_up_at {
            let as_task = Worker::with_current(|worker| {
                worker.info.counters.spawn_waits.bump();
                worker.lend_processor(|| self.wait_for_room(queued));
            });
            if as_task.is_none() {
                self.wait_for_room(queued);
            }
        }
    }

    /// Others may be adding tasks meanwhile. So it goes by how many start, and waits only for as many as
    /// are `queued` now.
    fn wait_for_room(&self, queued: usize) {
        let spawners = &self.spawners;
        let count_started = || self.total(|counters| &counters.started) as usize;
        let mut started = count_started();
        let goal = started + queued;
        spawners.waiting.fetch_add(1, SeqCst);
        let mut lock = spawners.lock.lock();
        let gave_up_at = loop {
            // The more are left, the longer we watch them: the workers may only have lacked a core.
            let slices = (goal - started).div_ceil(BURST);
            let window = Duration::from_nanos(slices as u64 * TIME_SLICE);
            let is_full = |_: &mut ()| self.queued() > LOW_WATER;
            let waited = spawners.has_room.wait_timeout_while(lock, window, is_full);
            let (relocked, timeout) = waited.unwrap_or_else(PoisonError::into_inner);
            lock = relocked;
            let before = std::mem::replace(&mut started, count_started());
            if !timeout.timed_out() || started >= goal {
                break 0;
            }
            if started < before + slices * HEADWAY {
                break self.queued();
            }
        };
        spawners.gave_up_at.store(gave_up_at, Relaxed);
        spawners.waiting.fetch_sub(1, SeqCst);
    }

    /// Called by every worker at its maintenance, and when it runs out of tasks.
    pub(super) fn wake_spawners_if_room(&self) {
        if self.spawners.waiting.load(SeqCst) > 0 && self.queued() <= LOW_WATER {
            drop(self.spawners.lock.lock());
            self.spawners.has_room.notify_all();
        }
    }

    /// About how many tasks wait for a worker.
    fn queued(&self) -> usize {
        let on_processors: usize = self.processors.iter().map(|each| each.queue.waiting()).sum();
        on_processors + self.injector.len() + self.urgent_injector.len()
    }
}

#[cold]
fn refuse(NewTask { mut job, .. }: NewTask, scope: Option<&ScopeState>, cause: Payload) {
    if let Some(scope) = scope {
        job.set_scope(scope.add(None));
    }
    job.run(Some(cause), || {});
}
