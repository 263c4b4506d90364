//! Timers: one heap per processor, fired by the scheduler and never early.
//!
//! A timer either ends a task's wait or spawns a task, so firing one runs no user code.

mod heap;

use crate::clock::Deadline;
use crate::lock::{Lock, LockGuard};
use crate::sched::shared::Shared;
use crate::sched::worker::Worker;
use crate::task::record::{Runnable, TaskRef};
use crate::task::spawn::Launch;
use crate::task::warmth;
use heap::{Heap, Key};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The most timers fired under one hold of a heap's lock.
const BATCH: usize = 16;
/// How many turns before its own a sleeper's memory is asked for.
const LEAD: usize = 2;

pub(crate) enum Action {
    /// Removed by the task before its wait is over, so it never meets a later wait.
    TimeOut(TaskRef),
    Spawn(Box<Launch>),
}

#[repr(align(128))]
pub(crate) struct Timers {
    heap: Lock<Heap<Action>>,
    /// The heap's earliest time, or `u64::MAX`. Written under the lock.
    earliest: AtomicU64,
}

impl Timers {
    pub(crate) fn new() -> Timers {
        Timers { heap: Lock::new(Heap::new()), earliest: AtomicU64::new(u64::MAX) }
    }

    #[inline]
    pub(crate) fn earliest(&self) -> u64 {
        self.earliest.load(Relaxed)
    }

    pub(crate) fn len(&self) -> usize {
        self.heap.lock().len()
    }

    fn unlock(&self, heap: LockGuard<'_, Heap<Action>>) {
        self.earliest.store(heap.earliest().unwrap_or(u64::MAX), Relaxed);
    }

    pub(crate) fn cancel(&self, key: Key) -> Option<Action> {
        let mut heap = self.heap.lock();
        let action = heap.remove(key);
        self.unlock(heap);
        action
    }

    /// Fires the timers that are due at `now`, and adds the tasks to run to `woken`.
    pub(crate) fn fire(&self, now: u64, runtime: &Shared, woken: &mut Vec<Runnable>) {
        while self.earliest() <= now {
            let mut heap = self.heap.lock();
            // In two passes, so that the tasks' cache misses overlap.
            let mut sleepers = [None; BATCH];
            for (sleeper, action) in
                sleepers.iter_mut().zip(std::iter::from_fn(|| heap.pop_due(now)))
            {
                match action {
                    Action::TimeOut(task) => warmth::warm_record(sleeper.insert(task)),
                    Action::Spawn(launch) => woken.push(runtime.admit(*launch)),
                }
            }
            for task in sleepers.iter().flatten() {
                if let Some(leader) = woken.iter().nth_back(LEAD - 1) {
                    leader.warmth.set_follower(task);
                }
                woken.extend(task.parker.time_out().and_then(|wakeup| wakeup.into_runnable()));
            }
            self.unlock(heap);
        }
    }

    /// For shutdown: spawns at once the tasks that were to come, so that they drop their closures.
    pub(crate) fn spawn_early(&self, runtime: &Shared) {
        let mut heap = self.heap.lock();
        for action in heap.remove_where(|action| matches!(action, Action::Spawn(_))) {
            if let Action::Spawn(launch) = action {
                runtime.inject(runtime.admit(*launch));
            }
        }
        self.unlock(heap);
    }
}

impl Shared {
    /// Adds a timer to the caller's processor, or to any.
    pub(crate) fn add_timer(&self, when: Deadline, action: Action) -> (&Arc<Timers>, Key) {
        let seat = Worker::with_current(|worker| worker.last_seat()).unwrap_or(0);
        let timers = &self.processors[seat % self.processors.len()].timers;
        let mut heap = timers.heap.lock();
        let key = heap.insert(when.0, action);
        let is_earliest = when.0 < timers.earliest();
        timers.unlock(heap);
        if is_earliest {
            self.poller.ring_no_later_than(when.0);
        }
        (timers, key)
    }

    /// As [`Timers::fire`], for every processor.
    pub(crate) fn fire_timers(&self, now: u64, woken: &mut Vec<Runnable>) {
        self.processors.iter().for_each(|processor| processor.timers.fire(now, self, woken));
    }

    pub(crate) fn next_timer(&self) -> u64 {
        self.processors.iter().map(|processor| processor.timers.earliest()).fold(u64::MAX, u64::min)
    }
}

/// A task that is to be spawned at a set time. Dropping this does not cancel it.
pub struct Scheduled(Arc<Timers>, Key);

impl Scheduled {
    /// Has the caller's runtime, or the default one, spawn `f` at `when`. If that runtime shuts down
    /// first, `f` is dropped.
    #[track_caller]
    pub fn new(when: Deadline, f: impl FnOnce() + Send + 'static) -> Scheduled {
        Scheduled::on(&crate::runtime::current(), when, f)
    }

    /// As [`new`](Self::new), on the default runtime, which never shuts down.
    #[track_caller]
    pub fn lasting(when: Deadline, f: impl FnOnce() + Send + 'static) -> Scheduled {
        Scheduled::on(crate::runtime::default(), when, f)
    }

    #[track_caller]
    fn on(runtime: &Shared, when: Deadline, f: impl FnOnce() + Send + 'static) -> Scheduled {
        let (launch, _detached) = Launch::new(f);
        let (timers, key) = runtime.add_timer(when, Action::Spawn(Box::new(launch)));
        Scheduled(Arc::clone(timers), key)
    }

    /// Whether this kept the task from being spawned.
    pub fn cancel(&self) -> bool {
        self.0.cancel(self.1).is_some()
    }
}

crate::opaque_debug!(Scheduled);
