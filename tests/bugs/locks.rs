//! Locks.

use crate::{finds, says};
use gopark::sim::FailureKind::*;
use gopark::sync::{Mutex, RwLock};
use gopark::{chan, scope, spawn};
use std::sync::Arc;

#[test]
fn two_locks_in_opposite_orders() {
    let report = finds(Deadlock, |fixed| {
        let accounts = [Mutex::new(10), Mutex::new(10)];
        let transfer = |from: usize, to: usize| {
            let (first, second) = if fixed { (from.min(to), from.max(to)) } else { (from, to) };
            let _first = accounts[first].lock();
            let _second = accounts[second].lock();
        };
        scope(|s| drop((s.spawn(|| transfer(0, 1)), s.spawn(|| transfer(1, 0)))));
    });
    says(&report, &["a lock cycle", "task 2 waits at tests/bugs/locks.rs", "that task 3 took at"]);
}

#[test]
fn a_method_that_locks_calls_another_that_does() {
    let report = finds(Leak, |fixed| {
        let cache = Arc::new(Mutex::new(vec![1]));
        spawn(move || {
            let entries = cache.lock();
            let size = if fixed { entries.len() } else { cache.lock().len() };
            assert_eq!(size, 1);
        });
    });
    says(&report, &["it locks twice"]);
}

#[test]
fn a_guard_that_outlives_its_task() {
    let report = finds(Deadlock, |fixed| {
        let lock = Mutex::new(());
        scope(|s| {
            drop(s.spawn(|| if fixed { drop(lock.lock()) } else { std::mem::forget(lock.lock()) }))
        });
        drop(lock.lock());
    });
    says(&report, &["held by task 2, which took it at tests/bugs/locks.rs", "has ended"]);
}

#[test]
fn a_lock_held_across_a_send_to_one_who_needs_it() {
    let report = finds(Deadlock, |fixed| {
        let (state, (tx, rx)) = (Mutex::new(0), chan::bounded(1));
        scope(|s| {
            s.spawn(|| rx.iter().for_each(|event: i32| *state.lock() += event));
            for event in 0..3 {
                let held = Some(state.lock()).filter(|_| !fixed);
                tx.send(event).unwrap();
                drop(held);
            }
            drop(tx);
        });
    });
    says(&report, &["parked on channel send", "held by task 1, which took it at"]);
}

#[test]
fn nested_read_locks_with_a_writer_in_between() {
    let report = finds(Deadlock, |fixed| {
        let config = RwLock::new(1);
        scope(|s| {
            s.spawn(|| *config.write() += 1);
            let outer = config.read();
            assert_eq!(*outer, if fixed { *outer } else { *config.read() });
        });
    });
    says(
        &report,
        &["reads behind a waiting writer, task 2", "already holds this lock for reading"],
    );
    says(&report, &["a lock cycle"]);
}

#[test]
fn a_reader_that_asks_to_write() {
    let report = finds(Deadlock, |fixed| {
        let table = RwLock::new(0);
        let reading = Some(table.read()).filter(|_| !fixed);
        *table.write() += 1;
        drop(reading);
    });
    says(&report, &["parked on write lock", "it locks twice"]);
}
