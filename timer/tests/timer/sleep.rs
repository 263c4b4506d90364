use crate::{HOUR, MS, SECOND, simulated};
use gopark::timer::{now, sleep, sleep_until};
use gopark::{chan, scope, spawn};
use gopark_testing::{Drops, everywhere, on_each_runtime, on_procs, until, until_parked};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

#[test]
fn a_sleep_is_never_short() {
    everywhere(|| {
        for micros in [0, 1, 50, 999, 3000] {
            let (start, duration) = (Instant::now(), Duration::from_micros(micros));
            sleep(duration);
            assert!(start.elapsed() >= duration);
            let end = now() + duration;
            sleep_until(end);
            assert!(Instant::now() >= end);
        }
    });
}

#[test]
fn a_sleep_of_fifty_microseconds_is_not_rounded_up_to_a_millisecond() {
    // Load can stretch any sleep, but only rounding stretches them all.
    everywhere(|| {
        assert!((0..5000).any(|_| {
            let start = Instant::now();
            sleep(Duration::from_micros(50));
            start.elapsed() < MS
        }));
    });
}

#[test]
fn a_sleep_that_is_already_over_lets_others_run() {
    let past = Instant::now();
    for pause in [&(|| sleep(Duration::ZERO)) as &(dyn Fn() + Sync), &|| sleep_until(past)] {
        let _watchdog = gopark_testing::watchdog();
        let runtime = gopark::Runtime::builder().procs(1).monitor(false).build().unwrap();
        let ran = AtomicBool::new(false);
        runtime.run(|| {
            scope(|s| {
                s.spawn(|| ran.store(true, SeqCst));
                assert!(!ran.load(SeqCst), "it ran before any sleep");
                (0..1000).take_while(|_| !ran.load(SeqCst)).for_each(|_| pause());
                assert!(ran.load(SeqCst), "a thousand sleeps let no other task run");
            });
        });
    }
}

#[test]
fn many_tasks_sleep_at_once() {
    on_each_runtime(|| {
        scope(|s| {
            for n in 0..1000 {
                s.spawn(move || {
                    let end = now() + MS * (n % 10);
                    sleep_until(end);
                    assert!(now() >= end);
                });
            }
        });
        assert_eq!(gopark::stats().timers, 0);
    });
}

#[test]
fn endless_sleeps_hold_up_no_others_and_end_with_their_runtime() {
    let drops = Drops::default();
    on_procs(2, || {
        let sleepers = [Duration::MAX, Duration::from_nanos(u64::MAX - 1), HOUR].map(|duration| {
            let held = drops.track(0);
            spawn(move || {
                let _held = held;
                sleep(duration);
            })
        });
        until_parked(3);
        sleep(2 * MS);
        assert!(!sleepers.iter().any(|sleeper| sleeper.is_finished()));
    });
    assert_eq!(drops.alive(), 0);
}

#[test]
fn a_sleep_ends_beside_a_task_that_never_stops_yielding() {
    on_procs(1, || {
        let sleeper = spawn(|| sleep(MS));
        until(|| sleeper.is_finished());
    });
}

#[test]
fn a_dump_shows_the_line_that_sleeps() {
    on_procs(1, || {
        let line = line!() + 2;
        spawn(|| {
            sleep(HOUR);
        });
        until_parked(1);
        let dump = gopark::dump().to_string();
        assert!(dump.contains(&format!("{}:{line}", file!())), "{dump}");
    });
}

#[test]
fn sleepers_wake_in_the_order_of_their_times() {
    simulated(|| {
        let (start, (tx, rx)) = (now(), chan::unbounded());
        for hours in [5, 24, 1, 13, 2, 8] {
            let tx = tx.clone();
            spawn(move || {
                sleep(hours * HOUR);
                tx.send(hours).unwrap();
            });
        }
        drop(tx);
        assert_eq!(rx.iter().collect::<Vec<_>>(), [1, 2, 5, 8, 13, 24]);
        assert_eq!(now() - start, 86_400 * SECOND);
    });
}
