//! Correct programs that look stuck: loops that poll for time to pass.

use gopark::context::Context;
use gopark::sim::{self, FailureKind};
use gopark::sync::Mutex;
use gopark::{chan, scope, select, spawn, timer, yield_now};
use gopark_testing::{for_ever, watchdog};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

fn poll_done(timeout: Duration) {
    let start = timer::now();
    let (ctx, _cancel) = Context::background().with_timeout(timeout);
    while select! { recv(ctx.done()) -> _ => false, default => true } {
        yield_now();
    }
    assert!(timer::now() - start >= timeout);
}

#[test]
fn a_loop_that_polls_a_context_meets_its_deadline() {
    let _watchdog = watchdog();
    sim::check(0..4, || poll_done(SECOND)).unwrap();
    sim::run(0, || poll_done(24 * HOUR)).unwrap();
}

/// Has a task call `set` after a sleep, while the caller repeats `poll` until it is true.
fn poll_for_sleeper(set: impl FnOnce() + Send, poll: impl Fn() -> bool) {
    scope(|s| {
        s.spawn(|| {
            timer::sleep(SECOND);
            set();
        });
        while !poll() {}
    });
}

#[test]
fn time_passes_however_a_loop_waits_for_it() {
    let _watchdog = watchdog();
    let loops: [fn(); 7] = [
        || {
            let deadline = timer::now() + SECOND;
            while timer::now() < deadline {}
        },
        || {
            let (ctx, _cancel) = Context::background().with_timeout(SECOND);
            scope(|s| (0..3).for_each(|_| drop(s.spawn(|| while ctx.err().is_none() {}))));
        },
        || {
            let (ticks, mut count) = (timer::tick(SECOND / 100), 0);
            while count < 100 {
                count += ticks.try_iter().count();
            }
        },
        || {
            let flag = Mutex::new(false);
            poll_for_sleeper(|| *flag.lock() = true, || *flag.lock());
        },
        || {
            let flag = AtomicBool::new(false);
            let poll = || {
                yield_now();
                flag.load(SeqCst)
            };
            poll_for_sleeper(|| flag.store(true, SeqCst), poll);
        },
        // Both tasks park again and again, but never both at once.
        || {
            let (tx, rx) = chan::bounded(0);
            let timeout = timer::after(SECOND);
            spawn(move || while tx.send(()).is_ok() {});
            while select! { recv(rx) -> _ => true, recv(timeout) -> _ => false } {}
        },
        // It is no leak, though the first task has returned.
        || drop(spawn(|| poll_done(SECOND))),
    ];
    for program in loops {
        sim::Builder::new().step_limit(200_000).check(0..2, program).unwrap();
    }
}

#[test]
fn work_takes_no_time_unless_it_goes_on_and_on() {
    let _watchdog = watchdog();
    let work = || {
        let (ctx, _cancel) = Context::background().with_timeout(HOUR);
        let start = timer::now();
        for _ in 0..3 {
            (0..100_000).for_each(|_| yield_now());
            (0..1000).for_each(|_| assert!(ctx.err().is_none()));
            timer::sleep(SECOND);
        }
        timer::now() - start
    };
    assert_eq!(sim::run(0, work).unwrap(), 3 * SECOND);
}

#[test]
fn a_loop_that_polls_for_what_never_comes_is_still_cut_off() {
    let _watchdog = watchdog();
    let endless = || {
        let (_tx, rx) = chan::bounded::<()>(0);
        let _ticks = timer::tick(SECOND);
        for_ever(|| assert!(rx.try_recv().is_err()));
    };
    let failure = sim::Builder::new().step_limit(10_000).check(0..1, endless).unwrap_err();
    assert_eq!(failure.kind(), FailureKind::StepLimit);
}
