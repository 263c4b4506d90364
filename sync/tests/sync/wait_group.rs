use crate::*;
use gopark::sync::WaitGroup;
use gopark::timer::sleep;
use gopark::{scope, yield_now};
use gopark_testing::{Drops, everywhere, runtime, until_parked, watchdog};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[test]
fn it_holds_all_waiters_until_zero_and_can_be_used_again() {
    everywhere(|| {
        let (arrived, gate, passed) = (WaitGroup::new(), WaitGroup::new(), AtomicUsize::new(0));
        for _ in 0..8 {
            arrived.add(16);
            gate.add(16);
            scope(|s| {
                for _ in 0..16 {
                    s.spawn(|| {
                        arrived.done();
                        gate.wait();
                        passed.fetch_add(1, Relaxed);
                    });
                }
                arrived.wait();
                for _ in 0..16 {
                    yield_now();
                    assert_eq!(passed.load(Relaxed), 0);
                    gate.done();
                }
            });
            assert_eq!(passed.swap(0, Relaxed), 16);
        }
    });
}

#[test]
fn a_wait_never_ends_early_however_soon_it_is_used_again() {
    static FINISHED: AtomicUsize = AtomicUsize::new(0);
    everywhere(|| {
        let group = WaitGroup::new();
        for _ in 0..1_000 {
            group.spawn(|| FINISHED.fetch_add(1, Relaxed));
            group.spawn(|| FINISHED.fetch_add(1, Relaxed));
            group.wait();
            assert_eq!(FINISHED.swap(0, Relaxed), 2);
        }
    });
}

#[test]
fn a_zero_wakes_its_waiters_even_if_an_add_follows_at_once() {
    simulate(|| {
        let group = WaitGroup::new();
        group.add(1);
        scope(|s| {
            s.spawn(|| group.wait());
            sleep(SECOND);
            group.done();
            group.add(1);
        });
        assert!(!group.wait_timeout(SECOND));
    });
}

#[test]
fn it_is_a_barrier_among_threads_and_runtimes() {
    let rounds: Vec<_> = (0..200).map(|_| (WaitGroup::new(), AtomicUsize::new(0))).collect();
    rounds.iter().for_each(|(group, _)| group.add(6));
    on_tasks_and_threads(6, |_| {
        for (group, arrived) in &rounds {
            arrived.fetch_add(1, Relaxed);
            group.clone().done();
            group.wait();
            assert_eq!(arrived.load(Relaxed), 6);
        }
    });
}

#[test]
fn misuse_panics_and_leaves_the_counter_alone() {
    let group = WaitGroup::default();
    assert!(panic_of(|| group.done()).contains("more often than add"));
    group.add(1);
    for count in [usize::MAX, isize::MAX as usize] {
        assert!(panic_of(|| group.add(count)).contains("overflows"));
    }
    assert_eq!(format!("{group:?}"), "WaitGroup { count: 1 }");
    group.done();
    assert!(group.wait_timeout(Duration::ZERO));
}

#[test]
fn a_task_is_done_after_its_captures_are_dropped_even_if_it_panics() {
    everywhere(|| {
        let (group, drops) = (WaitGroup::new(), Drops::default());
        let [returns, panics] = [0, 1].map(|id| {
            let captured = drops.track(id);
            group.spawn(move || assert!(std::hint::black_box(&captured).id == 0, "on purpose"))
        });
        group.wait();
        assert_eq!(drops.alive(), 0);
        assert!(returns.join().is_ok() && panics.join().is_err());
    });
}

#[test]
fn a_task_is_done_when_its_runtime_shuts_down_whether_it_ran_or_not() {
    /// Spawns while its runtime is shutting down.
    struct SpawnOnDrop(WaitGroup, Drops);

    impl Drop for SpawnOnDrop {
        fn drop(&mut self) {
            let captured = self.1.track(0);
            self.0.spawn(move || {
                let _captured = captured;
                sleep(Duration::MAX);
            });
        }
    }

    let _watchdog = watchdog();
    let (group, drops, runtime) = (WaitGroup::new(), Drops::default(), runtime(1));
    runtime.run(|| {
        let late = SpawnOnDrop(group.clone(), drops.clone());
        group.spawn(move || {
            let _late = late;
            sleep(Duration::MAX);
        });
        until_parked(1);
    });
    assert!(!group.wait_timeout(Duration::ZERO));
    drop(runtime);
    assert!(group.wait_timeout(Duration::ZERO));
    assert_eq!(drops.alive(), 0);
}
