//! Loom models of the channel and of select. A timed wait times out at once here, so it races with
//! every waker.

use crate::internal::{reschedule, timed};
use crate::{Receiver, RecvError, SendError, Sender, bounded, select, select_biased};
use gopark_runtime::layer::{Deadline, model};
use loom::sync::Arc;
use loom::thread::spawn;
use std::time::Duration;

const SOON: Duration = Duration::from_secs(1000);

/// In the order of their addresses. A select locks them so, and loom needs every run to be alike.
fn two_channels(capacity: usize) -> [(Sender<()>, Receiver<()>); 2] {
    let mut channels = [bounded(capacity), bounded(capacity)];
    channels.sort_by_key(|(_, rx)| rx.channel().map(std::ptr::from_ref));
    channels
}

#[test]
fn values_arrive_in_order_and_then_the_close() {
    for capacity in [0, 1] {
        model(move || {
            let (tx, rx) = bounded(capacity);
            let sender = spawn(move || (0..2).for_each(|n| tx.send(n).unwrap()));
            assert_eq!(rx.iter().collect::<Vec<_>>(), [0, 1]);
            sender.join().unwrap();
        });
    }
}

#[test]
fn a_send_that_races_a_close_is_received_or_given_back() {
    for capacity in [0, 1] {
        model(move || {
            let (tx, rx) = bounded(capacity);
            let closer = rx.clone();
            let sender = spawn(move || tx.send(7));
            let closer = spawn(move || closer.close());
            let outcome = (rx.recv(), sender.join().unwrap());
            assert!(matches!(outcome, (Ok(7), Ok(())) | (Err(RecvError), Err(SendError(7)))));
            closer.join().unwrap();
        });
    }
}

#[test]
fn both_sides_agree_on_a_hand_off_that_races_their_timeouts() {
    model(|| {
        let (tx, rx) = bounded(0);
        let sender = spawn(move || tx.send_timeout(7, SOON).is_ok());
        assert_eq!(rx.recv_timeout(SOON).is_ok(), sender.join().unwrap());
    });
}

#[test]
fn the_last_handles_free_the_channel_and_its_values_once() {
    model(|| {
        let value = Arc::new(());
        let (tx, rx) = bounded(1);
        let (sent, other) = (value.clone(), rx.clone());
        let threads = [spawn(move || drop(tx.send(sent))), spawn(move || drop(other))];
        drop(rx);
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        assert_eq!(Arc::strong_count(&value), 1);
    });
}

#[test]
fn a_select_takes_from_exactly_one_of_two_senders() {
    model(|| {
        let [(a_tx, a), (b_tx, b)] = two_channels(0);
        let senders = [a_tx, b_tx].map(|tx| spawn(move || tx.send(()).is_ok()));
        let expected = select! {
            recv(a) -> message => [message.is_ok(), false],
            recv(b) -> message => [false, message.is_ok()],
        };
        drop((a, b));
        assert_eq!(senders.map(|sender| sender.join().unwrap()), expected);
    });
}

#[test]
fn two_selects_that_name_two_channels_in_opposite_orders_pair_once() {
    model(|| {
        let [(a_tx, a), (b_tx, b)] = two_channels(0);
        let ends = (a_tx.clone(), b.clone());
        let other = spawn(move || {
            select! {
                recv(ends.1) -> message => message.map(|()| 'b').unwrap(),
                send(ends.0, ()) -> sent => sent.map(|()| 'a').unwrap(),
            }
        });
        let ours = select! {
            recv(a) -> message => message.map(|()| 'a').unwrap(),
            send(b_tx, ()) -> sent => sent.map(|()| 'b').unwrap(),
        };
        assert_eq!(other.join().unwrap(), ours);
    });
}

#[test]
fn a_select_that_times_out_has_sent_nothing() {
    model(|| {
        let (tx, rx) = bounded(0);
        let other = rx.clone();
        let receiver = spawn(move || other.try_recv().ok());
        let mut value = Some(7);
        select! {
            send_from(tx, &mut value) -> sent => sent.unwrap(),
            recv(rx) -> _ => panic!("paired with itself"),
            default(SOON) => {}
        }
        assert_eq!(receiver.join().unwrap().xor(value), Some(7));
    });
}

#[test]
fn default_is_not_taken_while_some_arm_is_always_ready() {
    model(|| {
        let [(a_tx, a), (b_tx, b)] = two_channels(1);
        b_tx.send(()).unwrap();
        let ends = (a_tx.clone(), b.clone());
        let mover = spawn(move || {
            ends.0.send(()).unwrap();
            let _ = ends.1.try_recv();
        });
        select! {
            recv(a) -> _ => {}
            recv(b) -> _ => {}
            default => panic!("one of them was ready all along"),
        }
        mover.join().unwrap();
    });
}

#[test]
fn a_biased_select_does_not_pass_over_an_arm_that_was_ready_first() {
    model(|| {
        let [(a_tx, a), (b_tx, b)] = two_channels(1);
        let sender = spawn(move || [a_tx, b_tx].iter().for_each(|tx| tx.send(()).unwrap()));
        select_biased! {
            recv(a) -> message => message.unwrap(),
            recv(b) -> _ => panic!("the first arm was ready before"),
        }
        sender.join().unwrap();
    });
}

#[test]
fn a_reset_reaches_a_receiver_that_is_about_to_park() {
    model(|| {
        let timer = timed(Deadline::NEVER, None);
        let other = timer.clone();
        let receiver = spawn(move || other.recv().unwrap());
        assert!(reschedule(&timer, Some(Deadline::PASSED), None));
        receiver.join().unwrap();
        assert!(!reschedule(&timer, None, None));
    });
}

#[test]
fn a_leader_that_takes_a_tick_wakes_its_follower_for_the_next() {
    model(|| {
        let timer = timed(Deadline::NEVER, None);
        let (first, second) = (timer.clone(), timer.clone());
        let first = spawn(move || first.recv().unwrap());
        let second = spawn(move || select! { recv(second) -> due => due.unwrap() });
        // With this period a tick is due whenever anybody looks.
        reschedule(&timer, Some(Deadline::PASSED), Some(Duration::from_nanos(1)));
        assert_ne!(first.join().unwrap(), second.join().unwrap());
    });
}
