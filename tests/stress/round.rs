//! What the scenarios of a round share: actors, and values that are accounted for.

use crate::rng::Rng;
use gopark::chan::{self, Receiver};
use std::fmt::Debug;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

const MOST_TOKENS: usize = 1 << 16;
const ARRIVED: u8 = 1;
const DROPPED: u8 = 2;

pub struct Round {
    cut: AtomicBool,
    tokens: AtomicUsize,
    /// What has happened to each token.
    marks: Vec<AtomicU8>,
}

impl Default for Round {
    fn default() -> Round {
        let marks = (0..MOST_TOKENS).map(|_| AtomicU8::new(0)).collect();
        Round { cut: AtomicBool::new(false), tokens: AtomicUsize::new(0), marks }
    }
}

impl Round {
    /// Announces that the runtime is about to be dropped.
    pub fn cut(&self) {
        self.cut.store(true, SeqCst);
    }

    /// Unwinds if the round is cut. Stands before a check that holds only if no actor was lost.
    pub fn leave_if_cut(&self) {
        if self.cut.load(SeqCst) {
            panic_on_purpose();
        }
    }

    /// Unwraps a result that only a cut may spoil.
    #[track_caller]
    pub fn expect<T, E: Debug>(&self, result: Result<T, E>) -> T {
        if result.is_err() {
            self.leave_if_cut();
        }
        result.unwrap()
    }

    pub fn token(self: &Arc<Round>) -> Token {
        Token { id: self.tokens.fetch_add(1, Relaxed), round: Arc::clone(self) }
    }

    /// Starts `count` actors. Most are tasks; some are plain threads, which shutdown does not unwind,
    /// so `act` must come to an end when its peers are gone.
    #[track_caller]
    pub fn start<T: Send + 'static>(
        self: &Arc<Round>,
        rng: &mut Rng,
        count: usize,
        act: impl FnOnce(&Arc<Round>, &mut Rng) -> T + Clone + Send + 'static,
    ) -> Actors<T> {
        let (tx, results) = chan::unbounded();
        for _ in 0..count {
            let (round, mut own_rng, act, tx) = (self.clone(), rng.fork(), act.clone(), tx.clone());
            let actor = move || drop(tx.send(act(&round, &mut own_rng)));
            if rng.one_in(6) {
                std::thread::spawn(actor);
            } else {
                gopark::spawn(actor);
            }
        }
        Actors { round: Arc::clone(self), count, results }
    }
}

/// Actors that were started together.
pub struct Actors<T> {
    round: Arc<Round>,
    count: usize,
    results: Receiver<T>,
}

impl<T> Actors<T> {
    /// Waits for all their results. Unwinds if the round is cut, so what follows may count on them.
    #[track_caller]
    pub fn join(self) -> Vec<T> {
        let mut results = Vec::new();
        while let Ok(result) = self.results.recv() {
            results.push(result);
        }
        self.round.leave_if_cut();
        assert_eq!(results.len(), self.count, "an actor was lost");
        results
    }
}

impl Actors<usize> {
    #[track_caller]
    pub fn sum(self) -> usize {
        self.join().iter().sum()
    }
}

/// A value that must be dropped exactly once, and may arrive once.
pub struct Token {
    /// Later tokens have greater ids.
    pub id: usize,
    round: Arc<Round>,
}

impl Token {
    pub fn arrive(self) {
        let before = self.round.marks[self.id].fetch_or(ARRIVED, Relaxed);
        assert_eq!(before, 0, "a message arrived twice, or after it was dropped");
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        let before = self.round.marks[self.id].fetch_or(DROPPED, Relaxed);
        assert_eq!(before & DROPPED, 0, "a value was dropped twice");
    }
}

/// Unwinds without calling the panic hook.
pub fn panic_on_purpose() -> ! {
    resume_unwind(Box::new("on purpose"))
}
