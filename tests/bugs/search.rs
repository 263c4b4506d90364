//! What `check` tries that `explore` does not, and where it must stay quiet.

use crate::{SEEDS, finds, says};
use gopark::context::Context;
use gopark::sim::{self, FailureKind::*};
use gopark::sync::Mutex;
use gopark::{chan, scope, select, spawn, task, timer, yield_now};
use gopark_testing::{for_ever, passes_isolated, watchdog};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

const MS: Duration = Duration::from_millis(1);

fn only_check_finds(program: fn(bool)) {
    finds(Panic, program);
    sim::explore(0..100, || program(false)).unwrap();
}

#[test]
fn one_task_runs_far_ahead_of_another() {
    only_check_finds(|fixed| {
        let (tx, rx) = chan::bounded(100);
        spawn(move || rx.iter().count());
        (0..=100)
            .for_each(|n| assert!(if fixed { tx.send(n).is_ok() } else { tx.try_send(n).is_ok() }));
    });
}

#[test]
fn a_task_switches_just_after_an_unlock() {
    only_check_finds(|fixed| {
        let (published, filled) = (Mutex::new(false), AtomicBool::new(false));
        scope(|s| {
            s.spawn(|| assert!(!*published.lock() || filled.load(SeqCst)));
            filled.store(fixed, SeqCst);
            *published.lock() = true;
            filled.store(true, SeqCst);
        });
    });
}

#[test]
fn a_sleep_is_no_proof_that_another_task_has_run() {
    only_check_finds(|fixed| {
        let task = spawn(yield_now);
        timer::sleep(if fixed { Duration::from_secs(3600) } else { 100 * MS });
        assert!(task.is_finished());
    });
}

#[test]
fn a_late_panic_fails_also_in_a_task_that_a_timer_starts() {
    only_check_finds(|fixed| drop(spawn(move || (timer::sleep(MS), assert!(fixed)))));
    only_check_finds(|fixed| drop(timer::after_func(MS, move || assert!(fixed))));
}

#[test]
fn a_worker_that_ticks_until_its_context_ends_is_no_leak() {
    let _watchdog = watchdog();
    let ticking = || {
        let (ctx, _) = Context::background().with_timeout(5000 * MS);
        let ticks = timer::tick(MS);
        spawn(
            move || while select! { recv(ticks) -> _ => true, recv(ctx.done()) -> _ => false } {},
        );
    };
    sim::check(0..8, ticking).unwrap();
}

#[test]
fn a_loop_that_never_ends_is_a_leak_unless_it_is_a_daemon() {
    let _watchdog = watchdog();
    let steps: [fn(); 4] = [
        yield_now,
        || timer::sleep(MS),
        || drop(Mutex::new(()).lock()),
        || scope(|s| drop(s.spawn(|| timer::sleep(Duration::MAX)))),
    ];
    let short = sim::Builder::new().step_limit(2000);
    for step in steps {
        let failure = short.check(0..4, || drop(spawn(move || for_ever(step)))).unwrap_err();
        assert_eq!(failure.kind(), Leak);
        says(&failure.to_string(), &["sim::Builder::new().step_limit(2000).check(0..1, ..)"]);
        let daemon = || drop(task::Builder::new().daemon().spawn(move || for_ever(step)));
        short.check(0..4, daemon).unwrap();
        let beside = || (daemon(), drop(spawn(|| chan::never::<()>().recv()))).1;
        assert_eq!(short.check(0..4, beside).unwrap_err().kind(), Leak);
    }
}

#[test]
fn a_task_that_polls_for_another_is_no_false_alarm() {
    let _watchdog = watchdog();
    let polling = || {
        let task = spawn(|| (0..10).for_each(|_| yield_now()));
        while !task.is_finished() {}
    };
    sim::check(0..200, polling).unwrap();
}

#[test]
fn every_seed_runs_once_and_numbers_its_tasks_afresh() {
    let (_watchdog, runs) = (watchdog(), AtomicU64::new(0));
    let count = || {
        assert_eq!(spawn(|| task::current().unwrap().id().as_u64()).join().unwrap(), 2);
        runs.fetch_add(1, SeqCst);
    };
    sim::check(SEEDS, count).and(sim::check(5..5, count)).unwrap();
    assert_eq!(runs.into_inner(), SEEDS.end);
}

#[test]
fn the_seed_variable_replays_one_seed() {
    passes_isolated(&[("GOPARK_SEED", "77")], || {
        assert_eq!(sim::check(0..10, || panic!("always")).unwrap_err().seed(), 77);
    });
}

#[test]
fn a_scope_that_waits_after_a_failed_assertion_says_so() {
    let _watchdog = gopark_testing::watchdog();
    let verdict = gopark::sim::check(0..1, || {
        let (_tx, rx) = gopark::chan::bounded::<()>(0);
        gopark::scope(|s| {
            s.spawn(|| rx.recv());
            panic!("as planned");
        })
    });
    assert!(verdict.unwrap_err().to_string().contains("parked on a scope whose body has panicked"));
}

#[test]
fn a_report_shows_the_call_of_context_run_and_none_of_its_insides() {
    let _watchdog = gopark_testing::watchdog();
    let hang = || gopark::chan::never::<()>().recv();
    let verdict = gopark::sim::check(0..1, || _ = gopark::context::Context::background().run(hang));
    let report = verdict.unwrap_err().to_string();
    assert!(
        report.contains("parked on select at tests/bugs") && !report.contains("src/"),
        "{report}"
    );
}
