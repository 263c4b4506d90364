//! A runtime's lanes, and the choice of one for a new task.

use super::Lane;
use super::thread::Starting;
use crate::sys::affinity::Cores;
use crate::util::clock::{self, SECOND};
use crate::util::lock::{Lock, SlowLock};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

const BATCH: usize = 8;

pub(crate) struct LanePool {
    lanes: boxcar::Vec<Lane>,
    cap: usize,
    /// Whether to go beyond the cap when every lane is held, as by tasks that block.
    elastic: bool,
    cores: Option<Arc<Cores>>,
    /// Lanes that had no task when they were released. A hint: any may be claimed meanwhile.
    empty: Lock<Vec<LaneRef>>,
    empty_count: AtomicUsize,
    /// Held while lanes are made.
    growing: SlowLock<()>,
    /// After a thread could not be had, when to ask again.
    retry_at: AtomicU64,
}

pub(crate) type LaneRef = crate::util::runtime_ref::RuntimeRef<Lane>;

impl LanePool {
    pub(crate) fn new(cap: usize, elastic: bool, cores: Option<Arc<Cores>>) -> LanePool {
        LanePool {
            lanes: boxcar::Vec::new(),
            cap,
            elastic,
            cores,
            empty: Lock::default(),
            empty_count: AtomicUsize::new(0),
            growing: SlowLock::new(()),
            retry_at: AtomicU64::new(0),
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Lane> {
        self.lanes.iter().map(|(_, lane)| lane)
    }

    pub(crate) fn len(&self) -> usize {
        self.lanes.count()
    }

    /// Whether a new task could have a lane to itself.
    #[inline]
    pub(crate) fn has_room(&self) -> bool {
        self.empty_count.load(Relaxed) > 0 || self.len() < self.cap
    }

    /// Claims a lane for a new task: an empty one, else a new one, else the next in turn after
    /// `cursor`. If all are held, it names one to wait for.
    pub(crate) fn claim_one(&self, cursor: &mut usize) -> Result<LaneRef, LaneRef> {
        loop {
            let known = self.len();
            if let Some(lane) = self.claim_empty() {
                return Ok(lane);
            }
            if known < self.cap && self.grow_past(known, BATCH.min(self.cap - known)) {
                continue;
            }
            let mut candidates = (0..known).filter_map(|_| {
                *cursor = if *cursor + 1 < known { *cursor + 1 } else { 0 };
                self.lanes.get(*cursor)
            });
            if let Some(lane) = candidates.find(|lane| lane.claim.try_claim()) {
                return Ok(self.reference(lane));
            }
            if !(self.elastic && self.grow_past(known, 1)) {
                // One that has a backlog may be stuck, so prefer another.
                let lane = self.iter().min_by_key(|lane| lane.claim.has_backlog());
                return Err(self.reference(lane.expect("a runtime starts with a lane")));
            }
        }
    }

    fn reference(&self, lane: &Lane) -> LaneRef {
        // SAFETY: lanes never move, and live as long as their runtime.
        unsafe { LaneRef::new(lane) }
    }

    fn claim_empty(&self) -> Option<LaneRef> {
        if self.empty_count.load(Relaxed) == 0 {
            return None;
        }
        let mut empty = self.empty.lock();
        while let Some(lane) = empty.pop() {
            self.empty_count.store(empty.len(), Relaxed);
            lane.listed.store(false, Relaxed);
            if lane.is_empty() && lane.claim.try_claim() {
                return Some(lane);
            }
        }
        None
    }

    /// Called after releasing a lane that has no task.
    pub(super) fn offer(&self, lane: LaneRef) {
        let mut empty = self.empty.lock();
        if !lane.listed.swap(true, Relaxed) {
            empty.push(lane);
            self.empty_count.store(empty.len(), Relaxed);
        }
    }

    /// Whether there are now more lanes than `known`.
    #[cold]
    fn grow_past(&self, known: usize, count: usize) -> bool {
        let _growing = self.growing.lock();
        if self.len() == known
            && clock::real() >= self.retry_at.load(Relaxed)
            && self.grow(count).is_err()
        {
            self.retry_at.store(clock::real() + SECOND, Relaxed);
        }
        self.len() > known
    }

    pub(crate) fn grow(&self, count: usize) -> io::Result<()> {
        let mut starting = Vec::with_capacity(count);
        let result = (0..count)
            .try_for_each(|_| Starting::new(self.cores.clone()).map(|host| starting.push(host)));
        let hosts: Vec<_> = starting.into_iter().map(Starting::wait).collect();
        // Under the list's lock, so that whoever counts the new lanes also finds them listed.
        let mut empty = self.empty.lock();
        self.empty_count.store(empty.len() + hosts.len(), Relaxed);
        for host in hosts {
            let lane = &self.lanes[self.lanes.push(Lane::new(host))];
            lane.listed.store(true, Relaxed);
            empty.push(self.reference(lane));
        }
        result
    }

    /// Ends the threads of all lanes without a task. Returns whether that was all of them.
    ///
    /// # Safety
    ///
    /// Every worker has exited.
    pub(crate) unsafe fn dismiss(&self) -> bool {
        let empty = self.iter().filter(|lane| lane.is_empty());
        // SAFETY: the lane has no task, and by the caller's contract no worker.
        let threads: Vec<_> = empty.filter_map(|lane| unsafe { lane.host.dismiss() }).collect();
        let all = threads.len() == self.len();
        threads.into_iter().for_each(crate::util::threads::join);
        all
    }
}
