#![allow(unsafe_code)]

use crate::support::kernel_thread;
use gopark::sync::WaitGroup;
use gopark::{Runtime, blocking, scope, spawn, timer, yield_now};
use gopark_testing::{lanes_are_portable, on_procs, panic_text, passes_isolated, watchdog};
use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;
use std::{hint, panic, thread};

/// Parks in one of several ways. Returns whether the task came back on another thread, or with
/// portable lanes, where it never does, just true.
fn wander(round: u64) -> bool {
    let before = kernel_thread();
    match round % 8 {
        0 => timer::sleep(Duration::from_micros(50)),
        1 => blocking(|| drop(hint::black_box(vec![0u8; 100]))),
        _ => yield_now(),
    }
    let moved = before != kernel_thread();
    assert!(!(moved && lanes_are_portable()));
    moved || lanes_are_portable()
}

fn hold_an_rc_across_migrations() {
    static COUNTED_AT_EXIT: AtomicU64 = AtomicU64::new(0);
    struct Counter(Cell<u64>);
    impl Drop for Counter {
        fn drop(&mut self) {
            COUNTED_AT_EXIT.fetch_add(self.0.get(), SeqCst);
        }
    }
    thread_local!(static COUNTER: Rc<Counter> = Rc::new(Counter(Cell::new(0))));
    /// Not inlined, so that the address is looked up afresh.
    #[inline(never)]
    fn counter() -> Rc<Counter> {
        COUNTER.with(Rc::clone)
    }

    let (migrations, increments) = (AtomicU64::new(0), AtomicU64::new(0));
    let task = || {
        let (held, id) = (counter(), thread::current().id());
        for round in (0..).take_while(|_| migrations.load(SeqCst) < 3000) {
            let boxed = Box::new(round);
            migrations.fetch_add(wander(round).into(), SeqCst);
            assert!(Rc::ptr_eq(&held, &counter()), "the task sees another thread's thread-local");
            assert_eq!((thread::current().id(), *hint::black_box(boxed)), (id, round));
            held.0.set(held.0.get() + 1);
            increments.fetch_add(1, SeqCst);
        }
    };
    let runtime = Runtime::builder().procs(4).lanes(16).build().unwrap();
    runtime.run(|| scope(|s| (0..200).for_each(|_| drop(s.spawn(task)))));
    drop(runtime);
    assert_eq!(COUNTED_AT_EXIT.load(SeqCst), increments.load(SeqCst));
}

#[test]
fn an_rc_from_a_thread_local_stays_right_across_migrations() {
    for fallbacks in ["", "arch_prctl"] {
        passes_isolated(&[("GOPARK_FALLBACKS", fallbacks)], hold_an_rc_across_migrations);
    }
}

#[test]
fn below_the_cap_every_task_has_thread_locals_of_its_own() {
    thread_local!(static MINE: Cell<usize> = const { Cell::new(0) });
    on_procs(2, || {
        let all_set = WaitGroup::new();
        all_set.add(50);
        scope(|s| {
            for id in 1..=50 {
                let all_set = &all_set;
                s.spawn(move || {
                    MINE.set(id);
                    all_set.done();
                    all_set.wait();
                    assert_eq!(MINE.get(), id);
                });
            }
        });
    });
}

#[test]
fn tasks_that_share_a_lane_never_run_at_once() {
    let _watchdog = watchdog();
    let inside = AtomicU64::new(0);
    let task = || {
        for _ in 0..200 {
            assert_eq!(inside.fetch_add(1, SeqCst), 0);
            (0..200).for_each(|_| hint::spin_loop());
            inside.fetch_sub(1, SeqCst);
            yield_now();
        }
    };
    let runtime = Runtime::builder().procs(8).lanes(1).build().unwrap();
    runtime.run(|| scope(|s| (0..40).for_each(|_| drop(s.spawn(task)))));
    assert_eq!(runtime.stats().lanes, 1);
}

#[test]
#[cfg(target_os = "linux")]
fn errno_travels_with_its_task() {
    on_procs(4, || {
        scope(|s| {
            for code in 1..=20 {
                s.spawn(move || {
                    // SAFETY: the location of `errno` is valid for as long as the task's lane.
                    let errno = unsafe { libc::__errno_location() };
                    for round in 0..100 {
                        wander(round + code);
                        // SAFETY: as above.
                        assert_eq!(errno, unsafe { libc::__errno_location() });
                    }
                });
            }
        });
    });
}

#[test]
fn a_task_that_migrates_while_it_unwinds_still_reaches_join() {
    struct Wanderer;
    impl Drop for Wanderer {
        fn drop(&mut self) {
            let _ = (0..).find(|&round| wander(round));
            assert!(thread::panicking());
        }
    }
    let _watchdog = watchdog();
    // Without the monitor each blocking call hands the processor to another thread.
    let runtime = Runtime::builder().procs(4).lanes(4).monitor(false).build().unwrap();
    runtime.run(|| {
        let fail = |id: usize| {
            spawn(move || {
                let _wanderer = Wanderer;
                panic::resume_unwind(Box::new(format!("failure {id}")));
            })
        };
        for (id, task) in (0..20).map(fail).collect::<Vec<_>>().into_iter().enumerate() {
            assert_eq!(panic_text(&*task.join().unwrap_err()), format!("failure {id}"));
        }
        assert!(!thread::panicking());
    });
}

#[test]
fn a_thread_local_destructor_may_use_gopark() {
    static SPAWNED: AtomicU64 = AtomicU64::new(0);
    struct Spawner;
    impl Drop for Spawner {
        fn drop(&mut self) {
            assert!(gopark::task::current().is_none());
            timer::sleep(Duration::from_millis(1));
            SPAWNED.fetch_add(spawn(|| 1).join().unwrap(), SeqCst);
        }
    }
    thread_local!(static SPAWNER: Spawner = const { Spawner });
    let _watchdog = watchdog();
    let runtime = gopark_testing::runtime(1);
    runtime.run(|| {
        SPAWNER.with(|_| ());
        blocking(|| SPAWNER.with(|_| ()));
    });
    thread::spawn(|| SPAWNER.with(|_| ())).join().unwrap();
    assert!(runtime.shutdown_timeout(Duration::MAX));
    assert_eq!(SPAWNED.load(SeqCst), 3);
}
