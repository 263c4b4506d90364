//! Aborts at random moments.

use crate::channels::{any_channel, recv_somehow, send_somehow};
use crate::rng::Rng;
use crate::round::{Round, Token};
use gopark::context::Context;
use gopark::sync::{Mutex, RwLock, Semaphore};
use gopark::task::{Aborted, shield};
use gopark::{scope, timer};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// Runs `work` a few times, each as a task that is aborted at some moment unless it has ended by then.
pub fn cut_short(round: &Round, rng: &mut Rng, work: impl Fn(&mut Rng) + Sync) {
    for _ in 0..rng.between(1, 12) {
        let (mut own, moment) = (rng.fork(), rng.moment());
        if rng.one_in(3) {
            let _ = Context::background().with_timeout(moment).0.run(|| work(&mut own));
            continue;
        }
        scope(|s| {
            // The abort must find its way through a scope.
            let task = s.spawn(|| {
                if own.one_in(3) { gopark::run(|| work(&mut own)) } else { work(&mut own) }
            });
            if rng.one_in(2) {
                timer::sleep(moment)
            } else {
                rng.dally()
            }
            task.abort();
            let result = task.join().or_else(|payload| payload.downcast::<Aborted>().map(drop));
            round.expect(result);
        });
    }
}

/// Just those messages arrive whose send returned, though senders and receivers are aborted.
pub fn messages(round: &Arc<Round>, rng: &mut Rng) {
    let (tx, rx) = any_channel::<Token>(rng);
    let (senders, receivers) = (rng.between(1, 4), rng.between(1, 4));
    let sent = round.start(rng, senders, move |round, rng| {
        let count = AtomicUsize::new(0);
        cut_short(round, rng, |rng| {
            for _ in 0..100 {
                count.fetch_add(send_somehow(&tx, round.token(), rng).into(), SeqCst);
            }
        });
        count.into_inner()
    });
    let received = round.start(rng, receivers, move |round, rng| {
        let count = AtomicUsize::new(0);
        let drain = |rng: &mut Rng| {
            while let Some(token) = recv_somehow(&rx, rng) {
                token.arrive();
                count.fetch_add(1, SeqCst);
            }
        };
        cut_short(round, rng, drain);
        drain(rng);
        count.into_inner()
    });
    assert_eq!(sent.sum(), received.sum());
}

/// No lock or permit is lost with a task that is aborted while it holds one, or waits for one.
pub fn locks(round: &Arc<Round>, rng: &mut Rng) {
    let shared = Arc::new((Mutex::new(()), RwLock::new(()), Semaphore::new(3)));
    let (theirs, actors) = (Arc::clone(&shared), rng.between(2, 6));
    let users = round.start(rng, actors, move |round, rng| {
        let (mutex, rwlock, permits) = &*theirs;
        cut_short(round, rng, |rng| {
            for _ in 0..50 {
                match rng.below(4) {
                    0 => drop((mutex.lock(), round.token(), rng.dally())),
                    1 => drop((rwlock.read(), rng.dally())),
                    2 => drop((rwlock.write(), rng.dally())),
                    _ => drop((permits.acquire_many(rng.between(1, 3)), rng.dally())),
                }
            }
        });
    });
    users.join();
    assert!(!shared.0.is_locked() && shared.1.try_write().is_some());
    assert!(shared.2.try_acquire_many(3).is_some());
}

/// What a shield has begun it finishes, and the abort is not lost meanwhile.
pub fn shields(round: &Arc<Round>, rng: &mut Rng) {
    let actors = rng.between(1, 4);
    let users = round.start(rng, actors, |round, rng| {
        let (begun, finished) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let commit = |rng: &mut Rng| {
            begun.fetch_add(1, SeqCst);
            let _held = round.token();
            rng.dally();
            match rng.below(3) {
                0 => shield(|| timer::sleep(rng.moment())),
                1 => gopark::run(|| timer::sleep(rng.moment())),
                _ => {}
            }
            rng.dally();
            finished.fetch_add(1, SeqCst);
        };
        cut_short(round, rng, |rng| {
            for _ in 0..rng.between(1, 3) {
                shield(|| commit(rng));
            }
            // Only the abort ends this.
            timer::sleep(std::time::Duration::MAX);
        });
        assert_eq!(begun.into_inner(), finished.into_inner());
    });
    users.join();
}
