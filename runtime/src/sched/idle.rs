//! Who searches, who sleeps, and who is woken.
//!
//! A worker is busy, searching or asleep. No wake-up is lost, because these two mirror each other:
//!
//! | whoever queues a task | a worker that stops searching |
//! |---|---|
//! | queues it, under the queue's lock | changes the word that counts searchers and sleepers |
//! | reads the word, and wakes a sleeper unless somebody is looking | looks at every queue, under its lock, and if there is work does as on the left |
//!
//! Whichever has a queue's lock second sees what the other did first, so queueing needs no fence. An
//! injector has no lock, so there both sides do fence.
//!
//! Two sleepers have a role:
//!
//! - The *polling* worker sleeps in the poller, until the next timer. If anybody sleeps, there is one,
//!   or somebody is looking who will become one or wake one.
//! - The *napping* worker sleeps for under a millisecond, and counts as looking. A worker that wakes a
//!   task mostly runs it itself a moment later, so waking a thief each time would waste CPU, and never
//!   waking one would strand the task behind a busy waker. So the first such wake-up brings a napping
//!   worker, which stays for as long as it sees others at work, and the rest cost nothing.

use crossbeam_utils::CachePadded;
use gopark_lanes::util::lock::Lock;
use gopark_lanes::util::shim::{AtomicU64, fence};
use std::sync::atomic::Ordering::*;

// The word: two counts and two flags. All but the count of searchers change under the lock.
const SEARCHER: u64 = 1;
const SLEEPER: u64 = 1 << 24;
const COUNT: u64 = SLEEPER - 1;
const NAPPING: u64 = 1 << 48;
const POLLING: u64 = 1 << 49;

fn searchers(word: u64) -> usize {
    (word & COUNT) as usize
}

fn sleepers(word: u64) -> usize {
    ((word / SLEEPER) & COUNT) as usize
}

/// How soon queued work needs another worker.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum WakePolicy {
    Now,
    /// The end of a nap is soon enough.
    Soon,
}

pub(super) struct Idle<W> {
    word: CachePadded<AtomicU64>,
    asleep: CachePadded<Lock<Sleepers<W>>>,
    procs: usize,
}

struct Sleepers<W> {
    sleepers: Vec<W>,
    /// It keeps the role until it is up, so that the poller never has two.
    polling: Option<W>,
    napping: Option<W>,
}

/// The roles of a worker that falls asleep.
#[derive(Clone, Copy)]
pub(super) struct SleepRole {
    pub(super) polling: bool,
    pub(super) napping: bool,
}

impl<W: Copy + PartialEq> Idle<W> {
    pub(super) fn new(procs: usize) -> Self {
        let asleep = Sleepers { sleepers: Vec::with_capacity(procs), polling: None, napping: None };
        Idle { word: AtomicU64::new(0).into(), asleep: Lock::new(asleep).into(), procs }
    }

    /// Calls `wake` with a sleeper, and whether it is the polling one, if nobody is looking for work.
    /// That one counts as searching from now on.
    #[inline]
    pub(super) fn notify(&self, policy: WakePolicy, wake: impl FnOnce(W, bool)) {
        let word = self.word.load(Relaxed);
        let unseen = searchers(word) == 0 && sleepers(word) > 0;
        if unseen && (word & NAPPING == 0 || policy == WakePolicy::Now) {
            self.wake_one(wake);
        }
    }

    #[cold]
    fn wake_one(&self, wake: impl FnOnce(W, bool)) {
        let mut asleep = self.asleep.lock();
        // The polling worker is the last choice, as another would have to take its place.
        let other = asleep.sleepers.iter().rfind(|&&sleeper| Some(sleeper) != asleep.polling);
        let nobody_looks = searchers(self.word.load(SeqCst)) == 0;
        if let Some(&chosen) = other.or(asleep.sleepers.first()).filter(|_| nobody_looks) {
            self.make_searcher(&mut asleep, chosen);
            let is_polling = asleep.polling == Some(chosen);
            drop(asleep);
            wake(chosen, is_polling);
        }
    }

    pub(super) fn wake_where(&self, chosen: impl Fn(W) -> bool, wake: impl Fn(W, bool)) {
        loop {
            let mut asleep = self.asleep.lock();
            let Some(&sleeper) = asleep.sleepers.iter().rfind(|&&sleeper| chosen(sleeper)) else {
                return;
            };
            self.make_searcher(&mut asleep, sleeper);
            let is_polling = asleep.polling == Some(sleeper);
            drop(asleep);
            wake(sleeper, is_polling);
        }
    }

    /// Turns `worker` into a searcher, if it is a sleeper.
    fn make_searcher(&self, asleep: &mut Sleepers<W>, worker: W) -> bool {
        let Some(place) = asleep.sleepers.iter().rposition(|&sleeper| sleeper == worker) else {
            return false;
        };
        asleep.sleepers.remove(place);
        let napping = asleep.napping.take_if(|napping| *napping == worker).map_or(0, |_| NAPPING);
        self.word.fetch_sub(SLEEPER + napping - SEARCHER, SeqCst);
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
    pub(super) fn fall_asleep(&self, worker: W, was_searching: bool, would_nap: bool) -> SleepRole {
        let mut asleep = self.asleep.lock();
        let role = SleepRole {
            polling: asleep.polling.is_none(),
            napping: would_nap && asleep.napping.is_none(),
        };
        let mut change = SLEEPER - u64::from(was_searching) * SEARCHER;
        if role.polling {
            asleep.polling = Some(worker);
            change += POLLING;
        }
        if role.napping {
            asleep.napping = Some(worker);
            change += NAPPING;
        }
        asleep.sleepers.push(worker);
        self.word.fetch_add(change, SeqCst);
        drop(asleep);
        fence(SeqCst);
        role
    }

    pub(super) fn is_asleep(&self, worker: W) -> bool {
        self.asleep.lock().sleepers.contains(&worker)
    }

    /// The worker is now a searcher. Returns whether somebody woke it.
    pub(super) fn wake_up(&self, worker: W) -> bool {
        let mut asleep = self.asleep.lock();
        let woken = !self.make_searcher(&mut asleep, worker);
        if asleep.polling.take_if(|polling| *polling == worker).is_some() {
            self.word.fetch_sub(POLLING, SeqCst);
        }
        woken
    }

    pub(super) fn is_polling(&self) -> bool {
        self.word.load(SeqCst) & POLLING != 0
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
