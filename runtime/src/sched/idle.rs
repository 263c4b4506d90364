//! Who searches, who sleeps, and who is woken.
//!
//! A worker is busy, searching or asleep. No wake-up is lost, because these two mirror each other:
//!
//! | whoever queues a task | a worker that stops searching |
//! |---|---|
//! | queues it | changes the word |
//! | fence | fence |
//! | reads the word, and wakes a sleeper unless somebody is looking | looks at every queue, and if there is work does as on the left |
//!
//! Two sleepers have a role:
//!
//! - The *keeper* sleeps in the poller, until the next timer. If anybody sleeps, there is a keeper,
//!   or somebody is looking who will become one or wake one.
//! - The *watcher* only naps, and counts as looking. A worker that wakes a task mostly runs it itself
//!   a moment later, so waking a thief each time would waste CPU, and never waking one would strand
//!   the task behind a busy waker. So the first such wake-up brings a watcher, which stays for as
//!   long as it sees others at work, and the rest cost nothing.

use crate::lock::Lock;
use crate::shim::{AtomicU64, fence};
use crossbeam_utils::CachePadded;
use std::sync::atomic::Ordering::*;

// The word: two counts and two flags. All but the count of searchers change under the lock.
const SEARCHER: u64 = 1;
const SLEEPER: u64 = 1 << 24;
const COUNT: u64 = SLEEPER - 1;
const WATCHER: u64 = 1 << 48;
const KEEPER: u64 = 1 << 49;

fn searchers(word: u64) -> usize {
    (word & COUNT) as usize
}

fn sleepers(word: u64) -> usize {
    ((word / SLEEPER) & COUNT) as usize
}

/// How soon queued work needs another worker.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Haste {
    Now,
    /// The end of a watcher's nap is soon enough.
    Soon,
}

pub(crate) struct Idle<W> {
    word: CachePadded<AtomicU64>,
    beds: CachePadded<Lock<Beds<W>>>,
    procs: usize,
}

struct Beds<W> {
    sleepers: Vec<W>,
    /// It keeps the role until it is up, so that the poller never has two.
    keeper: Option<W>,
    watcher: Option<W>,
}

/// The roles of a worker that has lain down.
#[derive(Clone, Copy)]
pub(super) struct Bed {
    pub(super) keeper: bool,
    pub(super) watcher: bool,
}

impl<W: Copy + PartialEq> Idle<W> {
    pub(super) fn new(procs: usize) -> Self {
        let beds = Beds { sleepers: Vec::with_capacity(procs), keeper: None, watcher: None };
        Idle { word: AtomicU64::new(0).into(), beds: Lock::new(beds).into(), procs }
    }

    /// Calls `wake` with a sleeper, and whether it is the keeper, if nobody is looking for work.
    /// That one counts as searching from now on.
    #[inline]
    pub(super) fn notify(&self, haste: Haste, wake: impl FnOnce(W, bool)) {
        fence(SeqCst);
        let word = self.word.load(Relaxed);
        let unseen = searchers(word) == 0 && sleepers(word) > 0;
        if unseen && (word & WATCHER == 0 || haste == Haste::Now) {
            self.wake_one(wake);
        }
    }

    #[cold]
    fn wake_one(&self, wake: impl FnOnce(W, bool)) {
        let mut beds = self.beds.lock();
        // The keeper is the last choice, as another would have to take its place.
        let other = beds.sleepers.iter().rfind(|&&sleeper| Some(sleeper) != beds.keeper);
        if let Some(&chosen) = other.or(beds.sleepers.first())
            && searchers(self.word.load(SeqCst)) == 0
        {
            self.rouse(&mut beds, chosen);
            let is_keeper = beds.keeper == Some(chosen);
            drop(beds);
            wake(chosen, is_keeper);
        }
    }

    pub(super) fn wake_where(&self, chosen: impl Fn(W) -> bool, wake: impl Fn(W, bool)) {
        let mut beds = self.beds.lock();
        while let Some(&sleeper) = beds.sleepers.iter().rfind(|&&sleeper| chosen(sleeper)) {
            self.rouse(&mut beds, sleeper);
            wake(sleeper, beds.keeper == Some(sleeper));
        }
    }

    /// Turns `worker` into a searcher, if it is a sleeper.
    fn rouse(&self, beds: &mut Beds<W>, worker: W) -> bool {
        let Some(place) = beds.sleepers.iter().rposition(|&sleeper| sleeper == worker) else {
            return false;
        };
        beds.sleepers.remove(place);
        let watcher = beds.watcher.take_if(|watcher| *watcher == worker).map_or(0, |_| WATCHER);
        self.word.fetch_sub(SLEEPER + watcher - SEARCHER, SeqCst);
        true
    }

    /// Whether a busy worker may search. About half of those awake may.
    pub(super) fn start_searching(&self) -> bool {
        let word = self.word.load(Relaxed);
        let may = searchers(word) == 0 || 2 * searchers(word) + sleepers(word) < self.procs;
        if may {
            self.word.fetch_add(SEARCHER, SeqCst);
        }
        may
    }

    /// Returns whether this was the last searcher, which must then look at every queue.
    pub(super) fn stop_searching(&self) -> bool {
        let last = searchers(self.word.fetch_sub(SEARCHER, SeqCst)) == 1;
        fence(SeqCst);
        last
    }

    /// After this, and before it sleeps, the worker must look at every queue.
    pub(super) fn lie_down(&self, worker: W, was_searching: bool, would_watch: bool) -> Bed {
        let mut beds = self.beds.lock();
        let bed =
            Bed { keeper: beds.keeper.is_none(), watcher: would_watch && beds.watcher.is_none() };
        let mut change = SLEEPER - u64::from(was_searching) * SEARCHER;
        if bed.keeper {
            beds.keeper = Some(worker);
            change += KEEPER;
        }
        if bed.watcher {
            beds.watcher = Some(worker);
            change += WATCHER;
        }
        beds.sleepers.push(worker);
        self.word.fetch_add(change, SeqCst);
        drop(beds);
        fence(SeqCst);
        bed
    }

    pub(super) fn is_asleep(&self, worker: W) -> bool {
        self.beds.lock().sleepers.contains(&worker)
    }

    /// The worker is now a searcher. Returns whether somebody woke it.
    pub(super) fn get_up(&self, worker: W) -> bool {
        let mut beds = self.beds.lock();
        let woken = !self.rouse(&mut beds, worker);
        if beds.keeper.take_if(|keeper| *keeper == worker).is_some() {
            self.word.fetch_sub(KEEPER, SeqCst);
        }
        woken
    }

    pub(super) fn has_keeper(&self) -> bool {
        self.word.load(SeqCst) & KEEPER != 0
    }

    /// Whether some worker has nothing to do.
    pub(super) fn any(&self) -> bool {
        let word = self.word.load(Relaxed);
        searchers(word) + sleepers(word) > 0
    }

    pub(super) fn sleepers(&self) -> usize {
        sleepers(self.word.load(SeqCst))
    }
}

#[cfg(all(test, gopark_loom))]
mod models {
    use super::*;
    use crate::shim::AtomicUsize;
    use loom::sync::{Arc, Condvar, Mutex};

    /// Workers that each take one task and are then busy for ever. A lost wake-up is a deadlock.
    struct World {
        idle: Idle<usize>,
        tasks: AtomicUsize,
        bells: [(Mutex<bool>, Condvar); 2],
    }

    impl World {
        fn notify(&self, haste: Haste) {
            let ring = |worker: usize, _| {
                *self.bells[worker].0.lock().unwrap() = true;
                self.bells[worker].1.notify_one();
            };
            self.idle.notify(haste, ring);
        }

        fn look_again(&self) {
            if self.tasks.load(Relaxed) > 0 {
                self.notify(Haste::Soon);
            }
        }

        fn work(&self, me: usize, mut would_watch: bool) {
            let mut searching = self.idle.start_searching();
            let take = |tasks: usize| tasks.checked_sub(1);
            while !searching || self.tasks.fetch_update(Relaxed, Relaxed, take).is_err() {
                let bed = self.idle.lie_down(me, searching, std::mem::take(&mut would_watch));
                self.look_again();
                // A watcher's nap ends by itself.
                if !bed.watcher {
                    let mut rung = self.bells[me].0.lock().unwrap();
                    while !std::mem::take(&mut *rung) {
                        rung = self.bells[me].1.wait(rung).unwrap();
                    }
                }
                self.idle.get_up(me);
                searching = true;
            }
            if self.idle.stop_searching() {
                self.look_again();
            }
        }
    }

    fn every_task_finds_a_worker(workers: usize, haste: Haste, would_watch: bool) {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound = Some(if workers == 1 { 4 } else { 2 });
        builder.check(move || {
            let (tasks, bells) = (AtomicUsize::new(0), Default::default());
            let world = Arc::new(World { idle: Idle::new(workers), tasks, bells });
            let start = |me| {
                let world = world.clone();
                loom::thread::spawn(move || world.work(me, would_watch && me == 0))
            };
            let threads: Vec<_> = (0..workers).map(start).collect();
            for _ in 0..workers {
                world.tasks.fetch_add(1, Relaxed);
                world.notify(haste);
            }
            threads.into_iter().for_each(|thread| thread.join().unwrap());
            assert_eq!(world.idle.word.load(Relaxed), 0);
        });
    }

    #[test]
    fn a_task_queued_as_the_worker_lies_down_wakes_it() {
        every_task_finds_a_worker(1, Haste::Now, false);
    }

    #[test]
    fn the_last_searcher_passes_the_wake_up_on() {
        every_task_finds_a_worker(2, Haste::Now, false);
    }

    #[test]
    fn a_watcher_that_leaves_strands_nothing() {
        every_task_finds_a_worker(1, Haste::Soon, true);
        every_task_finds_a_worker(2, Haste::Soon, true);
    }
}
