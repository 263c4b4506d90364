//! The primitives of `sync`.

use crate::rng::Rng;
use crate::round::{Round, Token, panic_on_purpose};
use gopark::sync::{Cond, Mutex, OnceLock, RwLock, Semaphore};
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// No increment is lost, although holders park between reading and writing.
pub fn mutex(round: &Arc<Round>, rng: &mut Rng) {
    let counter = Arc::new(Mutex::new(0));
    let (shared, actors) = (Arc::clone(&counter), rng.between(2, 12));
    let increments = round.start(rng, actors, move |_, rng| {
        let increment = |_: &usize| {
            let guard = match rng.below(4) {
                0 => shared.try_lock(),
                1 => shared.try_lock_for(rng.moment()),
                _ => Some(shared.lock()),
            };
            let Some(mut guard) = guard else { return false };
            let seen = *guard;
            rng.dally();
            *guard = seen + 1;
            true
        };
        (0..50).filter(increment).count()
    });
    assert_eq!(increments.sum(), *counter.lock());
}

/// Nothing changes under a reader, and no write is lost.
pub fn rwlock(round: &Arc<Round>, rng: &mut Rng) {
    let counter = Arc::new(RwLock::new(AtomicUsize::new(0)));
    let (shared, actors) = (Arc::clone(&counter), rng.between(2, 12));
    let increments = round.start(rng, actors, move |_, rng| {
        let mut increments = 0;
        for _ in 0..50 {
            let timeout = rng.one_in(2).then(|| rng.moment());
            if rng.one_in(3) {
                let guard =
                    timeout.map_or_else(|| Some(shared.write()), |t| shared.try_write_for(t));
                let Some(guard) = guard else { continue };
                let seen = guard.load(SeqCst);
                rng.dally();
                guard.store(seen + 1, SeqCst);
                increments += 1;
            } else {
                let guard = timeout.map_or_else(|| Some(shared.read()), |t| shared.try_read_for(t));
                let Some(guard) = guard else { continue };
                let seen = guard.load(SeqCst);
                rng.dally();
                assert_eq!(guard.load(SeqCst), seen, "a writer got in beside a reader");
            }
        }
        increments
    });
    assert_eq!(increments.sum(), counter.read().load(SeqCst));
}

/// One signal for each item is enough, although some waiters time out.
pub fn cond(round: &Arc<Round>, rng: &mut Rng) {
    let queue = Arc::new((Mutex::new(VecDeque::<Token>::new()), Cond::new()));
    let (shared, pairs, each) = (Arc::clone(&queue), rng.between(1, 6), rng.between(1, 50));
    let producers = round.start(rng, pairs, move |round, rng| {
        for _ in 0..each {
            rng.dally();
            shared.0.lock().push_back(round.token());
            shared.1.signal();
        }
    });
    let consumers = round.start(rng, pairs, move |round, rng| {
        let (items, cond) = &*queue;
        for _ in 0..each {
            let mut items = items.lock();
            while items.is_empty() {
                // Nothing would wake a plain thread whose producers were shut down.
                if gopark::task::current().is_none() || rng.one_in(3) {
                    let _ = cond.wait_timeout(&mut items, rng.moment());
                    round.leave_if_cut();
                } else {
                    cond.wait(&mut items);
                }
            }
            items.pop_front().unwrap().arrive();
        }
    });
    producers.join();
    consumers.join();
}

/// No more permits are out than exist, and all come back.
pub fn semaphore(round: &Arc<Round>, rng: &mut Rng) {
    let (permits, actors) = (rng.between(1, 5), rng.between(2, 12));
    let pool = Arc::new((Semaphore::new(permits), AtomicUsize::new(0)));
    let shared = Arc::clone(&pool);
    let users = round.start(rng, actors, move |round, rng| {
        let (semaphore, out) = &*shared;
        for _ in 0..40 {
            let count = rng.between(1, permits);
            let permit = match rng.below(4) {
                0 => semaphore.try_acquire_many(count),
                1 => semaphore.acquire_many_timeout(count, rng.moment()),
                _ => Some(semaphore.acquire_many(count)),
            };
            let Some(_permit) = permit else { continue };
            let others = out.fetch_add(count, SeqCst);
            round.leave_if_cut();
            assert!(others + count <= permits, "too many permits are out");
            rng.dally();
            out.fetch_sub(count, SeqCst);
        }
    });
    users.join();
    assert_eq!(pool.0.available_permits(), permits);
}

/// Everybody sees the same value, although initialisers park and panic.
pub fn once(round: &Arc<Round>, rng: &mut Rng) {
    let cells: Arc<[OnceLock<Token>; 10]> = Arc::default();
    let actors = rng.between(2, 8);
    let seen = round.start(rng, actors, move |round, rng| {
        cells.each_ref().map(|cell| {
            loop {
                let attempt = AssertUnwindSafe(|| {
                    let init = || {
                        let token = round.token();
                        gopark::timer::sleep(rng.moment());
                        if rng.one_in(3) { panic_on_purpose() } else { token }
                    };
                    cell.get_or_init(init).id
                });
                match catch_unwind(attempt) {
                    Ok(id) => break id,
                    Err(_) => round.leave_if_cut(),
                }
            }
        })
    });
    assert!(seen.join().windows(2).all(|pair| pair[0] == pair[1]));
}
