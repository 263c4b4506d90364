//! `blocking`.

use crate::support::{become_a_user_of_our_own, kernel_thread, set_limit};
use gopark::{Runtime, blocking, chan, scope, spawn, stats, task, yield_now};
use gopark_testing::{everywhere, on_procs, panic_text, watchdog};
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{panic, thread};

#[test]
fn it_borrows_returns_nests_and_passes_on_its_panic() {
    everywhere(|| {
        let mut numbers = vec![1];
        blocking(|| numbers.push(blocking(|| 2)));
        assert_eq!(numbers, [1, 2]);
        let failure = panic::catch_unwind(|| blocking(|| panic!("inside"))).unwrap_err();
        assert_eq!(panic_text(&*failure), "inside");
        assert!(!thread::panicking());
    });
}

#[test]
fn it_runs_in_place_on_the_workers_own_storage() {
    if gopark_testing::lanes_are_portable() {
        return gopark_testing::skip("with portable lanes the worker goes back to its own thread");
    }
    on_procs(1, || {
        let (worker, lane) = (kernel_thread(), thread::current().id());
        blocking(|| {
            assert_eq!(kernel_thread(), worker);
            assert_ne!(thread::current().id(), lane);
            assert!(task::current().is_none());
            assert_eq!(spawn(|| stats().procs).join().unwrap(), 1);
        });
        assert_eq!(thread::current().id(), lane);
    });
}

#[test]
fn it_gives_the_lane_back_with_or_without_the_monitor() {
    for monitor in [true, false] {
        let _watchdog = watchdog();
        Runtime::builder().procs(1).lanes(1).monitor(monitor).build().unwrap().run(|| {
            let (tx, rx) = chan::bounded(0);
            spawn(move || tx.send(7));
            assert_eq!(blocking(|| rx.recv()), Ok(7));
        });
    }
}

#[test]
fn short_calls_hand_nothing_over() {
    on_procs(1, || {
        (0..20_000).for_each(|_| blocking(|| {}));
        // The kernel may take the core away in the middle of a few.
        assert!(stats().sleeps < 200, "{:?}", stats());
    });
}

#[test]
fn a_loop_of_short_calls_starves_nobody() {
    on_procs(1, || {
        let stop = AtomicBool::new(false);
        scope(|s| {
            s.spawn(|| while !blocking(|| stop.load(SeqCst)) {});
            (0..10).for_each(|_| yield_now());
            stop.store(true, SeqCst);
        });
    });
}

#[test]
fn a_thousand_long_calls_overlap() {
    on_procs(2, || {
        let barrier = Barrier::new(1000);
        scope(|s| (0..1000).for_each(|_| drop(s.spawn(|| blocking(|| barrier.wait())))));
    });
}

#[test]
fn calls_beyond_max_threads_queue_while_tasks_go_on() {
    let _watchdog = watchdog();
    let (inside, most, barrier) = (AtomicUsize::new(0), AtomicUsize::new(0), Barrier::new(3));
    let call = || {
        most.fetch_max(inside.fetch_add(1, SeqCst) + 1, SeqCst);
        barrier.wait();
        assert_eq!(spawn(|| 1).join().unwrap(), 1);
        thread::sleep(Duration::from_millis(2));
        inside.fetch_sub(1, SeqCst);
    };
    let runtime = Runtime::builder().procs(1).max_threads(3).build().unwrap();
    runtime.run(|| scope(|s| (0..30).for_each(|_| drop(s.spawn(|| blocking(call))))));
    assert_eq!(most.into_inner(), 3);
}

#[test]
fn without_the_monitor_the_last_spare_takes_over_as_soon_as_it_is_free() {
    let _watchdog = watchdog();
    Runtime::builder().procs(1).max_threads(1).monitor(false).build().unwrap().run(|| {
        for round in 0..5000 {
            let (tx, rx) = chan::bounded(0);
            blocking(|| {});
            spawn(move || tx.send(round));
            assert_eq!(blocking(|| rx.recv()), Ok(round));
        }
    });
}

#[test]
fn task_locals_pass_neither_into_a_call_nor_from_one_to_the_next() {
    gopark::task_local!(static USER: std::cell::Cell<u32> = 0.into());
    on_procs(1, || {
        USER.set(7);
        assert_eq!(blocking(|| USER.replace(42)), 0);
        assert_eq!(spawn(|| blocking(|| USER.get())).join().unwrap(), 0);
        assert_eq!(USER.get(), 7);
    });
}

#[test]
fn calls_that_wait_for_one_that_has_no_slot_are_reported() {
    let finished = gopark_testing::passes_isolated(&[("GOPARK_MAX_THREADS", "2")], || {
        let inner = || spawn(|| blocking(|| {})).join();
        static BOTH: Barrier = Barrier::new(2);
        (0..2).for_each(|_| drop(spawn(move || blocking(|| (BOTH.wait(), inner())))));
        gopark_testing::until_parked(2);
        thread::sleep(Duration::from_secs(6));
    });
    assert_eq!(finished.stderr.matches("GOPARK_MAX_THREADS").count(), 1, "{finished:?}");
    assert!(finished.stderr.contains(file!()));
}

#[test]
fn equal_tasks_that_loop_over_calls_all_get_turns() {
    const ROUNDS: usize = 5;
    // Counts that would fall into step with a queue which moved tasks by the power of two.
    for tasks in [258, 514] {
        on_procs(1, || {
            let served = AtomicUsize::new(0);
            let call_until_all_are_served = || {
                let mut round = 0;
                while served.load(SeqCst) < tasks {
                    blocking(|| thread::sleep(Duration::from_micros(100)));
                    round += 1;
                    if round == ROUNDS {
                        served.fetch_add(1, SeqCst);
                    }
                }
            };
            scope(|s| (0..tasks).for_each(|_| drop(s.spawn(call_until_all_are_served))));
            assert_eq!(served.into_inner(), tasks);
        });
    }
}

#[test]
fn under_a_limit_on_threads_calls_take_turns_and_the_rest_works() {
    if gopark_testing::emulated() {
        return gopark_testing::skip("an emulator has threads of its own");
    }
    gopark_testing::passes_isolated(&[("GOPARK_PROCS", "2")], || {
        if !become_a_user_of_our_own() {
            return gopark_testing::skip("only root can become a user whose threads are all ours");
        }
        set_limit(libc::RLIMIT_NPROC as _, 100);
        let (gate, inside) = (std::sync::RwLock::new(()), AtomicUsize::new(0));
        let closed = gate.write().unwrap();
        scope(|s| {
            for _ in 0..300 {
                s.spawn(|| blocking(|| (inside.fetch_add(1, SeqCst), gate.read().is_ok())));
            }
            gopark_testing::until_parked(250);
            // The timer is served although both processors compute until it has been.
            let (computing, has_slept) = (AtomicUsize::new(0), AtomicUsize::new(0));
            scope(|s| {
                for _ in 0..2 {
                    s.spawn(|| {
                        computing.fetch_add(1, SeqCst);
                        while has_slept.load(SeqCst) == 0 {}
                    });
                }
                gopark_testing::until(|| computing.load(SeqCst) == 2);
                gopark::run(|| gopark::timer::sleep(Duration::from_millis(20)));
                has_slept.store(1, SeqCst);
            });
            assert!(std::process::Command::new("/bin/true").status().unwrap().success());
            drop(closed);
        });
        assert_eq!(inside.into_inner(), 300);
    });
}

#[test]
fn calls_keep_their_place_in_a_line_that_takes_seconds() {
    let _watchdog = watchdog();
    let runtime = Runtime::builder().procs(1).max_threads(1).build().unwrap();
    let (tx, served) = chan::unbounded();
    let call = |id: u64| {
        let tx = tx.clone();
        let pause = Duration::from_millis(if id < 3 { 1500 } else { 0 });
        runtime.spawn(move || blocking(|| (tx.send(id), thread::sleep(pause))));
    };
    call(0);
    assert_eq!(served.recv(), Ok(0));
    for id in 1..4 {
        call(id);
        gopark_testing::until(|| runtime.dump().parked() + served.len() >= id as usize);
    }
    // This one comes seconds later, while the last of the others still waits.
    assert_eq!((served.recv(), served.recv()), (Ok(1), Ok(2)));
    call(4);
    assert_eq!((served.recv(), served.recv()), (Ok(3), Ok(4)));
}
