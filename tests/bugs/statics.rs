//! Tests that run side by side, and share a lock in a static.

use gopark::sim::{self, FailureKind};
use gopark::sync::{Mutex, OnceLock, RwLock, Semaphore};
use gopark::{scope, task, timer, yield_now};
use gopark_testing::watchdog;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

const SECOND: Duration = Duration::from_secs(1);

/// Calls the closure that it is given while it holds some lock.
type Locked = fn(&dyn Fn());

const LOCKS: [Locked; 3] = [
    |f| {
        static MUTEX: Mutex<()> = Mutex::new(());
        let _held = MUTEX.lock();
        f();
    },
    |f| {
        static RWLOCK: RwLock<()> = RwLock::new(());
        drop(RWLOCK.read());
        let _held = RWLOCK.write();
        f();
    },
    |f| {
        static SEMAPHORE: Semaphore = Semaphore::new(1);
        let _held = SEMAPHORE.acquire();
        f();
    },
];

#[test]
fn simulations_and_a_real_runtime_share_a_lock() {
    let _watchdog = watchdog();
    for locked in LOCKS {
        let simulated = || {
            let start = timer::now();
            // A wait for another test must not let the clock jump to this.
            let _guard = timer::after_func(3600 * SECOND, || {});
            scope(|s| (0..3).for_each(|_| drop(s.spawn(|| locked(&|| timer::sleep(SECOND))))));
            assert!(timer::now() - start < 3600 * SECOND);
        };
        thread::scope(|s| {
            s.spawn(|| sim::check(0..100, simulated).unwrap());
            s.spawn(|| sim::check(0..100, simulated).unwrap());
            gopark::run(|| (0..100).for_each(|_| locked(&yield_now)));
        });
    }
}

#[test]
fn simulations_that_each_hold_what_another_waits_for_go_on() {
    let _watchdog = watchdog();
    static PAIR: [Mutex<()>; 2] = [Mutex::new(()), Mutex::new(())];
    let hold = |lock: &Mutex<()>| {
        let _held = lock.lock();
        timer::sleep(SECOND);
    };
    let program =
        || scope(|s| PAIR.iter().chain(&PAIR).for_each(|lock| drop(s.spawn(move || hold(lock)))));
    thread::scope(|s| (0..3).for_each(|_| drop(s.spawn(|| sim::check(0..100, program).unwrap()))));
}

/// Simulates `program` while a thread holds a lock. It lets go a moment after `program` has begun.
fn beside_a_holder<T: Send>(
    locked: impl Fn(&dyn Fn()) + Sync,
    program: impl Fn() -> T + Sync,
) -> T {
    let (held, is_held) = mpsc::channel();
    let (begun, has_begun) = mpsc::channel();
    let locked = &locked;
    thread::scope(|s| {
        s.spawn(move || {
            locked(&|| {
                held.send(()).unwrap();
                has_begun.recv().unwrap();
                thread::sleep(Duration::from_millis(20));
            })
        });
        is_held.recv().unwrap();
        let result = sim::run(7, || {
            begun.send(()).unwrap();
            program()
        });
        result.unwrap()
    })
}

#[test]
fn a_seed_takes_the_same_course_when_a_thread_holds_its_lock() {
    let _watchdog = watchdog();
    static SERIAL: Mutex<()> = Mutex::new(());
    let order = || {
        let _serial = SERIAL.lock();
        let log = Mutex::new(Vec::new());
        let note = || (0..5).for_each(|_| log.lock().push(task::current().unwrap().id()));
        scope(|s| (0..4).for_each(|_| drop(s.spawn(note))));
        log.into_inner()
    };
    let locked = |f: &dyn Fn()| {
        let _serial = SERIAL.lock();
        f();
    };
    assert_eq!(beside_a_holder(locked, order), sim::run(7, order).unwrap());
}

#[test]
fn a_simulation_waits_for_a_value_that_a_thread_is_making() {
    let _watchdog = watchdog();
    static VALUE: OnceLock<u32> = OnceLock::new();
    let make = |f: &dyn Fn()| {
        VALUE.get_or_init(|| {
            f();
            1
        });
    };
    assert_eq!(beside_a_holder(make, || *VALUE.get_or_init(|| 2)), 1);
}

#[test]
fn a_simulation_waits_for_a_permit_that_was_added() {
    let _watchdog = watchdog();
    static POOL: Semaphore = Semaphore::new(0);
    POOL.add_permits(1);
    let locked = |f: &dyn Fn()| {
        let _held = POOL.acquire();
        f();
    };
    assert_eq!(beside_a_holder(locked, || POOL.acquire().count()), 1);
}

/// Each run would stand still for 20 s, which the watchdog notices.
#[test]
fn a_wait_for_permits_that_nobody_holds_does_not_stop_a_simulation() {
    let _watchdog = watchdog();
    for seed in 0..20 {
        let used_up = Semaphore::new(1);
        used_up.acquire().forget();
        let program = || {
            let too_few = Semaphore::new(1);
            scope(|s| {
                s.spawn(|| used_up.acquire().count());
                s.spawn(|| too_few.acquire_many(2).count());
                timer::sleep(SECOND);
                s.spawn(|| too_few.acquire().count());
                timer::sleep(SECOND);
                used_up.add_permits(1);
                too_few.add_permits(1);
            });
        };
        sim::run(seed, program).unwrap();
    }
}

/// Every other seed or so would stand still for 250 ms, which the watchdog notices.
#[test]
fn a_permit_that_was_handed_to_a_wait_with_a_timeout_is_no_outsiders() {
    let _watchdog = watchdog();
    let program = || {
        let semaphore = Semaphore::new(1);
        let held = semaphore.acquire();
        scope(|s| {
            s.spawn(|| drop(semaphore.acquire_timeout(3600 * SECOND).unwrap()));
            timer::sleep(SECOND);
            drop(held);
            drop(semaphore.acquire());
        });
    };
    sim::check(0..4000, program).unwrap();
}

#[test]
fn a_deadlock_on_a_static_is_found_and_leaves_it_free() {
    let _watchdog = watchdog();
    static MUTEX: Mutex<()> = Mutex::new(());
    let failure = sim::check(0..1, || drop((MUTEX.lock(), MUTEX.lock()))).unwrap_err();
    assert_eq!(failure.kind(), FailureKind::Deadlock);
    sim::check(0..10, || drop(MUTEX.lock())).unwrap();
    gopark::run(|| drop(MUTEX.lock()));
}

#[test]
fn timers_that_are_kept_from_a_simulation_go_on_in_real_time() {
    let _watchdog = watchdog();
    let moment = Duration::from_millis(1);
    let ticks = timer::tick(moment);
    let a_day_later = || {
        timer::sleep(86_400 * SECOND);
        ticks.recv().unwrap();
        timer::after(moment)
    };
    let alarm = sim::run(0, a_day_later).unwrap();
    alarm.recv().unwrap();
    ticks.recv().unwrap();
}
