//! What a select does.

use crate::{BRIEFLY, parked};
use gopark::chan::*;
use gopark::{select, select_biased, spawn};
use gopark_testing::{Drops, everywhere, on_each_runtime};
use std::time::Instant;

#[test]
fn ready_arms_have_equal_chances_wherever_they_stand() {
    everywhere(|| {
        let ((_open, idle), (_, closed)) = (bounded::<()>(0), bounded::<()>(0));
        let (tx, _rx) = unbounded();
        let mut wins = [0; 3];
        for _ in 0..9000 {
            select! {
                recv(closed) -> _ => wins[0] += 1,
                send(tx, ()) -> _ => wins[1] += 1,
                recv(idle) -> _ => unreachable!(),
                recv(never::<()>()) -> _ => unreachable!(),
                recv(idle) -> _ => unreachable!(),
                recv(closed) -> _ => wins[2] += 1,
            }
        }
        // Eight standard deviations.
        assert!(wins.iter().all(|wins| (2640..3360).contains(wins)), "{wins:?}");
    });
}

#[test]
fn a_biased_select_takes_the_first_arm_that_is_ready() {
    let channels = [(); 3].map(|()| unbounded());
    for (tx, _) in &channels {
        (0..5).for_each(|_| tx.send(()).unwrap());
    }
    // Neither the order of their making nor its reverse, whichever is that of their addresses.
    let next = || {
        select_biased! {
            recv(never::<()>()) -> _ => unreachable!(),
            recv(channels[1].1) -> _ => Some('a'),
            recv(channels[2].1) -> _ => Some('b'),
            recv(channels[0].1) -> _ => Some('c'),
            default => None,
        }
    };
    assert_eq!(std::iter::from_fn(next).collect::<String>(), "aaaaabbbbbccccc");
}

#[test]
fn of_two_biased_arms_that_wait_on_one_channel_the_first_is_served() {
    on_each_runtime(|| {
        let (tx, rx) = bounded(0);
        let task = parked(1, move || select_biased! { recv(rx) -> _ => 1, recv(rx) -> _ => 2 });
        tx.send(()).unwrap();
        assert_eq!(task.join().unwrap(), 1);
    });
}

#[test]
fn a_waiting_select_completes_one_arm_and_leaves_the_others() {
    on_each_runtime(|| {
        let drops = Drops::default();
        let ((a_tx, a), (b_tx, b), (c_tx, c)) = (bounded(0), bounded::<u8>(0), bounded(0));
        let (ends, value) = ((a.clone(), b.clone(), c_tx.clone()), drops.track(0));
        let task = parked(1, move || {
            select! {
                recv(ends.0) -> message => message,
                recv(ends.1) -> _ => panic!("nothing was sent"),
                send(ends.2, value) -> _ => panic!("nobody received"),
            }
        });
        a_tx.try_send(1).unwrap();
        assert_eq!(a_tx.try_send(2), Err(TrySendError::Full(2)));
        assert_eq!(b_tx.try_send(3), Err(TrySendError::Full(3)));
        assert_eq!(c.try_recv().unwrap_err(), TryRecvError::Empty);
        assert_eq!(task.join().unwrap(), Ok(1));
        assert_eq!(drops.alive(), 0);
    });
}

#[test]
fn a_select_that_has_been_served_does_not_hide_the_waiter_behind_it() {
    on_each_runtime(|| {
        let ((a_tx, a), (b_tx, b)) = (bounded(0), bounded(0));
        let behind = b.clone();
        let first = parked(1, move || select! { recv(a) -> n => n, recv(b) -> n => n });
        let second = parked(2, move || behind.recv());
        a_tx.try_send(1).unwrap();
        b_tx.try_send(2).unwrap();
        assert_eq!([first, second].map(|task| task.join().unwrap()), [Ok(1), Ok(2)]);
    });
}

#[test]
fn a_select_never_pairs_with_itself() {
    everywhere(|| {
        let (tx, rx) = bounded(0);
        let start = Instant::now();
        select! {
            send(tx, 0) -> _ => panic!("sent to itself"),
            recv(rx) -> _ => panic!("received from itself"),
            default(BRIEFLY) => assert!(start.elapsed() >= BRIEFLY),
        }
        let peers = [1, 2].map(|me| {
            let (tx, rx) = (tx.clone(), rx.clone());
            let step = move |_| {
                select! {
                    send(tx, me) -> sent => sent.map(|()| 1).unwrap(),
                    recv(rx) -> peer => { assert_eq!(peer, Ok(3 - me)); 0 }
                }
            };
            spawn(move || (0..500).map(step).sum::<u32>())
        });
        assert_eq!(peers.map(|task| task.join().unwrap()).iter().sum::<u32>(), 500);
    });
}

#[test]
fn a_close_ends_a_select_that_waits_on_both_ends_of_the_channel() {
    on_each_runtime(|| {
        let (tx, rx) = bounded(0);
        let closer = tx.clone();
        let task = parked(1, move || {
            select! {
                send(tx, 1) -> sent => sent.is_err(),
                recv(rx) -> message => message.is_err(),
                recv(rx) -> message => message.is_err(),
            }
        });
        closer.close();
        assert!(task.join().unwrap());
    });
}

#[test]
fn send_from_keeps_the_value_only_if_the_arm_loses() {
    everywhere(|| {
        let (tx, rx) = bounded(1);
        let offer = |value: &mut Option<u8>| {
            select! {
                send_from(tx, value) -> sent => Some(sent),
                default(BRIEFLY) => None,
            }
        };
        let (mut first, mut second) = (Some(1), Some(2));
        assert_eq!(offer(&mut None), None);
        assert_eq!((offer(&mut first), first), (Some(Ok(())), None));
        assert_eq!((offer(&mut second), second), (None, Some(2)));
        rx.close();
        assert_eq!((offer(&mut second), second), (Some(Err(SendError(2))), None));
        assert!(rx.iter().eq([1]));
    });
}

#[test]
fn send_from_keeps_the_value_if_a_later_arm_returns_early() {
    fn offer(tx: &Sender<u8>, value: &mut Option<u8>, rx: Option<&Receiver<u8>>) -> Option<()> {
        select! {
            send_from(tx, value) -> _ => Some(()),
            recv(rx?) -> _ => Some(()),
        }
    }
    let ((tx, rx), mut value) = (bounded(1), Some(1));
    assert_eq!(offer(&tx, &mut value, None), None);
    assert_eq!((value, rx.len()), (Some(1), 0));
}

#[test]
fn a_select_with_every_arm_switched_off_waits_for_its_timeout() {
    everywhere(|| {
        let start = Instant::now();
        select! { default(BRIEFLY) => {} }
        select! { recv(never::<u8>()) -> _ => unreachable!(), default(BRIEFLY) => {} }
        assert!(start.elapsed() >= 2 * BRIEFLY);
    });
}
