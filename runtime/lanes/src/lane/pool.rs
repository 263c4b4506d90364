//! A runtime's lanes: how many there may be, which are empty, and the end of those that stay so.
//!
//! A task that ends without pausing leaves its lane to the next, so a stream of those needs one lane
//! for each worker, and is not counted for its kind.
//!
//! The lists of empty lanes are hints, since anybody may acquire any lane. Whoever has acquired one
//! checks it again, and whoever releases an empty one that is on no list puts it on one.

#![allow(unsafe_code)]

use super::hold::{Backlog, Chained};
use super::kind::{KindCache, KindKey, Kinds};
use super::thread::{BATCH, EndableThread, LaneThread, LaneThreads};
use super::{Lane, LaneRef};
use crate::settings::{Settings, Sharing};
use crate::util::clock;
use crate::util::lock::{Lock, SlowLock};
use crate::util::runtime_ref::Pinned;
use std::io;
use std::ops::DerefMut;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// How many lanes one kind gets: more than the threads that most thread-based servers allow
/// themselves, yet some 10 MB with glibc's allocator.
pub(super) const LANES_PER_KIND: usize = 1024;
/// `tracing-subscriber` panics past 4,096 threads, and workers count too.
const CROWDED: usize = 4000;
/// What a kind gets in a crowded runtime: enough for its tasks to run in parallel.
pub(super) const LANES_PER_KIND_IF_CROWDED: usize = 16;
/// How many empty lanes a worker keeps. A tree of tasks takes one for each level of its depth.
const CACHED: usize = 32;
/// The idle time of a lane that is never to end.
const KEPT: u64 = u64::MAX;

pub struct Lanes<T> {
    /// For most tasks, and for those that asked for a lane of their own.
    pub(super) pools: [Pool<T>; 2],
    pub(super) kinds: Kinds,
    pub threads: LaneThreads,
    /// Holds the panic counts of tasks whose lanes others are using.
    pub(super) spare: SlowLock<Option<LaneThread>>,
}

pub(super) struct Pool<T> {
    pub(super) sharing: Sharing,
    pub(super) private: bool,
    pub(super) all: Pinned<Lane<T>>,
    /// How many of them have a thread, or are about to.
    pub(super) live: AtomicUsize,
    /// Where to look first for a lane of any kind.
    pub(super) cursor: AtomicUsize,
    /// Lanes without tasks, and since when; the latest last.
    pub(super) empty: Lock<Vec<(LaneRef<T>, u64)>>,
    /// Lanes that have ended. Held while lanes are made.
    ended: SlowLock<Vec<LaneRef<T>>>,
}

/// What a worker keeps, so that it shares no memory with others while it starts and ends tasks.
pub struct LaneCache<T> {
    pub(super) empty: Vec<LaneRef<T>>,
    pub(super) kinds: KindCache,
}

impl<T> Default for LaneCache<T> {
    fn default() -> Self {
        LaneCache { empty: Vec::new(), kinds: KindCache::default() }
    }
}

impl<T: Chained> Lanes<T> {
    pub fn new(config: &Settings) -> io::Result<Lanes<T>> {
        let pool = |sharing, private| Pool {
            sharing,
            private,
            all: Pinned::default(),
            live: AtomicUsize::new(0),
            cursor: AtomicUsize::new(0),
            empty: Lock::default(),
            ended: SlowLock::default(),
        };
        Ok(Lanes {
            pools: [pool(config.sharing, false), pool(Sharing::Never, true)],
            kinds: Kinds::new(config.procs),
            threads: LaneThreads::new(config)?,
            spare: SlowLock::new(None),
        })
    }

    /// Makes what a runtime needs to go on if it should get no more threads: one lane, and the spare.
    pub fn prepare(&self) -> io::Result<()> {
        let mut spare = self.spare.lock();
        if spare.is_none() && self.pools[0].sharing != Sharing::Never {
            *spare = self.threads.start(1)?.pop();
        }
        drop(spare);
        self.pools[0].grow(&self.threads, 0, KEPT, true)
    }

    pub fn iter(&self) -> impl Iterator<Item = LaneRef<T>> {
        self.pools.iter().flat_map(|pool| pool.all.iter())
    }

    pub fn live(&self) -> usize {
        self.pools.iter().map(|pool| pool.live.load(Relaxed)).sum()
    }

    /// Whether a new task that is ready to share would find a lane that nobody holds.
    pub fn has_free(&self) -> bool {
        self.pools[0].all.iter().any(|lane| lane.has_thread() && lane.hold.is_free())
    }

    /// How many tasks share a lane.
    pub fn sharing(&self) -> usize {
        let pools = self.pools.iter().filter(|pool| pool.sharing != Sharing::Never);
        pools.flat_map(|pool| pool.all.iter()).map(|lane| lane.tasks()).filter(|&n| n > 1).sum()
    }

    /// Whether a task that did not ask for a lane of its own may start on `held` without a search.
    #[inline]
    pub fn may_reuse(&self, held: &Lane<T>) -> bool {
        held.tasks() == 0 && !held.private && !self.may_have_full_kind()
    }

    #[inline]
    pub(super) fn may_have_full_kind(&self) -> bool {
        self.pools[0].live.load(Relaxed) >= LANES_PER_KIND
            && self.pools[0].sharing == Sharing::ByKind
    }

    /// Whether so many lanes exist that more are made only for kinds that have few.
    pub(super) fn is_crowded(&self) -> bool {
        self.live() >= CROWDED || self.threads.room() <= self.threads.quota / 2
    }

    /// For the holder of `lane`, whose task has paused.
    #[inline(always)]
    pub fn note_pause<C: DerefMut<Target = LaneCache<T>>>(
        &self,
        lane: &Lane<T>,
        key: impl FnOnce() -> KindKey,
        worker: usize,
        cache: impl FnOnce() -> C,
    ) {
        if lane.kind.get().is_none() && self.pool_of(lane).sharing == Sharing::ByKind {
            self.count_for_kind(lane, key(), worker, &mut cache());
        }
    }

    #[inline(never)]
    fn count_for_kind(
        &self,
        lane: &Lane<T>,
        key: KindKey,
        worker: usize,
        cache: &mut LaneCache<T>,
    ) {
        let kind = self.kinds.get(key, &mut cache.kinds);
        kind.gain_lane(worker);
        lane.kind.set(Some(kind));
    }

    #[inline]
    fn pool_of(&self, lane: &Lane<T>) -> &Pool<T> {
        &self.pools[usize::from(lane.private)]
    }

    /// Lets go of a lane that no thread pointer is on.
    #[inline(always)]
    pub fn release<C: DerefMut<Target = LaneCache<T>>>(
        &self,
        lane: LaneRef<T>,
        cache: impl FnOnce() -> C,
    ) -> Backlog<T> {
        if lane.tasks() > 0 || lane.listed.load(Relaxed) {
            lane.hold.release()
        } else {
            self.release_empty(lane, &mut cache())
        }
    }

    #[inline(never)]
    fn release_empty(&self, lane: LaneRef<T>, cache: &mut LaneCache<T>) -> Backlog<T> {
        lane.listed.store(true, Relaxed);
        let backlog = lane.hold.release();
        let pool = self.pool_of(&lane);
        // Under a cap, a task would share while this lane lay out of its sight.
        if pool.private || matches!(pool.sharing, Sharing::Cap(_)) || cache.empty.len() == CACHED {
            pool.list(std::iter::once(lane), clock::real());
        } else {
            cache.empty.push(lane);
        }
        backlog
    }

    pub fn flush(&self, cache: &mut LaneCache<T>) {
        if !cache.empty.is_empty() {
            self.pools[0].list(cache.empty.drain(..), clock::real());
        }
    }

    /// Whether a lane that has had no task since `time` is waiting for its end.
    pub fn has_idle(&self, time: u64) -> bool {
        let is_idle = |&(_, since): &(LaneRef<T>, u64)| since <= time && since != KEPT;
        self.pools.iter().any(|pool| pool.empty.lock().iter().any(is_idle))
    }

    /// Ends the lanes that have had no task since `time`, and waits for their destructors.
    pub fn end_idle(&self, time: u64, requeue: &dyn Fn(LaneRef<T>, Backlog<T>)) {
        let mut threads = Vec::new();
        for pool in &self.pools {
            let mut empty = pool.empty.lock();
            let expired =
                |(lane, since): &(LaneRef<T>, u64)| *since <= time && lane.hold.try_acquire();
            let idle: Vec<_>;
            (idle, *empty) = empty.drain(..).partition(expired);
            drop(empty);
            for (lane, _) in idle {
                let thread = (lane.tasks() == 0).then(|| lane.take_thread()).flatten();
                lane.listed.store(thread.is_some(), Relaxed);
                requeue(lane, lane.hold.release());
                if let Some(thread) = thread {
                    threads.push(EndableThread(thread));
                    pool.ended.lock().push(lane);
                    pool.live.fetch_sub(1, Relaxed);
                }
            }
        }
        // If this fails, the next task to start tries again, and is told the cause.
        let _ = self.prepare();
        self.threads.end(threads);
    }

    /// Ends the spare, and every lane without a task.
    ///
    /// # Safety
    ///
    /// Every worker has exited.
    pub unsafe fn end_all(&self) {
        let mut threads = Vec::from_iter(self.spare.lock().take().map(EndableThread));
        for lane in self.iter().filter(|lane| lane.tasks() == 0) {
            if let Some(thread) = lane.take_thread() {
                self.pool_of(&lane).live.fetch_sub(1, Relaxed);
                threads.push(EndableThread(thread));
            }
        }
        self.threads.end(threads);
    }

    /// After `end_all`: whether no lane's thread is left.
    pub fn are_gone(&self) -> bool {
        self.live() == 0 && self.threads.refused.lock().is_empty()
    }
}

impl<T: Chained> Pool<T> {
    fn list(&self, lanes: impl Iterator<Item = LaneRef<T>>, since: u64) {
        self.empty.lock().extend(lanes.map(|lane| (lane, since)));
    }

    /// Adds empty lanes, unless there are more than `known` by now. If need be, one `over_quota`.
    #[cold]
    pub(super) fn grow(
        &self,
        threads: &LaneThreads,
        known: usize,
        since: u64,
        over_quota: bool,
    ) -> io::Result<()> {
        let mut ended = self.ended.lock();
        let live = self.live.load(Relaxed);
        if live > known {
            return Ok(());
        }
        let room = match self.sharing {
            Sharing::Never => usize::MAX,
            Sharing::Cap(cap) => cap.saturating_sub(live).min(threads.room()),
            Sharing::ByKind => threads.room().max(over_quota.into()),
        };
        if room == 0 && live > 0 {
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        // The count at most doubles, so that a program with few tasks makes few lanes.
        let new = threads.start(live.min(room).clamp(1, BATCH))?.into_iter().map(|thread| {
            let lane = ended.pop().unwrap_or_else(|| self.all.push(|_| Lane::new(self.private)));
            lane.install(thread);
            (lane, since)
        });
        let new: Vec<_> = new.collect();
        // Under the list's lock, so that whoever counts the new lanes also finds them listed.
        let mut empty = self.empty.lock();
        self.live.fetch_add(new.len(), Relaxed);
        empty.extend(new);
        Ok(())
    }
}
