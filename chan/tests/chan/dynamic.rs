//! `Select`.

use crate::BRIEFLY;
use gopark::chan::*;
use gopark::spawn;
use gopark_testing::{Drops, everywhere};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

#[test]
fn one_select_merges_many_channels_until_each_has_closed() {
    everywhere(|| {
        let input = |capacity: usize| {
            let (tx, rx) = bounded(capacity % 3);
            spawn(move || (0..10).try_for_each(|n| tx.send(n)));
            rx
        };
        let inputs: Vec<_> = (0..50).map(input).collect();
        let mut select = Select::new();
        for (key, rx) in inputs.iter().enumerate() {
            assert_eq!(select.recv(rx, move |message| (key, message)), key);
        }
        let mut next = [0; 50];
        while !select.is_empty() {
            match select.wait() {
                (key, Ok(n)) => assert_eq!(std::mem::replace(&mut next[key], n + 1), n),
                (key, Err(RecvError)) => assert!(select.remove(key) && !select.remove(key)),
            }
        }
        assert_eq!(next, [10; 50]);
    });
}

#[test]
fn a_send_arm_wins_once_and_one_that_never_wins_drops_or_returns_its_value() {
    let drops = Drops::default();
    let (tx, rx) = bounded(2);
    let mut kept = Some(drops.track(3));
    let mut select = Select::new_biased();
    for n in 0..3 {
        select.send(&tx, drops.track(n), move |sent| sent.map(|()| n).unwrap());
    }
    select.send_from(&tx, &mut kept, |_| unreachable!());
    assert_eq!([(); 3].map(|()| select.try_wait()), [Some(0), Some(1), None]);
    assert_eq!(select.len(), 2);
    drop(select);
    assert!(rx.try_iter().map(|value| value.id).eq([0, 1]));
    assert_eq!(kept.unwrap().id, 3);
    assert_eq!(drops.alive(), 0);
}

#[test]
fn arms_may_have_channels_of_different_types() {
    let ((numbers, _), (tx, words)) = (bounded::<u8>(0), bounded(1));
    tx.send("word").unwrap();
    let mut select = Select::new_biased();
    select.send(&numbers, 7, |sent| sent.unwrap_err().0.to_string());
    select.recv(&words, |word| word.unwrap().to_string());
    assert_eq!([select.wait(), select.wait()], ["7", "word"]);
}

#[test]
fn ready_arms_have_equal_chances() {
    let (_, closed) = bounded::<()>(0);
    let mut select = Select::new();
    (0..3).for_each(|n| _ = select.recv(&closed, move |_| n));
    let mut wins = [0; 3];
    (0..9000).for_each(|_| wins[select.wait()] += 1);
    assert!(wins.iter().all(|wins| (2640..3360).contains(wins)), "{wins:?}");
}

#[test]
fn timed_waits_are_never_early() {
    everywhere(|| {
        let (tx, rx) = bounded(0);
        let mut select = Select::new();
        let start = Instant::now();
        assert_eq!(select.wait_timeout(BRIEFLY), None);
        select.recv(&rx, Result::unwrap);
        assert_eq!(select.wait_timeout(Duration::ZERO), None);
        assert_eq!(select.wait_deadline(start + 2 * BRIEFLY), None);
        assert!(start.elapsed() >= 2 * BRIEFLY);
        spawn(move || tx.send(1));
        assert_eq!(select.wait_timeout(Duration::MAX), Some(1));
    });
}

#[test]
fn it_is_usable_after_a_handler_has_panicked() {
    let (tx, rx) = bounded(2);
    let mut select = Select::new_biased();
    select.send(&tx, 1, |_| panic!("in a handler"));
    select.recv(&rx, Result::unwrap);
    assert!(catch_unwind(AssertUnwindSafe(|| select.wait())).is_err());
    assert_eq!([select.try_wait(), select.try_wait()], [Some(1), None]);
}

#[test]
#[should_panic = "no arms"]
fn waiting_for_ever_on_no_arms_is_refused() {
    Select::<()>::new().wait();
}
