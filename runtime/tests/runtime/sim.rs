//! Simulation.

use gopark::sim::{self, FailureKind};
use gopark::sync::Mutex;
use gopark::task::{self, Builder};
use gopark::{Runtime, blocking, chan, scope, select, spawn, timer, yield_now};
use gopark_testing::{Drops, everywhere, for_ever, passes_isolated, watchdog};
use std::collections::HashSet;
use std::time::Duration;

/// Everything that the seed decides, in the order in which it happened.
fn history() -> Vec<(u64, Duration, u32)> {
    let (log, start) = (Mutex::new(Vec::new()), timer::now());
    let ((left_tx, left), (right_tx, right)) = (chan::unbounded(), chan::unbounded());
    let task = || {
        for round in 0..4 {
            left_tx.send(0).and(right_tx.send(1)).unwrap();
            let arm = select! { recv(left) -> n => n, recv(right) -> n => n };
            let id = task::current().unwrap().id().as_u64();
            log.lock().push((id, timer::now() - start, arm.unwrap()));
            timer::sleep(Duration::from_secs(blocking(|| round % 2)));
        }
    };
    scope(|s| (0..4).for_each(|_| drop(s.spawn(task))));
    log.into_inner()
}

#[test]
fn the_same_seed_gives_the_same_run_and_others_differ() {
    let _watchdog = watchdog();
    let runs = || (0..30).map(|seed| sim::run(seed, history).unwrap()).collect::<Vec<_>>();
    let first = runs();
    assert_eq!(first.iter().collect::<HashSet<_>>().len(), 30);
    std::thread::scope(|s| (0..3).for_each(|_| drop(s.spawn(|| assert_eq!(runs(), first)))));
    everywhere(|| assert_eq!(sim::run(0, history).unwrap(), first[0]));
}

/// In a real runtime the monitor takes the lanes of tasks that have been parked for a second or two, to
/// trim their stacks. Here that would hide their lane-mates from the seed.
#[test]
fn a_run_that_lasts_for_real_seconds_has_no_false_deadlock() {
    passes_isolated(&[("GOPARK_LANES", "2")], || {
        let ping_pong = || {
            (0..6000).for_each(|_| drop(spawn(|| timer::sleep(Duration::MAX))));
            let senders = [(); 16].map(|()| {
                let (tx, rx) = chan::bounded(0);
                spawn(move || rx.iter().count());
                tx
            });
            timer::sleep(Duration::from_secs(1));
            let start = std::time::Instant::now();
            while start.elapsed() < Duration::from_millis(2500) {
                senders.iter().for_each(|tx| tx.send(()).unwrap());
            }
        };
        sim::Builder::new().step_limit(u64::MAX / 2).run(0, ping_pong).unwrap();
    });
}

#[test]
fn a_lost_update_between_two_locks_is_found_and_replayed() {
    let _watchdog = watchdog();
    let racy = || {
        let count = Mutex::new(0);
        let add = || {
            let read = *count.lock();
            *count.lock() = read + 1;
        };
        scope(|s| (0..2).for_each(|_| drop(s.spawn(add))));
        assert_eq!(count.into_inner(), 2, "lost an update");
    };
    let failure = sim::explore(0..100, racy).unwrap_err();
    assert_eq!(failure.kind(), FailureKind::Panic);
    assert!(failure.to_string().contains("lost an update"));
    assert!(sim::run(failure.seed(), racy).unwrap_err().to_string().contains("lost an update"));
    assert!((0..100).any(|seed| sim::run(seed, racy).is_ok()));
}

#[test]
fn a_deadlock_gives_the_dump_and_unwinds_the_tasks() {
    let (_watchdog, drops) = (watchdog(), Drops::default());
    let failure = sim::explore(0..100, || {
        let locks = [Mutex::new(drops.track(0)), Mutex::new(drops.track(1))];
        scope(|s| {
            s.spawn(|| drop((locks[0].lock(), locks[1].lock())));
            s.spawn(|| drop((locks[1].lock(), locks[0].lock())));
        });
    });
    let failure = failure.unwrap_err();
    assert_eq!((failure.kind(), failure.dump().parked()), (FailureKind::Deadlock, 3));
    assert!(failure.to_string().contains(&format!("parked on mutex at {}", file!())));
    assert_eq!(drops.alive(), 0);
}

#[test]
fn a_panic_of_a_detached_task_fails_the_run() {
    let _watchdog = watchdog();
    let failure = sim::run(0, || drop(Builder::new().name("stray").spawn(|| panic!("late"))));
    assert!(failure.unwrap_err().to_string().contains("\"stray\""));
}

#[test]
fn runs_that_never_end_are_cut_off() {
    let _watchdog = watchdog();
    static FLAG: Mutex<bool> = Mutex::new(false);
    let steps: [fn(); 3] =
        [yield_now, || timer::sleep(Duration::from_secs(1)), || drop(FLAG.lock())];
    for step in steps {
        let endless = || for_ever(step);
        let failure = sim::Builder::new().step_limit(1000).run(0, endless).unwrap_err();
        assert_eq!(failure.kind(), FailureKind::StepLimit);
        assert!(sim::run(0, || drop(spawn(move || for_ever(step)))).is_ok());
    }
}

#[test]
fn what_it_cannot_repeat_is_refused() {
    let _watchdog = watchdog();
    let error = sim::run(0, || Runtime::new().unwrap_err()).unwrap();
    assert!(error.to_string().contains("simulation"));
    let nested = sim::run(0, || sim::run(0, || {}).is_ok()).unwrap_err();
    assert!(nested.to_string().contains("cannot start a simulation"), "{nested}");
}

#[test]
fn the_seed_variable_replays_one_seed() {
    passes_isolated(&[("GOPARK_SEED", "77")], || {
        assert_eq!(sim::explore(0..10, || panic!("always")).unwrap_err().seed(), 77);
    });
}

struct JoinOnDrop(Option<gopark::JoinHandle<()>>);

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        let _ = self.0.take().unwrap().join();
    }
}

#[test]
fn a_panic_that_is_stuck_in_a_destructor_fails_the_run() {
    let _watchdog = watchdog();
    let stuck = || {
        spawn(|| {
            let _guard = JoinOnDrop(Some(spawn(|| timer::sleep(Duration::MAX))));
            panic!("stuck");
        });
    };
    assert!((0..5).all(|seed| sim::run(seed, stuck).is_err()));
}

#[test]
fn a_task_that_polls_while_another_unwinds_lets_a_third_run() {
    let _watchdog = watchdog();
    let polling = || {
        let (tx, rx) = chan::bounded(1);
        let _guard = JoinOnDrop(Some(spawn(move || while rx.try_recv().is_err() {})));
        spawn(move || {
            (0..10).for_each(|_| yield_now());
            tx.send(())
        });
        panic!("meanwhile");
    };
    assert!((0..5).all(|seed| sim::run(seed, polling).unwrap_err().kind() == FailureKind::Panic));
}
