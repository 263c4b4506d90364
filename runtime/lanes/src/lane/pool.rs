//! One pool of lanes: making them, listing those without tasks, and ending those that stay so.
//!
//! Only a new thread can make a lane, and it must get a core before its storage can be used. So a worker
//! that needs a lane takes whichever is ready of a few threads that were started ahead, and starts
//! more. Any number of workers do that at once, and none holds a lock as it waits.
//!
//! The lists of empty lanes are hints, since anybody may acquire any lane. Whoever has acquired one
//! checks it again, and whoever releases an empty one that is on no list puts it on one.

use super::hold::Chained;
use super::thread::{LaneThread, LaneThreads};
use super::{Lane, LaneRef, Requeue};
use crate::settings::Sharing;
use crate::util::clock::SECOND;
use crate::util::free_list::FreeList;
use crate::util::lock::Lock;
use crate::util::runtime_ref::Pinned;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub use super::lanes::{LaneCache, Lanes};

/// A lane costs ten times what a stack does to make again, but holds its allocator's caches.
const PATIENCE: u64 = 2 * SECOND;
/// One thread is started ahead for this many lanes, so that a program with few tasks makes few.
const LANES_PER_THREAD_AHEAD: usize = 4;

pub(super) struct Pool<T> {
    pub(super) sharing: Sharing,
    pub(super) private: bool,
    pub(super) all: Pinned<Lane<T>>,
    /// How many threads it has, with those that were started ahead.
    pub(super) live: AtomicUsize,
    /// Where to look first for a lane of any kind.
    pub(super) cursor: AtomicUsize,
    /// Lanes without tasks.
    pub(super) empty: FreeList<LaneRef<T>>,
    /// Threads that have no lane yet, the oldest first.
    ahead: Lock<Vec<LaneThread>>,
    /// How many workers have taken one of those, and have yet to list its lane.
    adopting: AtomicUsize,
    /// Lanes that have ended, and can be given a new thread.
    ended: Lock<Vec<LaneRef<T>>>,
}

impl<T: Chained> Pool<T> {
    pub(super) fn new(sharing: Sharing, private: bool) -> Pool<T> {
        Pool {
            sharing,
            private,
            all: Pinned::default(),
            live: AtomicUsize::new(0),
            cursor: AtomicUsize::new(0),
            empty: FreeList::new(PATIENCE),
            ahead: Lock::default(),
            adopting: AtomicUsize::new(0),
            ended: Lock::default(),
        }
    }

    /// Lists another empty lane, or returns when it is worth looking for one again. If need be, its thread
    /// is `over_quota`.
    #[cold]
    pub(super) fn grow(&self, threads: &LaneThreads, over_quota: bool) -> io::Result<()> {
        let started = self.start_threads(threads, over_quota);
        if self.adopt_thread() {
            return Ok(());
        }
        // The threads that others wait for may be why ours was refused, and they are about to exit.
        if self.adopting.load(Relaxed) > 0 {
            std::thread::yield_now();
            return Ok(());
        }
        started
    }

    /// Tops up the threads that are ahead, once half of them are gone. It does so in batches because to start
    /// one allocates, which gives the lane that the worker is on a cache of malloc's.
    fn start_threads(&self, threads: &LaneThreads, over_quota: bool) -> io::Result<()> {
        let wanted = threads.most_ahead.min(self.live.load(Relaxed) / LANES_PER_THREAD_AHEAD);
        if self.threads_ahead() > wanted / 2 {
            return Ok(());
        }
        self.start_thread(threads, over_quota)?;
        for _ in 0..wanted {
            // Other workers may be adding some too. Nobody needs these yet, so a refusal is no error.
            if self.threads_ahead() > wanted || self.start_thread(threads, false).is_err() {
                break;
            }
        }
        Ok(())
    }

    /// Starts a thread ahead. Fails with `QuotaExceeded` if tasks are rather to share.
    pub(super) fn start_thread(&self, threads: &LaneThreads, over_quota: bool) -> io::Result<()> {
        let (most, over_quota) = match self.sharing {
            Sharing::ByKind => (usize::MAX, over_quota),
            Sharing::Cap(cap) => (cap, false),
            Sharing::Never => (usize::MAX, true),
        };
        let one_more = |live| (live < most).then_some(live + 1);
        let Ok(others) = self.live.fetch_update(Relaxed, Relaxed, one_more) else {
            return Err(io::ErrorKind::QuotaExceeded.into());
        };
        match threads.start(over_quota || others == 0) {
            Ok(thread) => {
                self.ahead.lock().push(thread);
                Ok(())
            }
            Err(cause) => {
                self.live.fetch_sub(1, Relaxed);
                Err(cause)
            }
        }
    }

    pub(super) fn threads_ahead(&self) -> usize {
        self.ahead.lock().len()
    }

    /// Makes an empty lane of a thread that was started ahead. Returns whether there was one.
    pub(super) fn adopt_thread(&self) -> bool {
        let mut ahead = self.ahead.lock();
        // If none is ready we wait for the newest, by when those before it on its core have run too.
        let thread = match ahead.iter().position(LaneThread::is_ready) {
            Some(place) => Some(ahead.remove(place)),
            None => ahead.pop(),
        };
        let Some(thread) = thread else { return false };
        self.adopting.fetch_add(1, Relaxed);
        drop(ahead);
        let ended = self.ended.lock().pop();
        let lane = ended.unwrap_or_else(|| self.all.push(|_| Lane::new(self.private)));
        lane.install(thread);
        self.empty.note_made(1);
        self.empty.put([lane]);
        self.adopting.fetch_sub(1, Relaxed);
        true
    }

    /// Takes the threads from the lanes that had expired by `time`, for the caller to end.
    pub(super) fn take_expired(&self, time: u64, requeue: Requeue<'_, T>) -> Vec<LaneThread> {
        let mut threads = Vec::new();
        for lane in self.empty.take_expired(time, usize::MAX) {
            if !lane.hold.try_acquire() {
                self.empty.put([lane]);
                continue;
            }
            let thread = if lane.tasks() == 0 { lane.take_thread() } else { None };
            // One that has ended counts as listed, so that nobody lists it.
            lane.listed.store(thread.is_some(), Relaxed);
            requeue(lane, lane.hold.release());
            if let Some(thread) = thread {
                threads.push(thread);
                self.ended.lock().push(lane);
                self.live.fetch_sub(1, Relaxed);
            }
        }
        if !threads.is_empty() {
            threads.append(&mut self.take_ahead());
        }
        threads
    }

    /// Takes the threads from all lanes without tasks, when no worker is left.
    pub(super) fn take_all(&self) -> Vec<LaneThread> {
        let mut threads = self.take_ahead();
        for lane in self.all.iter().filter(|lane| lane.tasks() == 0) {
            if let Some(thread) = lane.take_thread() {
                threads.push(thread);
                self.live.fetch_sub(1, Relaxed);
            }
        }
        threads
    }

    fn take_ahead(&self) -> Vec<LaneThread> {
        let threads = std::mem::take(&mut *self.ahead.lock());
        self.live.fetch_sub(threads.len(), Relaxed);
        threads
    }
}
