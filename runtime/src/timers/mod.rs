//! Timers: one heap per processor, fired by the scheduler and never early.
//!
//! A timer either ends a task's wait or spawns a task, so firing one runs no user code.

pub(crate) mod heap;

use crate::sched::Shared;
use crate::sched::Worker;
use crate::task::job::NewTask;
use crate::task::record::{Runnable, TaskRef};
use crate::time::Deadline;
use crate::timers::heap::{Heap, Key};
use crate::wait::parker::Wakeup;
use gopark_lanes::util::lock::{Lock, LockGuard};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(crate) enum Action {
    /// Removed by the task before its wait is over, so it never meets a later wait.
    TimeOut(TaskRef),
    Spawn(Box<NewTask>),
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
        if self.earliest() > now {
            return;
        }
        let mut heap = self.heap.lock();
        while let Some(action) = heap.pop_due(now) {
            match action {
                Action::TimeOut(task) => {
                    woken.extend(task.parker.time_out().and_then(Wakeup::into_runnable))
                }
                Action::Spawn(new_task) => woken.push(runtime.admit(*new_task)),
            }
        }
        self.unlock(heap);
    }

    /// For shutdown: spawns at once the tasks that were to come, so that they drop their closures.
    pub(crate) fn spawn_early(&self, runtime: &Shared) {
        let mut heap = self.heap.lock();
        for action in heap.remove_where(|action| matches!(action, Action::Spawn(_))) {
            if let Action::Spawn(new_task) = action {
                runtime.inject(runtime.admit(*new_task));
            }
        }
        self.unlock(heap);
    }
}

impl Shared {
    /// Adds a timer to the caller's processor, or to any.
    pub(crate) fn add_timer(&self, when: Deadline, action: Action) -> (&Arc<Timers>, Key) {
        let processor = Worker::with_current(|worker| worker.last_processor()).unwrap_or(0);
        let timers = &self.processors[processor % self.config.procs].timers;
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
