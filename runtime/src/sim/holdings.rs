//! The locks that a simulation's tasks hold, and those that they wait for.
//!
//! Tests that run side by side may share a lock in a static. If a task waits for a lock that no task
//! of its simulation holds, an *outsider* has it: another simulation, runtime or thread. That wait is
//! no deadlock, and takes no virtual time. A semaphore's permits and a running `Once` count as locks.

use crate::task::record::TaskRef;
use gopark_lanes::util::lock::SlowLock;
use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};

/// A lock is known by its address.
#[derive(Default)]
pub(super) struct Holdings {
    /// How many holds our tasks have on each. One that an earlier seed has leaked is still ours.
    held: BTreeMap<usize, usize>,
    waiters: BTreeMap<usize, VecDeque<TaskRef>>,
    /// The task whose step has just ended at an outsider's lock.
    pub(super) held_up: Option<TaskRef>,
}

impl Holdings {
    pub(super) fn change(&mut self, lock: usize, change: isize) {
        let holds = self.held.entry(lock).or_default();
        // A guard may have been brought in from outside.
        *holds = holds.saturating_add_signed(change);
        if *holds == 0 {
            self.held.remove(&lock);
        }
    }

    pub(super) fn add_waiter(&mut self, lock: usize, task: TaskRef) {
        if self.is_outside(lock) {
            self.held_up = Some(task);
        }
        self.waiters.entry(lock).or_default().push_back(task);
    }

    pub(super) fn remove_waiter(&mut self, lock: usize, task: TaskRef) {
        // An abort may have ended the wait before the step ended.
        self.held_up = None;
        let Some(waiters) = self.waiters.get_mut(&lock) else { return };
        if let Some(place) = waiters.iter().position(|waiter| waiter.id() == task.id()) {
            waiters.remove(place);
        }
        if waiters.is_empty() {
            self.waiters.remove(&lock);
        }
    }

    /// Whether none of our tasks has `lock`, and none has been woken to take it.
    fn is_outside(&self, lock: usize) -> bool {
        let mut waiters = self.waiters.get(&lock).into_iter().flatten();
        !self.held.contains_key(&lock) && waiters.all(|task| task.parker.is_armed())
    }

    pub(super) fn has_waiters(&self) -> bool {
        !self.waiters.is_empty()
    }

    /// Whether some task waits for an outsider.
    pub(super) fn awaits_outsider(&self) -> bool {
        self.waiters.keys().any(|&lock| self.is_outside(lock))
    }

    /// Whether some waiter has been woken, and has not run since.
    pub(super) fn has_woken_waiter(&self) -> bool {
        self.waiters.values().flatten().any(|task| !task.parker.is_armed())
    }

    pub(super) fn holds_any(&self) -> bool {
        !self.held.is_empty()
    }

    /// The outsiders never let go. From now on a wait for their locks is like any other.
    pub(super) fn give_up_on_outsiders(&mut self) {
        for &lock in self.waiters.keys() {
            self.held.entry(lock).or_insert(1);
        }
    }
}

/// A simulation that stands still for outsiders. Other simulations see it for as long as it lives.
pub(super) struct Standstill {
    held: Vec<usize>,
    wanted: Vec<usize>,
}

static STANDSTILLS: SlowLock<Vec<Weak<Standstill>>> = SlowLock::new(Vec::new());

impl Standstill {
    pub(super) fn of(holdings: &Holdings) -> Arc<Standstill> {
        // A lock whose waiter is woken is as good as held: nobody else is woken until it runs.
        let (wanted, mut held): (Vec<_>, Vec<_>) =
            holdings.waiters.keys().partition(|&&lock| holdings.is_outside(lock));
        held.extend(holdings.held.keys());
        let standstill = Arc::new(Standstill { held, wanted });
        let mut all = STANDSTILLS.lock();
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&standstill));
        standstill
    }

    /// Whether it waits for a simulation that stands still, while one waits for it. Then standing
    /// still may be all that keeps them from going on.
    pub(super) fn is_mutual(&self) -> bool {
        let all = Vec::from_iter(STANDSTILLS.lock().iter().filter_map(Weak::upgrade));
        all.iter().any(|other| self.waits_for(other))
            && all.iter().any(|other| other.waits_for(self))
    }

    fn waits_for(&self, other: &Standstill) -> bool {
        self.wanted.iter().any(|lock| other.held.contains(lock))
    }
}
