//! The lists of which a run queue is made: each a crossbeam deque with an overflow.
//!
//! As in Go the deques are bounded, and the rest overflows. One that grew or shrank would register the lane
//! that it is on with crossbeam's epoch collector, and walk all the lanes that have.

use crate::task::record::Runnable;
use crossbeam_deque::{Injector, Steal, Stealer, Worker as Deque};
use std::collections::VecDeque;
use std::sync::Arc;

/// What a crossbeam deque holds without growing.
const CAPACITY: usize = 64;
/// So many turns before its own, a task that has left the cache is loaded again: long enough for a miss, and
/// for a second that depends on it.
pub(super) const LOOK_AHEAD: usize = 4;
/// The room that an empty buffer of tasks keeps. Only a rare burst needs more.
pub(super) const KEPT_ROOM: usize = 4096;

/// The owner's end of a list that is first in, first out. Tasks pass from the overflow through the deque
/// to `ahead`.
pub(super) struct Fifo {
    ahead: VecDeque<Runnable>,
    deque: Deque<Runnable>,
    overflow: Arc<Injector<Runnable>>,
    /// Too high for a moment after a steal, and never too low.
    pub(super) len: usize,
    /// The length from which its tasks are taken to have left the cache.
    cold_from: usize,
}

pub(super) struct FifoStealer {
    deque: Stealer<Runnable>,
    overflow: Arc<Injector<Runnable>>,
}

impl Fifo {
    pub(super) fn new(cold_from: usize) -> Fifo {
        Fifo {
            // Now, and not later on some task's lane.
            ahead: VecDeque::with_capacity(LOOK_AHEAD),
            deque: Deque::new_fifo(),
            overflow: Arc::default(),
            len: 0,
            cold_from,
        }
    }

    pub(super) fn stealer(&self) -> FifoStealer {
        FifoStealer { deque: self.deque.stealer(), overflow: Arc::clone(&self.overflow) }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, task: Runnable) {
        self.len += 1;
        if self.len == 1 {
            // Most lists hold one task at a time, and taking it from the deque would cost an atomic operation.
            self.ahead.push_back(task);
        } else if self.deque.len() < CAPACITY && self.overflow.is_empty() {
            self.deque.push(task);
        } else {
            self.overflow.push(task);
        }
    }

    pub(super) fn put_back(&mut self, task: Runnable) {
        self.len += 1;
        self.ahead.push_front(task);
    }

    #[inline(always)]
    pub(super) fn pop(&mut self) -> Option<Runnable> {
        if self.len == 0 {
            return None;
        }
        if self.len >= self.cold_from {
            self.look_ahead();
        }
        let task = self.ahead.pop_front().or_else(|| self.pop_deque())?;
        self.len -= 1;
        Some(task)
    }

    #[inline(always)]
    fn pop_deque(&self) -> Option<Runnable> {
        self.deque.pop().or_else(|| self.refill_and_pop())
    }

    /// One steal takes only half of a short overflow. The rest would keep every later task going that slower way.
    #[inline(never)]
    fn refill_and_pop(&self) -> Option<Runnable> {
        while self.deque.len() < CAPACITY {
            let room = CAPACITY - self.deque.len();
            if retry(|| self.overflow.steal_batch_with_limit(&self.deque, room)).is_none() {
                break;
            }
        }
        self.deque.pop()
    }

    /// A deque cannot be looked into, so the next few tasks leave it early to be prefetched.
    #[inline(never)]
    fn look_ahead(&mut self) {
        while self.ahead.len() < LOOK_AHEAD {
            let Some(task) = self.pop_deque() else { return };
            task.prefetch();
            self.ahead.push_back(task);
        }
        self.ahead[1].prefetch_turn();
    }
}

impl FifoStealer {
    pub(super) fn steal(&self, loot: &Deque<Runnable>) -> bool {
        retry(|| self.overflow.steal_batch_with_limit(loot, CAPACITY)).is_some()
            || steal_half(&self.deque, loot)
    }
}

/// The owner's end of a list that gives the newest first. Its overflow holds the newest, and is no
/// `Injector`, which would run a wide tree breadth first.
pub(super) struct Lifo {
    deque: Deque<Runnable>,
    overflow: VecDeque<Runnable>,
    /// As for a [`Fifo`].
    pub(super) len: usize,
}

impl Lifo {
    pub(super) fn new() -> Lifo {
        Lifo { deque: Deque::new_lifo(), overflow: VecDeque::new(), len: 0 }
    }

    pub(super) fn stealer(&self) -> Stealer<Runnable> {
        self.deque.stealer()
    }

    pub(super) fn shrink(&mut self) {
        self.overflow.shrink_to(KEPT_ROOM);
    }

    #[inline(always)]
    pub(super) fn push(&mut self, task: Runnable) {
        self.len += 1;
        if self.overflow.is_empty() && self.deque.len() < CAPACITY {
            self.deque.push(task);
        } else {
            self.overflow.push_back(task);
        }
    }

    #[inline(always)]
    pub(super) fn pop(&mut self) -> Option<Runnable> {
        if self.len == 0 {
            return None;
        }
        let task = self.overflow.pop_back().or_else(|| self.deque.pop())?;
        self.len -= 1;
        Some(task)
    }

    /// Empties the list, and gives the oldest first.
    pub(super) fn take_all(&mut self) -> Vec<Runnable> {
        let mut tasks = Vec::from_iter(std::iter::from_fn(|| self.pop()));
        tasks.reverse();
        tasks
    }

    pub(super) fn steal_overflow(&mut self, loot: &Deque<Runnable>) {
        let count = self.overflow.len().div_ceil(2).min(CAPACITY);
        self.len -= count;
        for task in self.overflow.drain(..count) {
            loot.push(task);
        }
    }
}

/// Moves up to half of a deque to `loot`. Returns whether there was anything.
pub(super) fn steal_half(deque: &Stealer<Runnable>, loot: &Deque<Runnable>) -> bool {
    !deque.is_empty() && retry(|| deque.steal_batch(loot)).is_some()
}

/// Repeats a steal until it has a clear outcome.
pub(super) fn retry<T>(mut steal: impl FnMut() -> Steal<T>) -> Option<T> {
    loop {
        match steal() {
            Steal::Success(stolen) => return Some(stolen),
            Steal::Empty => return None,
            Steal::Retry => {}
        }
    }
}
