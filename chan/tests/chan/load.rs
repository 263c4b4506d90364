//! Many tasks at once: every message arrives once.

use gopark::chan::*;
use gopark::{scope, select, spawn};
use gopark_testing::{Drops, Outcomes, on_each_runtime};
use std::time::Duration;

#[test]
fn each_receiver_sees_each_senders_values_in_order_and_none_is_lost() {
    const EACH: usize = 1000;
    on_each_runtime(|| {
        for (tx, rx) in [bounded(0), bounded(1), bounded(16), unbounded()] {
            for sender in 0..4 {
                let tx = tx.clone();
                spawn(move || (0..EACH).try_for_each(|n| tx.send(n * 4 + sender)));
            }
            drop(tx);
            let receivers = [(); 4].map(|()| {
                let rx = rx.clone();
                spawn(move || rx.iter().collect::<Vec<_>>())
            });
            let received = receivers.map(|task| task.join().unwrap());
            for (values, sender) in received.iter().flat_map(|all| (0..4).map(move |n| (all, n))) {
                assert!(values.iter().filter(|value| *value % 4 == sender).is_sorted());
            }
            let mut all = received.concat();
            all.sort_unstable();
            assert!(all.into_iter().eq(0..4 * EACH));
        }
    });
}

#[test]
fn selects_and_plain_calls_on_shared_channels_deliver_each_message_once() {
    const EACH: usize = 500;
    on_each_runtime(|| {
        let ((a_tx, a), (b_tx, b), (out, seen)) = (bounded(0), bounded(2), unbounded());
        scope(|scope| {
            let senders = [
                scope.spawn(|| (0..EACH).for_each(|n| a_tx.send(n).unwrap())),
                scope.spawn(|| (EACH..2 * EACH).for_each(|n| b_tx.send(n).unwrap())),
                scope.spawn(|| {
                    for n in 2 * EACH..4 * EACH {
                        select! { send(b_tx, n) -> sent => sent, send(a_tx, n) -> sent => sent }
                            .unwrap();
                    }
                }),
            ];
            scope.spawn(|| a.iter().try_for_each(|n| out.send(n)));
            scope.spawn(|| b.iter().try_for_each(|n| out.send(n)));
            for (first, second) in [(&a, &b), (&b, &a)] {
                let next = move || select! { recv(first) -> n => n, recv(second) -> n => n }.ok();
                let out = &out;
                scope.spawn(move || std::iter::from_fn(next).try_for_each(|n| out.send(n)));
            }
            senders.into_iter().for_each(|task| task.join().unwrap());
            a.close();
            b.close();
        });
        let mut all: Vec<_> = seen.try_iter().collect();
        all.sort_unstable();
        assert!(all.into_iter().eq(0..4 * EACH));
    });
}

#[test]
fn default_is_never_taken_while_some_arm_is_always_ready() {
    on_each_runtime(|| {
        // Three tokens, and at most one in each of the two tasks' hands.
        let ((a_tx, a), (b_tx, b)) = (bounded(3), bounded(3));
        (0..3).for_each(|_| a_tx.send(()).unwrap());
        let shuttle = || {
            for _ in 0..10_000 {
                select! {
                    recv(a) -> _ => b_tx.send(()).unwrap(),
                    recv(b) -> _ => a_tx.send(()).unwrap(),
                    default => panic!("a token was there"),
                }
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(shuttle);
            shuttle();
        });
        assert_eq!(a.len() + b.len(), 3);
    });
}

#[test]
fn no_message_vanishes_when_timeouts_race_hand_offs() {
    let delivered = Outcomes::of("a send beat its timeout");
    on_each_runtime(|| {
        let drops = Drops::default();
        let (tx, rx) = bounded(0);
        let timeout = |n: usize| Duration::from_micros(n as u64 % 40);
        let tracker = drops.clone();
        let sender = spawn(move || {
            let send = |&n: &usize| match n % 2 {
                0 => tx.send_timeout(tracker.track(n), timeout(n)).is_ok(),
                _ => select! {
                    send(tx, tracker.track(n)) -> sent => sent.is_ok(),
                    default(timeout(n)) => false,
                },
            };
            (0..1000).filter(send).collect::<Vec<_>>()
        });
        let mut received = Vec::new();
        for n in 0.. {
            match rx.recv_timeout(timeout(n * 7)) {
                Ok(value) => received.push(value.id),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
            if n % 3 == 0 {
                select! { default(timeout(n + 1)) => {} }
            }
        }
        assert_eq!(received, sender.join().unwrap());
        assert_eq!(drops.alive(), 0);
        (0..1000).for_each(|n| _ = delivered.note(received.contains(&n)));
    });
    delivered.skip_unless_both();
}

#[test]
fn a_channel_of_capacity_one_excludes_like_a_lock() {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
    on_each_runtime(|| {
        let ((enter, leave), count) = (bounded(1), AtomicUsize::new(0));
        let work = || {
            for _ in 0..500 {
                enter.send(()).unwrap();
                let seen = count.load(Relaxed);
                gopark::yield_now();
                count.store(seen + 1, Relaxed);
                leave.recv().unwrap();
            }
        };
        scope(|scope| (0..4).for_each(|_| _ = scope.spawn(work)));
        assert_eq!(count.into_inner(), 2000);
    });
}
