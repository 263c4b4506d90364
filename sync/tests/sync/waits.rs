//! What every wait has in common: timeouts, dumps and shutdown.

use crate::*;
use gopark::sync::{Cond, Mutex, Once, OnceLock, RwLock, Semaphore, WaitGroup};
use gopark::timer::{now, sleep};
use gopark::{scope, yield_now};
use gopark_testing::{
    Drops, everywhere, on_procs, runtime, until, until_parked, until_that, watchdog,
};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// One of each primitive.
struct All {
    mutex: Mutex<()>,
    rwlock: RwLock<()>,
    open: Mutex<bool>,
    opened: Cond,
    group: WaitGroup,
    once: Once,
    cell: OnceLock<()>,
    semaphore: Semaphore,
}

impl All {
    fn new() -> All {
        All {
            mutex: Mutex::new(()),
            rwlock: RwLock::new(()),
            open: Mutex::new(false),
            opened: Cond::new(),
            group: WaitGroup::new(),
            once: Once::new(),
            cell: OnceLock::new(),
            semaphore: Semaphore::new(0),
        }
    }

    /// Runs `f` while every wait blocks, and then lets them all through.
    fn closed_during(&self, f: impl FnOnce()) {
        let held = (self.mutex.lock(), self.rwlock.write());
        self.group.add(1);
        self.once.call_once(|| *self.cell.get_or_init(f));
        drop(held);
        *self.open.lock() = true;
        self.opened.broadcast();
        self.group.done();
        self.semaphore.add_permits(1);
    }

    /// Waits on `opened` with `wait`, which says whether it timed out.
    fn until_open(&self, wait: impl FnOnce(&mut gopark::sync::MutexGuard<bool>) -> bool) -> bool {
        let mut open = self.open.lock();
        *open || !wait(&mut open)
    }
}

/// Every wait with a timeout. Each says whether it got through.
const TIMED: [fn(&All, Duration) -> bool; 9] = [
    |all, d| all.mutex.try_lock_for(d).is_some(),
    |all, d| all.rwlock.try_read_for(d).is_some(),
    |all, d| all.rwlock.try_write_for(d).is_some(),
    |all, d| all.until_open(|open| all.opened.wait_timeout(open, d).timed_out()),
    |all, d| !all.opened.wait_timeout_while(&mut all.open.lock(), d, |open| !*open).timed_out(),
    |all, d| all.group.wait_timeout(d),
    |all, d| all.once.wait_timeout(d),
    |all, d| all.cell.wait_timeout(d).is_some(),
    |all, d| all.semaphore.acquire_timeout(d).is_some(),
];

/// Every wait with a deadline.
const DEADLINED: [fn(&All, Duration) -> bool; 4] = [
    |all, d| all.mutex.try_lock_until(now() + d).is_some(),
    |all, d| all.rwlock.try_read_until(now() + d).is_some(),
    |all, d| all.rwlock.try_write_until(now() + d).is_some(),
    |all, d| all.until_open(|open| all.opened.wait_until(open, now() + d).timed_out()),
];

/// A wait, the reason that a dump gives for it, and its line here.
type Untimed = (fn(&All), &'static str, u32);

const UNTIMED: [Untimed; 11] = [
    (|all| drop(all.mutex.lock()), "mutex", line!()),
    (|all| drop(all.rwlock.read()), "read lock", line!()),
    (|all| drop(all.rwlock.write()), "write lock", line!()),
    (|all| all.opened.wait(&mut all.open.lock()), "condition variable", line!()),
    (|all| all.opened.wait_while(&mut all.open.lock(), |o| !*o), "condition variable", line!()),
    (|all| all.group.wait(), "wait group", line!()),
    (|all| all.once.call_once(|| unreachable!()), "once", line!()),
    (|all| all.once.wait(), "once", line!()),
    (|all| *all.cell.get_or_init(|| unreachable!()), "once", line!()),
    (|all| *all.cell.wait(), "once", line!()),
    (|all| drop(all.semaphore.acquire()), "semaphore", line!()),
];

#[test]
fn a_timed_wait_fails_only_when_blocked_and_never_early() {
    everywhere(|| {
        let all = All::new();
        all.closed_during(|| {
            for (index, wait) in TIMED.iter().chain(&DEADLINED).enumerate() {
                for timeout in [Duration::ZERO, MILLISECOND] {
                    let start = now();
                    assert!(!wait(&all, timeout) && now() - start >= timeout, "wait {index}");
                }
            }
        });
        assert!(TIMED.iter().chain(&DEADLINED).all(|wait| wait(&all, Duration::ZERO)));
    });
}

#[test]
fn a_timed_wait_takes_exactly_its_timeout_on_the_virtual_clock() {
    simulate(|| {
        let all = All::new();
        all.closed_during(|| {
            for (index, wait) in TIMED.iter().chain(&DEADLINED).enumerate() {
                let start = now();
                assert!(!wait(&all, SECOND) && now() - start == SECOND, "wait {index}");
            }
        });
    });
}

#[test]
fn the_longest_timeout_waits_until_it_is_woken() {
    gopark_testing::on_each_runtime(|| {
        let all = &All::new();
        scope(|s| {
            all.closed_during(|| {
                for wait in TIMED {
                    s.spawn(move || assert!(wait(all, Duration::MAX)));
                }
                until_parked(TIMED.len());
            });
        });
    });
}

#[test]
fn a_dump_names_the_wait_and_the_line_of_the_caller() {
    on_procs(1, || {
        for (wait, reason, line) in UNTIMED {
            let all = All::new();
            let mut dump = String::new();
            scope(|s| {
                all.closed_during(|| {
                    s.spawn(|| wait(&all));
                    until_parked(1);
                    dump = gopark::dump().to_string();
                });
            });
            assert!(dump.contains(reason) && dump.contains(&format!("waits.rs:{line}")), "{dump}");
        }
    });
}

#[test]
fn shutdown_unwinds_every_wait_and_strands_nobody_behind_it() {
    let _watchdog = watchdog();
    let (all, drops) = (Arc::new(All::new()), Drops::default());
    let (doomed, survivor) = (runtime(2), runtime(2));
    let start_all = |runtime: &gopark::Runtime| {
        let start = |wait: Box<dyn FnOnce(&All) + Send>| {
            let (all, held) = (all.clone(), drops.track(0));
            runtime.spawn(move || {
                let _held = held;
                wait(&all);
            })
        };
        let mut tasks = Vec::from(UNTIMED.map(|(wait, ..)| start(Box::new(wait))));
        let long = SECOND * 3_600;
        tasks.extend(TIMED.map(|wait| start(Box::new(move |all| assert!(wait(all, long))))));
        // A task that is parked for `open` has yet to reach its wait.
        runtime.run(|| until(|| gopark::dump().parked() == tasks.len() && !all.open.is_locked()));
        tasks
    };
    let mut survivors = Vec::new();
    all.closed_during(|| {
        let unwound = start_all(&doomed);
        survivors = start_all(&survivor);
        drop(doomed);
        assert_eq!(drops.alive(), survivors.len() as isize);
        assert!(unwound.into_iter().all(|task| task.join().is_err()));
    });
    assert!(survivors.into_iter().all(|task| task.join().is_ok()));
    assert!(TIMED.iter().all(|wait| wait(&all, Duration::ZERO)));
    assert_eq!((drops.alive(), all.semaphore.available_permits()), (0, 1));
}

#[test]
fn a_cond_waiter_that_is_shut_down_holds_its_lock_again_before_it_unwinds() {
    /// Is dropped before the guard, and notes whether the other holder had finished by then.
    struct Witness(Arc<(RwLock<()>, AtomicBool, AtomicBool)>);

    impl Drop for Witness {
        fn drop(&mut self) {
            let (lock, finished, seen) = &*self.0;
            seen.store(finished.load(SeqCst) && lock.is_locked_exclusive(), SeqCst);
        }
    }

    let _watchdog = watchdog();
    let shared = Arc::new((RwLock::new(()), AtomicBool::new(false), AtomicBool::new(false)));
    let (runtime, theirs) = (runtime(1), shared.clone());
    runtime.spawn(move || {
        let mut held = theirs.0.write();
        let _witness = Witness(theirs.clone());
        Cond::new().wait(&mut held);
    });
    runtime.run(|| until_parked(1));
    let held = shared.0.read();
    std::thread::scope(|threads| {
        threads.spawn(|| drop(runtime));
        // New readers are held back once the waiter stands in line to write.
        until(|| shared.0.try_read().is_none());
        shared.1.store(true, SeqCst);
        drop(held);
    });
    assert!(shared.2.load(SeqCst) && shared.0.try_write().is_some());
}

#[test]
fn shutdown_in_the_midst_of_contention_leaves_everything_free() {
    let _watchdog = watchdog();
    let all = Arc::new(All::new());
    all.semaphore.add_permits(2);
    for round in 0..30 {
        let runtime = runtime(1 + round % 3);
        let started = Arc::new(AtomicUsize::new(0));
        for id in 0..12 {
            let (all, started) = (all.clone(), started.clone());
            runtime.spawn(move || {
                started.fetch_add(1, SeqCst);
                loop {
                    let _permit = (id % 2 == 0).then(|| all.semaphore.acquire());
                    let _read = (id % 3 == 0).then(|| all.rwlock.read());
                    let _write = (id % 3 == 1).then(|| all.rwlock.write());
                    let mut held = all.mutex.lock();
                    all.opened.signal();
                    all.opened.wait_timeout(&mut held, MICROSECOND * 50);
                    if id < 6 { yield_now() } else { sleep(MICROSECOND) }
                }
            });
        }
        until_that("all tasks to contend", || started.load(SeqCst) == 12);
        sleep(MICROSECOND * 200 * round as u32);
        drop(runtime);
        assert_eq!(Arc::strong_count(&all), 1);
        assert!(all.mutex.try_lock().is_some() && all.rwlock.try_write().is_some());
        assert!(all.semaphore.try_acquire_many(2).is_some());
    }
}
