//! Channels under a seed.

use crate::HOUR;
use gopark::chan::*;
use gopark::{select, sim, spawn};
use gopark_testing::Outcomes;
use std::collections::HashSet;
use std::time::Duration;

#[test]
fn the_seed_decides_which_ready_arm_wins() {
    let choices = |seed| {
        let pick = || {
            let (_, closed) = bounded::<()>(0);
            let one = |_| select! { recv(closed) -> _ => 'a', recv(closed.clone()) -> _ => 'b' };
            (0..48).map(one).collect::<String>()
        };
        sim::run(seed, pick).unwrap()
    };
    (0..5).for_each(|seed| assert_eq!(choices(seed), choices(seed)));
    assert_eq!((0..5).map(choices).collect::<HashSet<_>>().len(), 5);
}

#[test]
fn the_addresses_of_channels_do_not_change_a_run() {
    let run = |seed, reversed: bool| {
        let mut channels = [(); 4].map(|()| bounded(0));
        if reversed {
            channels.reverse();
        }
        let merge = move || {
            let mut select = Select::new();
            for (id, (tx, rx)) in channels.iter().enumerate() {
                let tx = tx.clone();
                spawn(move || (0..5).try_for_each(|_| tx.send(id)));
                select.recv(rx, Result::unwrap);
            }
            (0..20).map(|_| select.wait()).collect::<Vec<_>>()
        };
        sim::run(seed, merge).unwrap()
    };
    (0..20).for_each(|seed| assert_eq!(run(seed, false), run(seed, true)));
}

#[test]
fn seeds_reach_every_interleaving_of_two_senders() {
    let race = || {
        let (tx, rx) = unbounded();
        for letter in ['a', 'b'] {
            let tx = tx.clone();
            spawn(move || (0..2).try_for_each(|_| tx.send(letter)));
        }
        drop(tx);
        rx.iter().collect::<String>()
    };
    let orders: HashSet<_> = (0..300).map(|seed| sim::run(seed, race).unwrap()).collect();
    assert_eq!(orders.len(), 6, "{orders:?}");
}

#[test]
fn a_timeout_and_a_send_at_or_just_before_it_agree() {
    let delivered = Outcomes::of("the send beat the timeout");
    // Timers of one instant all fire before any task runs, so only an earlier send can win.
    for delay in [HOUR, HOUR - Duration::from_nanos(1)] {
        sim::explore(0..50, || {
            let (tx, rx) = bounded(0);
            let sender = spawn(move || {
                select! { default(delay) => {} }
                tx.try_send(()).is_ok()
            });
            let received = select! { recv(rx) -> got => got.is_ok(), default(HOUR) => false };
            assert_eq!(sender.join().unwrap(), delivered.note(received));
        })
        .unwrap();
    }
    delivered.assert_both();
}

#[test]
fn a_select_that_nobody_serves_is_a_deadlock() {
    let stuck = || {
        let (tx, rx) = bounded(0);
        select! { send(tx, ()) -> _ => {}, recv(rx) -> _ => {} }
    };
    let report = sim::run(0, stuck).unwrap_err().to_string();
    assert!(report.contains("select"), "{report}");
}
