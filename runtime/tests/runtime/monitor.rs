//! Tasks that block or compute without saying so.

use crate::support::{compute_until, spin_until};
use gopark::{Runtime, scope, spawn, stats, task, timer, yield_now};
use gopark_testing::{isolated, on_procs, until, watchdog};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, Mutex};
use std::thread;
use std::time::Duration;

#[test]
fn a_task_that_spins_loses_its_processor() {
    on_procs(1, || {
        let stop = AtomicBool::new(false);
        scope(|s| {
            s.spawn(|| spin_until(|| stop.load(SeqCst)));
            (0..10).for_each(|_| yield_now());
            (0..10).for_each(|_| timer::sleep(Duration::from_millis(2)));
            stop.store(true, SeqCst);
        });
    });
}

#[test]
fn tasks_that_block_their_threads_overlap_and_the_spares_retire() {
    on_procs(1, || {
        let barrier = Barrier::new(20);
        scope(|s| (0..20).for_each(|_| drop(s.spawn(|| barrier.wait()))));
        assert!(stats().workers > 1);
        while stats().workers > 1 {
            timer::sleep(Duration::from_millis(50));
        }
    });
}

#[test]
fn more_blocked_tasks_than_default_lanes_overlap() {
    on_procs(4, || {
        let barrier = Barrier::new(100);
        scope(|s| (0..100).for_each(|_| drop(s.spawn(|| barrier.wait()))));
    });
}

#[test]
fn spares_are_bounded_by_max_threads() {
    let _watchdog = watchdog();
    let most = AtomicUsize::new(0);
    let nap = || {
        thread::sleep(Duration::from_millis(60));
        most.fetch_max(stats().workers, SeqCst);
    };
    let runtime = Runtime::builder().procs(1).max_threads(2).build().unwrap();
    runtime.run(|| scope(|s| (0..12).for_each(|_| drop(s.spawn(nap)))));
    assert!((2..=3).contains(&most.into_inner()));
}

#[test]
fn timers_fire_while_a_batch_computes_and_the_batch_breeds_few_threads() {
    on_procs(2, || {
        let (stop, started) = (AtomicBool::new(false), AtomicUsize::new(0));
        let hog = || {
            started.fetch_add(1, SeqCst);
            compute_until(|| stop.load(SeqCst));
        };
        scope(|s| {
            (0..60).for_each(|_| drop(s.spawn(hog)));
            (0..50).for_each(|_| timer::sleep(Duration::from_millis(2)));
            let started = started.load(SeqCst);
            stop.store(true, SeqCst);
            assert!(started < 30, "{started} hogs had a thread");
        });
    });
}

#[test]
fn tasks_that_sleep_with_a_std_mutex_finish_if_they_have_lanes() {
    on_procs(2, || {
        let mutex = Mutex::new(0);
        let hold = || {
            let mut count = mutex.lock().unwrap();
            timer::sleep(Duration::from_millis(1));
            *count += 1;
        };
        scope(|s| (0..20).for_each(|_| drop(s.spawn(hold))));
        assert_eq!(*mutex.lock().unwrap(), 20);
    });
}

#[test]
fn a_stuck_lane_is_reported_once_with_names_and_the_remedy() {
    let finished = isolated(&[("GOPARK_LANES", "1")], || {
        static MUTEX: Mutex<()> = Mutex::new(());
        static WANTED: AtomicBool = AtomicBool::new(false);
        let named = |name: &str| task::Builder::new().name(name);
        let holder = move || {
            let _held = MUTEX.lock();
            let wanter =
                named("wanter").spawn(|| (WANTED.store(true, SeqCst), MUTEX.lock().is_ok()));
            while !WANTED.load(SeqCst) {
                timer::sleep(Duration::from_millis(1));
            }
            wanter.unwrap().join()
        };
        spawn(move || named("holder").spawn(holder).is_ok());
        until(|| WANTED.load(SeqCst));
        thread::sleep(Duration::from_secs(8));
    });
    assert_eq!(finished.stderr.matches("share its lane cannot run").count(), 1, "{finished:?}");
    for part in ["\"holder\"", "\"wanter\"", "gopark::blocking", "GOPARK_LANES"] {
        assert!(finished.stderr.contains(part), "{}", finished.stderr);
    }
}

#[test]
fn timers_that_wake_long_computations_breed_few_threads() {
    on_procs(2, || {
        let end = timer::now() + Duration::from_secs(3);
        let work = || {
            while timer::now() < end {
                timer::sleep(Duration::from_millis(1));
                let done = end.min(timer::now() + Duration::from_millis(5));
                while timer::now() < done {}
                assert!(stats().workers < 20, "{:?}", stats());
            }
        };
        scope(|s| (0..300).for_each(|_| drop(s.spawn(work))));
    });
}

#[test]
fn a_sleeper_that_is_queued_behind_a_batch_does_not_wait_for_all_of_it() {
    // One of these makes the worker fire the timer itself, just before it starts the first hog.
    for turns_before in 200..400 {
        on_procs(1, || {
            let (stop, started) = (AtomicBool::new(false), AtomicUsize::new(0));
            let hog = || {
                started.fetch_add(1, SeqCst);
                compute_until(|| stop.load(SeqCst));
            };
            scope(|s| {
                (0..turns_before).for_each(|_| yield_now());
                (0..12).for_each(|_| drop(s.spawn(hog)));
                timer::sleep(Duration::from_micros(1));
                let started = started.load(SeqCst);
                stop.store(true, SeqCst);
                assert!(started < 8, "{started} hogs ran first");
            });
        });
    }
}

#[test]
fn an_abort_from_a_plain_thread_wakes_a_monitor_that_sleeps() {
    let (_watchdog, runtime) = (watchdog(), gopark_testing::runtime(2));
    let (tx, _rx) = gopark::chan::unbounded();
    let task = runtime.spawn(move || {
        loop {
            thread::sleep(Duration::from_millis(30));
            tx.send(()).unwrap();
        }
    });
    // By then the task has lost its processor, and the monitor has no memory left to give back.
    thread::sleep(Duration::from_secs(4));
    task.abort();
    assert!(task.join().unwrap_err().is::<task::Aborted>());
}

#[test]
fn a_batch_behind_tasks_that_block_takes_few_threads() {
    const BLOCKERS: usize = 100;
    on_procs(2, || {
        let (stop, started) = (AtomicBool::new(false), AtomicUsize::new(0));
        let (all_blocked, release) = (AtomicUsize::new(0), std::sync::RwLock::new(()));
        let held = release.write().unwrap();
        scope(|s| {
            for _ in 0..BLOCKERS {
                s.spawn(|| (all_blocked.fetch_add(1, SeqCst), release.read().is_ok()));
            }
            while all_blocked.load(SeqCst) < BLOCKERS / 2 {
                timer::sleep(Duration::from_micros(100));
            }
            for _ in 0..100 {
                s.spawn(|| (started.fetch_add(1, SeqCst), compute_until(|| stop.load(SeqCst))));
            }
            (0..50).for_each(|_| timer::sleep(Duration::from_millis(2)));
            let started = started.load(SeqCst);
            stop.store(true, SeqCst);
            drop(held);
            assert!(started < 30, "{started} tasks of the batch had a thread");
        });
    });
}

#[test]
fn a_queue_that_no_spare_can_take_over_goes_to_a_busy_worker() {
    let _watchdog = watchdog();
    let runtime = Runtime::builder().procs(2).max_threads(1).build().unwrap();
    let (stop, spare_is_used) = (AtomicBool::new(false), Barrier::new(2));
    runtime.run(|| {
        scope(|s| {
            s.spawn(|| spare_is_used.wait());
            until(|| stats().workers == 3);
            s.spawn(|| until(|| stop.load(SeqCst)));
            for _ in 0..20 {
                let (tx, rx) = std::sync::mpsc::channel();
                spawn(move || tx.send(()));
                rx.recv().unwrap();
            }
            stop.store(true, SeqCst);
            spare_is_used.wait();
        });
    });
}

#[test]
fn a_destructor_that_a_steal_runs_may_wait_for_a_task() {
    static RAN: AtomicBool = AtomicBool::new(false);
    gopark_testing::passes_isolated(&[("GOPARK_PROCS", "4")], || {
        // Only thieves use the collector here, so one of them runs this.
        thread::spawn(|| {
            crossbeam_epoch::pin().defer(|| spawn(|| RAN.store(true, SeqCst)).join().unwrap());
        })
        .join()
        .unwrap();
        gopark::run(|| {
            while !RAN.load(SeqCst) {
                let stolen = AtomicUsize::new(0);
                scope(|s| {
                    (0..4).for_each(|_| drop(s.spawn(|| stolen.fetch_add(1, SeqCst))));
                    spin_until(|| stolen.load(SeqCst) == 4);
                });
            }
        });
    });
}
