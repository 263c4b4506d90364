use crate::{HOUR, MS, SECOND, simulated};
use gopark::timer::{after_func, now, sleep};
use gopark::{chan, spawn, stats, task};
use gopark_testing::{Drops, Outcomes, everywhere, on_procs, until_parked};
use std::time::Duration;

#[test]
fn it_runs_as_a_task_that_may_park_and_never_early() {
    everywhere(|| {
        let (due, (tx, rx)) = (now() + 2 * MS, chan::bounded(0));
        after_func(2 * MS, move || tx.send((now(), task::current().is_some())).unwrap());
        let (ran, in_task) = rx.recv().unwrap();
        assert!(ran >= due && in_task);
    });
}

#[test]
fn a_call_may_schedule_the_next() {
    fn count_down(left: u32, tx: chan::Sender<u32>) {
        tx.send(left).unwrap();
        if left > 0 {
            after_func(Duration::ZERO, move || count_down(left - 1, tx));
        }
    }
    everywhere(|| {
        let (tx, rx) = chan::unbounded();
        count_down(100, tx);
        assert!(rx.iter().eq((0..=100).rev()));
    });
}

#[test]
fn stop_drops_the_closure_and_leaves_the_heap() {
    on_procs(2, || {
        let drops = Drops::default();
        for duration in [HOUR, Duration::MAX] {
            let held = drops.track(0);
            let mut call = after_func(duration, move || drop(held));
            assert_eq!(stats().timers, 1);
            assert!(call.stop());
            assert_eq!((drops.alive(), stats().timers), (0, 0));
            assert!(!call.stop() && !call.reset(MS));
        }
    });
}

#[test]
fn when_stop_or_reset_races_expiry_the_result_says_what_happened() {
    let in_time = Outcomes::of("the stop came first");
    everywhere(|| {
        for n in 0..300 {
            let (tx, rx) = chan::bounded(1);
            let mut call = after_func(Duration::from_micros(n % 60), move || tx.send(()).unwrap());
            sleep(Duration::from_micros(n % 7 * 10));
            let stopped = if n % 2 == 0 && call.reset(HOUR) {
                assert!(call.stop());
                true
            } else {
                call.stop()
            };
            assert_eq!(rx.recv().is_err(), in_time.note(stopped));
        }
    });
    in_time.skip_unless_both();
}

#[test]
fn a_spent_handle_cannot_stop_a_later_call() {
    simulated(|| {
        let spent = after_func(SECOND, || {});
        sleep(HOUR);
        let later = after_func(SECOND, || {});
        assert!(!spent.stop());
        assert!(later.stop());
    });
}

#[test]
fn reset_moves_the_one_call() {
    for (first, second) in [(HOUR, SECOND), (SECOND, HOUR)] {
        simulated(|| {
            let (start, (tx, rx)) = (now(), chan::unbounded());
            let mut call = after_func(first, move || tx.send(now()).unwrap());
            assert!(call.reset(second));
            assert_eq!(rx.iter().collect::<Vec<_>>(), [start + second]);
            assert!(!call.reset(SECOND));
        });
    }
}

#[test]
fn a_panic_ends_only_that_call() {
    everywhere(|| {
        let (tx, rx) = chan::bounded(1);
        let doomed = tx.clone();
        after_func(Duration::ZERO, move || {
            let _doomed = doomed;
            std::panic::resume_unwind(Box::new("on purpose"));
        });
        after_func(MS, move || tx.send(()).unwrap());
        assert_eq!(rx.iter().count(), 1);
    });
}

#[test]
fn shutdown_drops_the_closure_unrun() {
    let (tx, rx) = chan::unbounded();
    let mut call = on_procs(2, || after_func(HOUR, move || tx.send(()).unwrap()));
    assert_eq!(rx.try_recv(), Err(chan::TryRecvError::Disconnected));
    assert!(!call.stop() && !call.reset(MS));
}

#[test]
fn a_call_made_during_shutdown_is_dropped_too() {
    struct Schedules(Drops, chan::Sender<gopark::timer::AfterFunc>);
    impl Drop for Schedules {
        fn drop(&mut self) {
            let held = self.0.track(0);
            self.1.send(after_func(HOUR, move || drop(held))).unwrap();
        }
    }
    let (drops, (tx, handles)) = (Drops::default(), chan::unbounded());
    let schedules = Schedules(drops.clone(), tx);
    on_procs(1, || {
        spawn(move || {
            let _schedules = schedules;
            sleep(HOUR);
        });
        until_parked(1);
    });
    assert_eq!((handles.len(), drops.alive()), (1, 0));
}
