//! A processor's run queue. Its worker takes from four places, in this order:
//!
//! 1. The *urgent* tasks, first in, first out. Each begins a *chain*: until the tasks that it wakes or
//!    spawns have run, and theirs in turn, those go first. A turn without a processor has no runnext, so
//!    what it wakes or spawns comes here, marked as one chain.
//! 2. *Runnext*, the one task that was spawned or woken last. Its data is still in the cache, and
//!    whoever queued it is likely to wait for it.
//! 3. The *nested* tasks, the newest first. A task that is pushed out of runnext goes here if it is new, or
//!    belongs to a chain. So a tree of tasks unfolds depth first, and takes a stack for each level where
//!    first in, first out would take one for each inner node.
//! 4. The *ordinary* tasks, first in, first out.
//!
//! [`RunQueue::charge`] sees to it that nobody starves. Of the nested tasks a thief takes the oldest, which in
//! a tree are the largest parts.
//!
//! Each of the three [lists](super::lists) is a crossbeam deque, whose other end is for thieves. A deque has one
//! owner, but a worker can lose its processor in the middle of queueing, so the owner's ends are under a
//! lock. That costs a push nothing, as it also does the work of a fence, which [`idle`](super::idle) explains.

use super::TIME_SLICE;
use super::lists::{Fifo, FifoStealer, LOOK_AHEAD, Lifo, steal_half};
use crate::task::record::{Runnable, Urgency};
use crossbeam_deque::{Stealer, Worker as Deque};
use gopark_lanes::util::lock::Lock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The most that one [`RunQueue::charge`] counts. The time may be that of turns before the present chain,
/// and that alone must not end it.
const MOST_CHARGED: u64 = TIME_SLICE / 4;
/// About so many stacks fit the second-level cache, as their tops all compete for the same few sets.
const ORDINARY_COLD_FROM: usize = 128;
/// A task that has waited for a timer or a socket has left the cache, however few are woken with it.
const URGENT_COLD_FROM: usize = 2 * LOOK_AHEAD;

pub(super) struct RunQueue {
    owner: Lock<OwnerEnds>,
    /// Twice the number of tasks in the lists, and one for runnext. Written under the lock.
    summary: AtomicUsize,
    urgent: FifoStealer,
    nested: Stealer<Runnable>,
    ordinary: FifoStealer,
}

struct OwnerEnds {
    runnext: Option<Runnable>,
    runnext_is_new: bool,
    urgent: Fifo,
    nested: Lifo,
    ordinary: Fifo,
    /// Whether the running task belongs to a chain.
    is_in_chain: bool,
    /// That chain, or else the last.
    chain: Chain,
    /// How long runnext and the nested tasks have gone ahead of the ordinary ones.
    ahead_for: u64,
    /// How much longer urgent tasks may go first. The others' turns earn it, so each get half of the time.
    urgent_credit: i64,
}

struct Chain {
    /// That of the task which began it.
    urgency: Urgency,
    /// How many of the newest nested tasks belong to it.
    nested: usize,
    spent: u64,
}

/// A task that has left the queue for its turn.
pub(super) struct Popped {
    pub(super) task: Runnable,
    pub(super) from_runnext: bool,
    pub(super) is_urgent: bool,
}

impl RunQueue {
    pub(super) fn new() -> RunQueue {
        let ends = OwnerEnds {
            runnext: None,
            runnext_is_new: false,
            urgent: Fifo::new(URGENT_COLD_FROM),
            nested: Lifo::new(),
            ordinary: Fifo::new(ORDINARY_COLD_FROM),
            is_in_chain: false,
            chain: Chain::new(Urgency::OWN, 0),
            ahead_for: 0,
            urgent_credit: TIME_SLICE as i64,
        };
        RunQueue {
            summary: AtomicUsize::new(0),
            urgent: ends.urgent.stealer(),
            nested: ends.nested.stealer(),
            ordinary: ends.ordinary.stealer(),
            owner: Lock::new(ends),
        }
    }

    #[inline(always)]
    fn change<R>(&self, change: impl FnOnce(&mut OwnerEnds) -> R) -> R {
        let mut ends = self.owner.lock();
        let result = change(&mut ends);
        self.summarize(&ends);
        result
    }

    #[inline(always)]
    fn summarize(&self, ends: &OwnerEnds) {
        let listed = ends.urgent.len + ends.nested.len + ends.ordinary.len;
        self.summary.store(2 * listed + usize::from(ends.runnext.is_some()), Relaxed);
    }

    /// How many wait behind runnext. Like [`is_empty`](Self::is_empty), it may be out of date.
    #[inline]
    pub(super) fn waiting(&self) -> usize {
        self.summary.load(Relaxed) / 2
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.summary.load(Relaxed) == 0
    }

    /// Looks under the lock. Whoever queues a task later sees all that the caller did before.
    pub(super) fn surely_has_work(&self) -> bool {
        let _ends = self.owner.lock();
        !self.is_empty()
    }

    /// For a task that the running one has woken, or has spawned and that `is_new`.
    #[inline(always)]
    pub(super) fn push_runnext(&self, task: Runnable, is_new: bool) {
        let mut ends = self.owner.lock();
        let displaced = ends.runnext.replace(task);
        let was_new = std::mem::replace(&mut ends.runnext_is_new, is_new);
        if let Some(displaced) = displaced {
            ends.push_displaced(displaced, was_new);
        }
        self.summarize(&ends);
    }

    pub(super) fn push_all(&self, tasks: impl Iterator<Item = Runnable>) {
        self.change(|ends| {
            for task in tasks {
                ends.push_back(task);
            }
        });
    }

    /// Takes the next task, after queueing the one that has `yielded`. That leaves the queue no longer
    /// than it was, so nobody need be woken for it.
    #[inline(always)]
    pub(super) fn pop(&self, yielded: Option<Runnable>) -> Option<Popped> {
        let mut ends = self.owner.lock();
        if let Some(task) = yielded {
            ends.push_back(task);
        }
        let popped = ends.pop();
        self.summarize(&ends);
        popped
    }

    /// Charges `time` to the sort of task that ran last, and ends its time slice if that is
    /// used up. A chain then stops being urgent. If others wait, runnext and the nested tasks go to the back.
    pub(super) fn charge(&self, time: u64) {
        let time = time.min(MOST_CHARGED);
        self.change(|ends| {
            let others_wait = ends.ordinary.len + ends.nested.len > 0;
            let earned = if ends.is_in_chain && others_wait { -(time as i64) } else { time as i64 };
            ends.urgent_credit =
                (ends.urgent_credit + earned).clamp(-(TIME_SLICE as i64), TIME_SLICE as i64);
            if ends.is_in_chain {
                ends.spend(time);
            } else {
                ends.ahead_for += time;
                if ends.ahead_for >= TIME_SLICE && others_wait {
                    ends.send_to_the_back();
                }
            }
        });
    }

    /// Makes the running task the first of a chain, unless it is in one or it is the others' turn.
    pub(super) fn begin_chain_now(&self) {
        self.change(|ends| {
            if !ends.is_in_chain && ends.urgent_credit > 0 {
                ends.enter(Chain::new(Urgency::OWN, 0));
            }
        });
    }

    /// For the monitor, which has seen one turn use up a whole time slice.
    pub(super) fn end_chain(&self) {
        self.owner.lock().spend(TIME_SLICE);
    }

    /// Takes an urgent task that its worker does not get to.
    pub(super) fn take_urgent(&self) -> Option<Runnable> {
        self.change(|ends| ends.urgent.pop())
    }

    /// For the monitor: takes the next task of any list, if it is `wanted`.
    pub(super) fn take_if(&self, wanted: impl Fn(&Runnable) -> bool) -> Option<Runnable> {
        self.change(|ends| {
            for list in [&mut ends.urgent, &mut ends.ordinary] {
                match list.pop() {
                    Some(task) if wanted(&task) => return Some(task),
                    Some(task) => list.put_back(task),
                    None => {}
                }
            }
            let task = ends.nested.pop()?;
            if wanted(&task) {
                return Some(task);
            }
            ends.nested.push(task);
            None
        })
    }

    /// For the monitor: takes all tasks that are `wanted`. The others keep their order.
    pub(super) fn take_where(&self, wanted: impl Fn(&Runnable) -> bool) -> Vec<Runnable> {
        let mut taken = Vec::new();
        self.change(|ends| {
            taken.extend(ends.runnext.take_if(|task| wanted(task)));
            for task in ends.nested.take_all() {
                if wanted(&task) { taken.push(task) } else { ends.nested.push(task) }
            }
            for list in [&mut ends.urgent, &mut ends.ordinary] {
                for task in Vec::from_iter(std::iter::from_fn(|| list.pop())) {
                    if wanted(&task) { taken.push(task) } else { list.push(task) }
                }
            }
        });
        taken
    }

    /// Gives back the memory that a burst has left.
    pub(super) fn shrink(&self) {
        self.owner.lock().nested.shrink();
    }

    /// Moves up to half of one list to `loot`, which is empty.
    ///
    /// A steal may have crossbeam's collector run the destructors that any code in the process has deferred
    /// to it. So no lock is held meanwhile, and the counts are put right afterwards.
    pub(super) fn steal(&self, loot: &Deque<Runnable>) {
        if self.urgent.steal(loot) {
            self.change(|ends| ends.urgent.len -= loot.len());
        } else if let Some(task) = self.take_urgent() {
            loot.push(task);
        } else if self.ordinary.steal(loot) {
            self.change(|ends| ends.ordinary.len -= loot.len());
        } else if steal_half(&self.nested, loot) {
            self.change(|ends| ends.nested.len -= loot.len());
        } else {
            // What is in no deque can be had only under the lock.
            self.change(|ends| match ends.ordinary.pop() {
                Some(task) => loot.push(task),
                None => ends.nested.steal_overflow(loot),
            });
        }
    }

    pub(super) fn steal_runnext(&self) -> Option<Runnable> {
        self.change(|ends| ends.runnext.take())
    }
}

impl Chain {
    fn new(urgency: Urgency, spent: u64) -> Chain {
        Chain { urgency, nested: 0, spent }
    }

    /// Whether a task from the urgent list belongs to it.
    fn includes(&self, task: &Runnable) -> bool {
        task.urgency() == self.urgency && self.urgency.is_shared()
    }
}

impl OwnerEnds {
    #[inline(always)]
    fn pop(&mut self) -> Option<Popped> {
        if self.is_in_chain || self.urgent.len > 0 {
            if let Some(popped) = self.pop_urgent() {
                return Some(popped);
            }
        }
        if let Some(task) = self.runnext.take() {
            return Some(Popped { task, from_runnext: true, is_urgent: false });
        }
        if let Some(task) = self.nested.pop() {
            return Some(Popped { task, from_runnext: false, is_urgent: false });
        }
        self.ahead_for = 0;
        if let Some(task) = self.ordinary.pop() {
            return Some(Popped { task, from_runnext: false, is_urgent: false });
        }
        // Nobody else wants the time.
        self.begin_chain()
    }

    /// The next task of the present chain, or the first of another if it is the urgent tasks' turn.
    #[inline(never)]
    fn pop_urgent(&mut self) -> Option<Popped> {
        if self.is_in_chain {
            if let Some(task) = self.runnext.take() {
                return Some(Popped { task, from_runnext: true, is_urgent: true });
            }
            if self.chain.nested > 0 {
                self.chain.nested -= 1;
                if let Some(task) = self.nested.pop() {
                    return Some(Popped { task, from_runnext: false, is_urgent: true });
                }
            }
            self.is_in_chain = false;
        }
        if self.urgent_credit > 0 { self.begin_chain() } else { None }
    }

    fn begin_chain(&mut self) -> Option<Popped> {
        let mut task = self.urgent.pop()?;
        while self.chain.includes(&task) && self.chain.spent >= TIME_SLICE {
            task.set_urgency(Urgency::NONE);
            self.push_back(task);
            task = self.urgent.pop()?;
        }
        let spent = if self.chain.includes(&task) { self.chain.spent } else { 0 };
        self.enter(Chain::new(task.urgency(), spent));
        Some(Popped { task, from_runnext: false, is_urgent: true })
    }

    fn enter(&mut self, chain: Chain) {
        self.chain = chain;
        self.is_in_chain = true;
        // Runnext is the chain's now. Whoever was there goes first afterwards.
        if let Some(interrupted) = self.runnext.take() {
            self.nested.push(interrupted);
        }
    }

    fn spend(&mut self, time: u64) {
        self.chain.spent += time;
        if self.chain.spent >= TIME_SLICE {
            self.is_in_chain = false;
        }
    }

    #[inline(never)]
    fn push_displaced(&mut self, task: Runnable, is_new: bool) {
        if self.is_in_chain {
            self.chain.nested += 1;
            self.nested.push(task);
        } else if is_new {
            self.nested.push(task);
        } else {
            self.push_back(task);
        }
    }

    /// The list is chosen under the lock. So if the task is aborted, either this or the monitor's search for
    /// such tasks sees it.
    #[inline(always)]
    fn push_back(&mut self, task: Runnable) {
        let list = if task.is_urgent() { &mut self.urgent } else { &mut self.ordinary };
        list.push(task);
    }

    /// Makes the nested tasks ordinary ones, the oldest first, and then runnext.
    fn send_to_the_back(&mut self) {
        self.ahead_for = 0;
        for task in self.nested.take_all() {
            self.push_back(task);
        }
        if let Some(task) = self.runnext.take() {
            self.push_back(task);
        }
    }
}
