//! A run queue: the tasks that wait for a worker.
//!
//! Its owner takes from three places, in this order:
//!
//! 1. *Runnext*, the one task that was spawned or woken last. Its data is still in the cache, and
//!    whoever queued it is likely to wait for it.
//! 2. The *nested* tasks, a stack. When a task spawns several and then parks or ends, they go here,
//!    ahead of older tasks. So a tree of tasks unfolds depth first, and takes a stack for each level
//!    where first in, first out would take one for each inner node.
//! 3. The rest, first in, first out.
//!
//! [`pick`](super::pick) sees to it that the first two starve nobody. A thief takes the oldest tasks,
//! which in a tree are the largest parts.
//!
//! It is all under one lock. The owner pays one atomic operation for that, where a lock-free deque
//! needs one to take a task and a fence to announce one: the lock does the fence's work too, as
//! [`idle`](super::idle) explains.

use crate::task::record::Runnable;
use gopark_lanes::util::lock::Lock;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The most tasks that move at once: about a microsecond's copying, for which the owner may wait.
const MOST_MOVED: usize = 256;
/// So many tasks, at half a kilobyte each, fill the first-level cache. From a longer queue each is loaded
/// a little ahead of its turn.
const COLD_FROM: usize = 64;
/// The room that an empty queue keeps. A burst of spawns needs no more.
pub(crate) const KEPT_ROOM: usize = 4096;

#[derive(Default)]
pub(crate) struct RunQueue {
    tasks: Lock<Tasks>,
    /// Twice the number that wait behind runnext, and one for runnext. Written under the lock.
    summary: AtomicUsize,
}

#[derive(Default)]
struct Tasks {
    runnext: Option<Runnable>,
    /// The next to run is the last.
    nested: Vec<Runnable>,
    fifo: VecDeque<Runnable>,
    /// How many have gone from runnext to the back of `fifo` in the owner's present turn.
    displaced: usize,
}

/// Where the owner found a task.
pub(crate) enum Place {
    Runnext,
    Nested,
    Fifo,
}

impl Tasks {
    #[inline(always)]
    fn pop(&mut self) -> Option<(Runnable, Place)> {
        self.displaced = 0;
        if let Some(task) = self.runnext.take() {
            return Some((task, Place::Runnext));
        }
        if let Some(task) = self.nested.pop() {
            return Some((task, Place::Nested));
        }
        let task = self.fifo.pop_front()?;
        if self.fifo.len() >= COLD_FROM {
            self.fifo[0].prefetch_turn();
            self.fifo[2].prefetch();
        }
        Some((task, Place::Fifo))
    }
}

impl RunQueue {
    #[inline(always)]
    fn change<R>(&self, change: impl FnOnce(&mut Tasks) -> R) -> R {
        let mut tasks = self.tasks.lock();
        let result = change(&mut tasks);
        let behind = tasks.nested.len() + tasks.fifo.len();
        self.summary.store(2 * behind + usize::from(tasks.runnext.is_some()), Relaxed);
        result
    }

    /// How many wait behind runnext. Like [`is_empty`](Self::is_empty), it may be out of date.
    #[inline]
    pub(crate) fn waiting(&self) -> usize {
        self.summary.load(Relaxed) / 2
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.summary.load(Relaxed) == 0
    }

    /// Looks under the lock. Whoever queues a task later sees all that the caller did before.
    pub(crate) fn surely_has_work(&self) -> bool {
        self.change(|_| !self.is_empty())
    }

    #[inline]
    pub(crate) fn push(&self, task: Runnable) {
        self.change(|tasks| tasks.fifo.push_back(task));
    }

    /// Empties `batch` into the back of the queue.
    pub(crate) fn append(&self, batch: &mut Vec<Runnable>) {
        if !batch.is_empty() {
            self.change(|tasks| tasks.fifo.extend(batch.drain(..)));
        }
    }

    #[inline]
    pub(crate) fn push_runnext(&self, task: Runnable) {
        self.change(|tasks| {
            if let Some(displaced) = tasks.runnext.replace(task) {
                tasks.fifo.push_back(displaced);
                tasks.displaced += 1;
            }
        });
    }

    #[inline(always)]
    pub(crate) fn pop(&self) -> Option<(Runnable, Place)> {
        (!self.is_empty()).then(|| {
            self.change(
                #[inline(always)]
                |tasks| tasks.pop(),
            )
        })?
    }

    /// Nests the tasks that this turn has queued. They keep their order.
    pub(crate) fn nest(&self) {
        self.change(|Tasks { nested, fifo, displaced, .. }| {
            let older = fifo.len().saturating_sub(std::mem::take(displaced));
            if older + nested.len() > 0 {
                nested.extend(fifo.drain(older..).rev());
            }
        });
    }

    /// Sends runnext to the back, after the `nested` tasks if those go too.
    pub(crate) fn demote(&self, nested: bool) {
        self.change(|tasks| {
            if nested {
                tasks.fifo.extend(tasks.nested.drain(..));
            }
            tasks.fifo.extend(tasks.runnext.take());
        });
    }

    /// Moves one in `share` of the tasks behind runnext to `batch`, the oldest first.
    pub(crate) fn steal(&self, share: usize, batch: &mut Vec<Runnable>) {
        let part = |len: usize| len.div_ceil(share).min(MOST_MOVED);
        self.change(|Tasks { nested, fifo, .. }| match fifo.len() {
            0 => batch.extend(nested.drain(..part(nested.len()))),
            len => batch.extend(fifo.drain(..part(len))),
        });
    }

    pub(crate) fn steal_runnext(&self) -> Option<Runnable> {
        self.change(|tasks| tasks.runnext.take())
    }

    /// Takes all tasks, in the order in which they would have run.
    pub(crate) fn drain(&self, batch: &mut Vec<Runnable>) {
        self.change(|tasks| batch.extend(std::iter::from_fn(|| Some(tasks.pop()?.0))));
    }

    /// Gives back the memory that a burst has left.
    pub(crate) fn shrink(&self) {
        self.change(|tasks| {
            tasks.fifo.shrink_to(KEPT_ROOM);
            tasks.nested.shrink_to(KEPT_ROOM);
        });
    }
}
