use crate::*;
use gopark::sync::{MappedMutexGuard, Mutex, MutexGuard};
use gopark::timer::{now, sleep};
use gopark::{Runtime, scope, yield_now};
use gopark_testing::{
    Outcomes, everywhere, on_each_runtime, on_procs, until_parked, until_that, watchdog,
};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// An increment that loses counts unless the lock excludes.
fn increment(mut count: MutexGuard<'_, usize>, pause: bool) {
    let seen = *count;
    if pause {
        yield_now();
    }
    *count = seen + 1;
}

#[test]
fn excludes_under_contention() {
    everywhere(|| {
        let count = Mutex::new(0);
        on_tasks(0..10, |_| {
            for round in 0..1_000 {
                let tried = (round % 3 == 0).then(|| count.try_lock()).flatten();
                increment(tried.unwrap_or_else(|| count.lock()), round % 16 == 0);
            }
        });
        assert_eq!(count.into_inner(), 10_000);
    });
}

#[test]
fn excludes_among_threads_and_runtimes_while_waits_time_out() {
    let (count, acquired) = (Mutex::new(0), AtomicUsize::new(0));
    let timed_out = Outcomes::of("a wait timed out");
    on_tasks_and_threads(8, |id| {
        for round in 0..1_000 {
            let timeout = if id < 3 { Duration::MAX } else { MICROSECOND * (round % 40) };
            let held = count.try_lock_for(timeout);
            timed_out.note(held.is_none());
            if let Some(count) = held {
                increment(count, round % 8 == 0);
                acquired.fetch_add(1, Relaxed);
            }
        }
    });
    assert!(acquired.load(Relaxed) >= 3_000);
    assert_eq!(*count.try_lock().unwrap(), acquired.into_inner());
    timed_out.skip_unless_both();
}

#[test]
fn try_lock_fails_only_while_it_is_held() {
    let mutex = Mutex::new(1);
    let held = mutex.try_lock().unwrap();
    assert!(mutex.is_locked() && mutex.try_lock().is_none());
    drop(held);
    assert!(!mutex.is_locked() && mutex.try_lock().is_some());
}

#[test]
fn a_panic_unlocks_it_and_does_not_poison() {
    let mutex = Mutex::new(0);
    panic_of(|| {
        let mut held = mutex.lock();
        *held = 1;
        panic!("while locked");
    });
    assert_eq!(*mutex.try_lock().unwrap(), 1);
}

#[test]
fn another_task_may_unlock_it() {
    on_each_runtime(|| {
        let mutex = Mutex::new(0);
        let mut held = mutex.lock();
        scope(|s| {
            s.spawn(move || *held = 1);
            assert_eq!(*mutex.lock(), 1);
        });
    });
}

#[test]
fn waiters_get_it_in_their_order_of_arrival() {
    simulate(|| {
        let order = &Mutex::new(Vec::new());
        scope(|s| {
            let _held = order.lock();
            for id in 0..5 {
                s.spawn(move || order.lock().push(id));
                sleep(MICROSECOND);
            }
        });
        assert_eq!(*order.lock(), [0, 1, 2, 3, 4]);
    });
}

/// Relocks in a tight loop until a waiter has had the lock, and gives how long that waited.
fn wait_beside_a_barger(while_holding: impl Fn()) -> Duration {
    let served = Mutex::new(false);
    scope(|s| {
        let mut held = served.lock();
        let waiter = s.spawn(|| {
            let start = now();
            let mut served = served.lock();
            *served = true;
            now() - start
        });
        // One that has not begun to wait has no claim, and nothing preempts us for it.
        until_parked(1);
        sleep(MICROSECOND * 100);
        while !*held {
            while_holding();
            drop(held);
            held = served.lock();
        }
        waiter.join().unwrap()
    })
}

#[test]
fn a_waiter_gets_it_from_a_holder_that_parks_and_relocks() {
    on_each_runtime(|| {
        wait_beside_a_barger(|| sleep(MICROSECOND * 100));
        wait_beside_a_barger(yield_now);
    });
}

#[test]
fn a_waiter_gets_it_from_a_holder_that_never_parks_on_the_only_processor() {
    let _watchdog = watchdog();
    let runtime = Runtime::builder().procs(1).monitor(false).build().unwrap();
    runtime.run(|| wait_beside_a_barger(|| {}));
    simulate(|| assert_eq!(wait_beside_a_barger(|| {}), MICROSECOND * 100));
}

#[test]
fn a_task_gets_it_from_a_thread_that_relocks() {
    let (mutex, served) = (Mutex::new(()), AtomicBool::new(false));
    let first = mutex.lock();
    std::thread::scope(|threads| {
        threads.spawn(|| {
            let mut held = first;
            while !served.load(Relaxed) {
                std::thread::sleep(MICROSECOND * 100);
                drop(held);
                held = mutex.lock();
            }
        });
        on_procs(1, || {
            for _ in 0..10 {
                until_that("the thread to hold the lock", || mutex.is_locked());
                drop(mutex.lock());
            }
        });
        served.store(true, Relaxed);
    });
}

#[test]
fn starvation_sets_in_after_a_virtual_millisecond() {
    let longest = Mutex::new(Duration::ZERO);
    simulate(|| {
        let waited = wait_beside_a_barger(|| sleep(MICROSECOND * 600));
        let mut longest = longest.lock();
        *longest = waited.max(*longest);
    });
    // It loses at 700 us, loses and starves at 1,300 us, and is handed the lock at the next unlock.
    assert_eq!(longest.into_inner(), MICROSECOND * 1_900);
}

#[test]
fn a_starving_line_is_served_in_order_and_then_barging_returns() {
    // Nobody else runs here unless the test parks or yields.
    let _watchdog = watchdog();
    Runtime::builder().procs(1).monitor(false).build().unwrap().run(|| {
        let order = &Mutex::new(Vec::new());
        scope(|s| {
            let held = order.lock();
            for id in 0..3 {
                s.spawn(move || order.lock().push(id));
                until_parked(id + 1);
            }
            sleep(MILLISECOND * 2);
            drop(held);
            let held = order.try_lock().expect("nobody has found yet that it starves");
            until_parked(3);
            drop(held);
            assert!(order.try_lock().is_none(), "it was handed over");

            let held = order.lock();
            assert_eq!(*held, [0, 1, 2]);
            s.spawn(|| drop(order.lock()));
            until_parked(1);
            drop(held);
            assert!(order.try_lock().is_some(), "the last waiter ended the starvation");
        });
    });
}

#[test]
fn a_waiter_that_gives_up_strands_nobody_even_if_it_starved() {
    simulate(|| {
        let mutex = Mutex::new(());
        scope(|s| {
            let held = mutex.lock();
            s.spawn(|| drop(mutex.try_lock_for(MILLISECOND * 3)));
            sleep(MICROSECOND);
            s.spawn(|| drop(mutex.lock()));
            sleep(MILLISECOND * 2);
            drop(held);
            let _held = mutex.lock();
            sleep(SECOND);
        });
        assert!(mutex.try_lock().is_some());
    });
}

#[test]
fn a_mapped_guard_holds_the_lock() {
    let mutex = Mutex::new((0, vec![1]));
    let list = MutexGuard::map(mutex.lock(), |pair| &mut pair.1);
    let list = MappedMutexGuard::try_map(list, |list| list.get_mut(1)).unwrap_err();
    let mut first = MappedMutexGuard::map(list, |list| &mut list[0]);
    *first += 1;
    assert!(mutex.is_locked());
    assert_eq!(format!("{first} {first:?}"), "2 2");
    drop(first);
    assert_eq!(*mutex.try_lock().unwrap(), (0, vec![2]));
}

#[test]
fn it_guards_unsized_values_and_prints_without_waiting() {
    let mutex: &Mutex<[u8]> = &Mutex::from([1, 2]);
    assert_eq!(format!("{mutex:?}"), "Mutex { data: [1, 2] }");
    let _held = mutex.lock();
    assert_eq!(format!("{mutex:?}"), "Mutex { data: <locked> }");
}
