//! Messages of 64 KiB fit the default stack of 256 KiB in an optimised build. A debug build gets 1 MiB
//! here: there the caller's own `tx.send(message()).unwrap()` makes three copies.
//!
//! An overflow ends the process. Each operation is a task of its own, and runs both as the side that
//! waits and as the side that comes second.

use crate::HOUR;
use gopark::chan::*;
use gopark::{Runtime, select, spawn};
use gopark_testing::{until, watchdog};
use std::hint::black_box;
use std::time::Instant;

const SIZE: usize = 64 << 10;
const STACK: usize = if cfg!(debug_assertions) { 1 << 20 } else { 256 << 10 };

type Message = [u8; SIZE];
type Send = fn(&Sender<Message>);
type Receive = fn(&Receiver<Message>);

#[inline(never)]
fn message() -> Message {
    [black_box(7); SIZE]
}

#[inline(never)]
fn check(message: &Message) {
    assert!(black_box(message).iter().all(|&byte| byte == 7));
}

const SEND: Send = |tx| tx.send(message()).unwrap();
const RECEIVE: Receive = |rx| check(&rx.recv().unwrap());

fn exchange(send: Send, receive: Receive) {
    let _watchdog = watchdog();
    let runtime = Runtime::builder().procs(1).stack_size(STACK).build().unwrap();
    for capacity in [Some(0), Some(1), None] {
        for sender_first in [true, false] {
            runtime.run(|| {
                let (tx, rx) = capacity.map_or_else(unbounded, bounded);
                // Three, so that a sender waits behind a full buffer too.
                let mut sides: [Box<dyn FnOnce() + std::marker::Send>; 2] = [
                    Box::new(move || (0..3).for_each(|_| black_box(send)(&tx))),
                    Box::new(move || (0..3).for_each(|_| black_box(receive)(&rx))),
                ];
                sides.rotate_left(usize::from(!sender_first));
                let [first, second] = sides;
                let first = spawn(first);
                gopark::yield_now();
                spawn(second).join().and(first.join()).unwrap();
            });
        }
    }
}

#[test]
fn sends_fit_the_default_stack() {
    exchange(SEND, RECEIVE);
    exchange(|tx| tx.send_timeout(message(), HOUR).unwrap(), RECEIVE);
    exchange(|tx| tx.send_deadline(message(), Instant::now() + HOUR).unwrap(), RECEIVE);
    exchange(|tx| until(|| tx.try_send(message()).is_ok()), RECEIVE);
}

#[test]
fn receives_fit_the_default_stack() {
    exchange(SEND, |rx| check(&rx.recv_timeout(HOUR).unwrap()));
    exchange(SEND, |rx| check(&rx.recv_deadline(Instant::now() + HOUR).unwrap()));
    exchange(SEND, |rx| until(|| rx.try_recv().as_ref().map(check).is_ok()));
}

#[test]
fn iterators_fit_the_default_stack() {
    exchange(SEND, |rx| {
        for message in rx.iter().take(1) {
            check(&message);
        }
    });
    exchange(SEND, |rx| check(&rx.clone().into_iter().next().unwrap()));
    exchange(SEND, |rx| until(|| rx.try_iter().next().as_ref().map(check).is_some()));
}

#[test]
fn selects_that_receive_fit_the_default_stack() {
    exchange(SEND, |rx| {
        select! {
            recv(rx) -> message => check(&message.unwrap()),
            recv(gopark::timer::after(HOUR)) -> _ => unreachable!(),
        }
    });
}

#[test]
fn selects_that_send_fit_the_default_stack() {
    exchange(
        |tx| select! { send(tx, message()) -> sent => sent.unwrap(), default(HOUR) => panic!() },
        RECEIVE,
    );
    exchange(
        |tx| select! { send_from(tx, &mut Some(message())) -> sent => sent.unwrap() },
        RECEIVE,
    );
}

#[test]
fn dynamic_selects_fit_the_default_stack() {
    let send: Send = |tx| {
        let mut select = Select::new();
        select.send(tx, message(), |sent| assert!(sent.is_ok()));
        select.wait();
    };
    exchange(send, |rx| {
        let mut select = Select::new();
        select.recv(rx, |message| check(message.as_ref().unwrap()));
        select.wait();
    });
}

#[test]
fn a_forwarding_loop_and_unreceived_messages_fit_the_default_stack() {
    exchange(SEND, |rx| {
        let (tx, _unread) = unbounded();
        for message in rx.iter().take(1) {
            tx.send(message).unwrap();
        }
    });
}
