//! Condition variables and wait groups.

use crate::{finds, says};
use gopark::sim::FailureKind::*;
use gopark::sync::{Cond, Mutex, WaitGroup};
use gopark::{chan, scope, spawn};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

#[test]
fn a_signal_between_the_check_and_the_wait() {
    let report = finds(Deadlock, |fixed| {
        let (ready, lock, changed) = (AtomicBool::new(false), Mutex::new(()), Cond::new());
        scope(|s| {
            s.spawn(|| {
                let _held = fixed.then(|| lock.lock());
                ready.store(true, SeqCst);
                changed.signal();
            });
            let mut held = lock.lock();
            changed.wait_while(&mut held, |()| !ready.load(SeqCst));
        });
    });
    says(&report, &["task 2: signal at", "parks on condition variable"]);
}

#[test]
fn a_signal_where_a_broadcast_is_needed() {
    finds(Leak, |fixed| {
        let gate = Arc::new((Mutex::new(false), Cond::new()));
        for gate in [gate.clone(), gate.clone()] {
            spawn(move || gate.1.wait_while(&mut gate.0.lock(), |open| !*open));
        }
        *gate.0.lock() = true;
        if fixed { gate.1.broadcast() } else { gate.1.signal() }
    });
}

#[test]
fn an_add_inside_the_task() {
    finds(Panic, |fixed| {
        let (group, done) = (WaitGroup::new(), AtomicBool::new(false));
        group.add(fixed.into());
        scope(|s| {
            s.spawn(|| (group.add((!fixed).into()), done.store(true, SeqCst), group.done()));
            group.wait();
            assert!(done.load(SeqCst), "the wait ended too soon");
        });
    });
}

#[test]
fn an_early_return_that_skips_done() {
    finds(Deadlock, |fixed| {
        let (group, (tx, jobs)) = (WaitGroup::new(), chan::bounded(1));
        group.add(1);
        scope(|s| {
            s.spawn(|| (jobs.try_recv().is_ok() || fixed).then(|| group.done()));
            tx.send(()).unwrap();
            group.wait();
        });
    });
}
