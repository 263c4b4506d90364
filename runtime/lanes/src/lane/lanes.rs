//! A runtime's lanes, as a whole.
//!
//! A task that ends without pausing leaves its lane to the next, so a stream of those needs one lane
//! for each worker, and is not counted for its kind.

#![allow(unsafe_code)]

use super::hold::{Backlog, Chained};
use super::kind::{KindCache, KindKey, Kinds};
use super::pool::Pool;
use super::thread::{LaneThread, LaneThreads};
use super::{Lane, LaneRef, Requeue};
use crate::settings::{Settings, Sharing};
use crate::stack::StackPool;
use crate::util::free_list::Cache;
use crate::util::lock::SlowLock;
use std::cell::RefCell;
use std::io;
use std::sync::atomic::Ordering::Relaxed;

/// How many lanes one kind gets: more than the threads that most thread-based servers allow
/// themselves, yet some 10 MB with glibc's allocator.
pub(super) const LANES_PER_KIND: usize = 1024;
/// `tracing-subscriber` panics past 4,096 threads, and workers count too.
const CROWDED: usize = 4000;
/// What a kind gets in a crowded runtime: enough for its tasks to run in parallel.
pub(super) const LANES_PER_KIND_IF_CROWDED: usize = 16;
/// How many empty lanes a worker keeps. A tree of tasks takes one for each level of its depth.
const CACHED: usize = 32;

/// All lanes of one runtime.
pub struct Lanes<T> {
    /// For most tasks.
    common: Pool<T>,
    /// For those that asked for a lane of their own.
    private: Pool<T>,
    pub(super) kinds: Kinds,
    pub(super) threads: LaneThreads,
    /// Holds the panic counts of tasks whose lanes others are using.
    pub(super) spare: SlowLock<Option<LaneThread>>,
}

/// What a worker keeps, so that it shares no memory with others while it starts and ends tasks.
pub struct LaneCache<T> {
    pub(super) empty: RefCell<Cache<LaneRef<T>, CACHED>>,
    pub(super) kinds: RefCell<KindCache>,
}

impl<T> Default for LaneCache<T> {
    fn default() -> Self {
        LaneCache { empty: RefCell::default(), kinds: RefCell::default() }
    }
}

impl<T: Chained> Lanes<T> {
    /// It has no lane until [`prepare`](Self::prepare), and must not move after that.
    pub fn new(settings: &Settings) -> io::Result<Lanes<T>> {
        Ok(Lanes {
            common: Pool::new(settings.sharing, false),
            private: Pool::new(Sharing::Never, true),
            kinds: Kinds::new(settings.procs),
            threads: LaneThreads::new(settings)?,
            spare: SlowLock::new(None),
        })
    }

    /// Starts what a runtime needs to go on if it should get no more threads: one for a lane, and the spare.
    pub fn prepare(&self) -> io::Result<()> {
        let mut spare = self.spare.lock();
        if spare.is_none() && self.common.sharing != Sharing::Never {
            *spare = Some(self.threads.start(true)?);
        }
        if self.common.live.load(Relaxed) == 0 {
            self.common.start_thread(&self.threads, true)?;
        }
        Ok(())
    }

    #[inline]
    pub(super) fn pool(&self, private: bool) -> &Pool<T> {
        if private { &self.private } else { &self.common }
    }

    /// Where the lanes' threads get their stacks, of which they lend a part to tasks.
    #[inline]
    pub fn stacks(&self) -> &StackPool {
        &self.threads.stacks
    }

    /// Every lane, with those that have ended.
    pub fn iter(&self) -> impl Iterator<Item = LaneRef<T>> {
        self.common.all.iter().chain(self.private.all.iter())
    }

    /// How many lanes there are, or are about to be.
    pub fn live(&self) -> usize {
        self.common.live.load(Relaxed) + self.private.live.load(Relaxed)
    }

    /// Whether a new task that is ready to share would find a lane that nobody holds.
    pub fn has_free(&self) -> bool {
        self.common.threads_ahead() > 0
            || self.common.all.iter().any(|lane| lane.has_thread() && lane.hold.is_free())
    }

    /// How many tasks share a lane.
    pub fn sharing(&self) -> usize {
        self.common.all.iter().map(|lane| lane.tasks()).filter(|&tasks| tasks > 1).sum()
    }

    /// Whether a task that did not ask for a lane of its own may start on `held` without a search.
    #[inline]
    pub fn may_reuse(&self, held: &Lane<T>) -> bool {
        held.tasks() == 0 && !held.private && !self.may_have_full_kind()
    }

    #[inline]
    pub(super) fn may_have_full_kind(&self) -> bool {
        self.common.live.load(Relaxed) >= LANES_PER_KIND && self.common.sharing == Sharing::ByKind
    }

    /// Whether so many lanes exist that more are made only for kinds that have few.
    pub(super) fn is_crowded(&self) -> bool {
        self.live() >= CROWDED || self.threads.are_scarce()
    }

    /// For the holder of `lane`, whose task has paused. From then on the lane counts for the task's kind,
    /// which `key` names. `worker` is the index of the caller.
    #[inline(always)]
    pub fn note_pause(
        &self,
        lane: &Lane<T>,
        key: impl FnOnce() -> KindKey,
        worker: usize,
        cache: &LaneCache<T>,
    ) {
        if lane.kind.get().is_none() && self.pool(lane.private).sharing == Sharing::ByKind {
            self.count_for_kind(lane, key(), worker, cache);
        }
    }

    #[inline(never)]
    fn count_for_kind(&self, lane: &Lane<T>, key: KindKey, worker: usize, cache: &LaneCache<T>) {
        let kind = self.kinds.get(key, &mut cache.kinds.borrow_mut());
        kind.gain_lane(worker);
        lane.kind.set(Some(kind));
    }

    /// Lets go of a lane that no thread pointer is on. The caller must queue its backlog.
    #[inline(always)]
    pub fn release(&self, lane: LaneRef<T>, cache: &LaneCache<T>) -> Backlog<T> {
        if lane.tasks() > 0 || lane.listed.load(Relaxed) {
            lane.hold.release()
        } else {
            self.release_empty(lane, cache)
        }
    }

    #[inline(never)]
    fn release_empty(&self, lane: LaneRef<T>, cache: &LaneCache<T>) -> Backlog<T> {
        lane.listed.store(true, Relaxed);
        let backlog = lane.hold.release();
        let pool = self.pool(lane.private);
        // Under a cap, a task would share while this lane lay out of its sight.
        if pool.private || matches!(pool.sharing, Sharing::Cap(_)) {
            pool.empty.put([lane]);
        } else {
            pool.empty.give_back(lane, &mut cache.empty.borrow_mut());
        }
        backlog
    }

    /// Empties `cache`, so that its lanes can come to their end.
    pub fn flush(&self, cache: &LaneCache<T>) {
        self.common.empty.flush(&mut cache.empty.borrow_mut());
    }

    /// When the next lane without tasks is due to end.
    pub fn next_expiry(&self) -> Option<u64> {
        [&self.common, &self.private].iter().filter_map(|pool| pool.empty.next_expiry()).min()
    }

    /// Whether a lane without tasks is due to end by `time`.
    pub fn has_idle(&self, time: u64) -> bool {
        self.next_expiry().is_some_and(|due| due <= time)
    }

    /// Ends the lanes that are due to by `time`, and waits for their destructors.
    pub fn end_idle(&self, time: u64, requeue: Requeue<'_, T>) {
        let mut threads = self.common.take_expired(time, requeue);
        threads.append(&mut self.private.take_expired(time, requeue));
        // If this fails, the next task to start tries again, and is told the cause.
        let _ = self.prepare();
        // SAFETY: each was taken from a lane that was held and had no task, or never had a lane.
        unsafe { self.threads.end(threads) };
    }

    /// Ends the spare, and every lane without a task.
    ///
    /// # Safety
    ///
    /// Every worker has exited.
    pub unsafe fn end_all(&self) {
        let mut threads = Vec::from_iter(self.spare.lock().take());
        threads.append(&mut self.common.take_all());
        threads.append(&mut self.private.take_all());
        // SAFETY: only workers use a lane's storage.
        unsafe { self.threads.end(threads) };
    }

    /// After `end_all`: whether no lane's thread is left.
    pub fn are_gone(&self) -> bool {
        self.live() == 0 && self.threads.refused.lock().is_empty()
    }
}

crate::opaque_debug!(Lanes<T>, LaneCache<T>);
