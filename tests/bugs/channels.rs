//! Channels, timeouts and contexts.

use crate::{finds, says};
use gopark::context::Context;
use gopark::sim::FailureKind::*;
use gopark::{chan, select, spawn, timer};
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn a_reply_that_is_abandoned_after_a_timeout() {
    let report = finds(Leak, |fixed| {
        // As in a struct that holds both ends, so that the sender never finds the channel closed.
        let call = chan::bounded(usize::from(fixed));
        let theirs = call.clone();
        spawn(move || (theirs.0.send(42), drop(theirs)));
        select! {
            recv(call.1) -> _ => {}
            recv(timer::after(SECOND)) -> _ => {}
        }
    });
    says(&report, &["the machine stalls", "parked on channel send"]);
}

#[test]
fn a_context_that_is_never_cancelled() {
    finds(Leak, |fixed| {
        let (ctx, cancel) = Context::background().with_cancel();
        let _guard = fixed.then(|| cancel.drop_guard());
        spawn(move || ctx.done().recv());
    });
}

#[test]
fn a_producer_that_is_left_when_its_consumer_has_enough() {
    finds(Leak, |fixed| {
        let (tx, rx) = chan::bounded(0);
        let kept = (!fixed).then(|| rx.clone());
        spawn(move || (0..).try_for_each(|n| tx.send(n)).map(|()| kept));
        assert_eq!(rx.iter().take(3).sum::<u32>(), 3);
    });
}

#[test]
fn a_send_after_a_close() {
    let report = finds(Panic, |fixed| {
        let (tx, rx) = chan::bounded(1);
        let sender = spawn(move || (timer::sleep(SECOND), tx.send(1).unwrap()));
        if fixed {
            sender.join().unwrap();
        }
        drop(rx);
    });
    says(&report, &["SendError"]);
}

#[test]
fn a_wake_up_that_is_dropped_when_nobody_listens_yet() {
    finds(Deadlock, |fixed| {
        let (tx, rx) = chan::bounded(usize::from(fixed));
        let theirs = tx.clone();
        spawn(move || theirs.try_send(()));
        rx.recv().unwrap();
    });
}
