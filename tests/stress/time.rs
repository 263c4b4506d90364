//! Timers and contexts.

use crate::rng::Rng;
use crate::round::Round;
use gopark::context::{Context, Error};
use gopark::timer::{self, Ticker, Timer};
use gopark::{chan, select};
use std::sync::Arc;
use std::time::Duration;

/// Each setting of a timer is either received or reported as pending, and nothing is early.
pub fn timers(round: &Arc<Round>, rng: &mut Rng) {
    let (alarm, (quit, quitting)) = (Timer::new(rng.moment()), chan::bounded::<()>(0));
    let (alarms, readers, resets) =
        (alarm.channel().clone(), rng.between(1, 4), rng.between(1, 40));
    let received = round.start(rng, readers, move |_, rng| {
        let (ticker, mut received) = (Ticker::new(rng.moment() + Duration::from_micros(100)), 0);
        loop {
            let time = select! {
                recv(alarms) -> time => {
                    received += 1;
                    time
                }
                recv(ticker.channel()) -> time => time,
                recv(quitting) -> _ => return received,
            };
            assert!(time.unwrap() <= timer::now(), "a timer fired early");
            // A reader that is slower than its ticker would never park.
            gopark::yield_now();
        }
    });
    let mut withdrawn = 0;
    for _ in 0..resets {
        let end = timer::now() + rng.moment();
        timer::sleep_until(end);
        assert!(timer::now() >= end, "a sleep was short");
        withdrawn += usize::from(rng.one_in(3) && alarm.stop());
        withdrawn += usize::from(alarm.reset(rng.moment()));
    }
    withdrawn += usize::from(alarm.stop());
    drop(quit);
    assert_eq!(received.sum() + withdrawn, resets + 1);
}

/// A call runs unless `stop` said that it would not.
pub fn after_funcs(round: &Arc<Round>, rng: &mut Rng) {
    let (tx, ran) = chan::unbounded();
    let actors = rng.between(1, 4);
    let expected = round.start(rng, actors, move |round, rng| {
        let will_run = |_: &usize| {
            let (tx, token) = (tx.clone(), round.token());
            let mut call = timer::after_func(rng.moment(), move || drop(tx.send(token)));
            rng.dally();
            if rng.one_in(3) {
                call.reset(rng.moment());
            }
            !(rng.one_in(2) && call.stop())
        };
        (0..40).filter(will_run).count()
    });
    let ran = ran.iter().map(|token| token.arrive()).count();
    assert_eq!(expected.sum(), ran);
}

/// Actors grow, cut and abandon branches of one tree while it is being cancelled.
pub fn contexts(round: &Arc<Round>, rng: &mut Rng) {
    let (root, cancel) = Context::background().with_value(round.token()).with_cancel();
    let (guard, (tx, ran), actors) = (cancel.drop_guard(), chan::unbounded(), rng.between(1, 8));
    let expected = round.start(rng, actors, move |round, rng| {
        let (mut ctx, mut clones, mut calls) = (root.clone(), Vec::new(), 0);
        for _ in 0..30 {
            rng.dally();
            let parent = if rng.one_in(4) { &root } else { &ctx };
            let (child, cancel) = match rng.below(3) {
                0 => parent.with_timeout(rng.moment()),
                1 => parent.with_timeout(Duration::from_secs(3600)),
                _ => parent.with_value(round.token()).with_cancel(),
            };
            match rng.below(5) {
                0 => clones.push(child.done().clone()),
                1 => {
                    let (tx, token) = (tx.clone(), round.token());
                    let call = child.after_func(move || drop(tx.send(token)));
                    rng.dally();
                    calls += usize::from(!(rng.one_in(2) && call.stop()));
                }
                2 => {
                    let (grandchild, _) = child.with_cancel();
                    cancel.cancel();
                    assert!(grandchild.done().is_closed(), "a cancel returned too soon");
                }
                3 => select! {
                    recv(child.done()) -> _ => assert!(child.err().is_some()),
                    default(rng.moment()) => {}
                },
                _ => {}
            }
            if child.err() == Some(Error::DeadlineExceeded) {
                assert!(child.deadline().unwrap() <= timer::now(), "a deadline came early");
            }
            ctx = child;
        }
        for done in clones.iter().chain([ctx.done()]) {
            done.recv().unwrap_err();
        }
        calls
    });
    timer::sleep(rng.moment() * 8);
    drop(guard);
    let ran = ran.iter().map(|token| token.arrive()).count();
    assert_eq!(expected.sum(), ran);
}
