use crate::*;
use gopark::sync::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard, WaitGroup};
use gopark::timer::{now, sleep};
use gopark::{scope, yield_now};
use gopark_testing::{Outcomes, everywhere};
use std::sync::atomic::{AtomicIsize, Ordering::SeqCst};

#[test]
fn readers_hold_it_together() {
    everywhere(|| {
        let (lock, all_in) = (RwLock::new(()), WaitGroup::new());
        all_in.add(10);
        on_tasks(0..10, |_| {
            let _shared = lock.read();
            all_in.done();
            all_in.wait();
        });
        assert!(!lock.is_locked());
    });
}

/// Reads or writes many times. The value counts those inside: readers up, a writer far down.
/// Returns how many waits timed out.
fn hammer(
    lock: &RwLock<AtomicIsize>,
    writes: bool,
    rounds: u32,
    timeout: fn(u32) -> Duration,
) -> u32 {
    const WRITER: isize = -1_000;
    let visit = |inside: &AtomicIsize, weight, round| {
        let others = inside.fetch_add(weight, SeqCst);
        assert!(others == 0 || (others > 0 && weight > 0), "{weight} met {others}");
        if round % 4 == 0 {
            yield_now();
        }
        inside.fetch_sub(weight, SeqCst);
    };
    let enter = |round| {
        if !writes {
            return lock.try_read_for(timeout(round)).map(|inside| visit(&inside, 1, round));
        }
        let inside = lock.try_write_for(timeout(round))?;
        visit(&inside, WRITER, round);
        if round % 3 == 0 {
            visit(&RwLockWriteGuard::downgrade(inside), 1, round);
        }
        Some(())
    };
    (0..rounds).map(|round| u32::from(enter(round).is_none())).sum()
}

#[test]
fn a_writer_excludes_everybody() {
    everywhere(|| {
        for readers in [1, 3, 10] {
            let lock = RwLock::default();
            on_tasks(0..readers + 2, |id| {
                assert_eq!(hammer(&lock, id < 2, 300, |_| Duration::MAX), 0)
            });
            assert!(lock.try_write().is_some());
        }
    });
}

#[test]
fn it_excludes_among_threads_and_runtimes_while_waits_time_out() {
    let lock = RwLock::default();
    let timed_out = Outcomes::of("a wait timed out");
    on_tasks_and_threads(8, |id| {
        let timeouts = match id {
            0..4 => hammer(&lock, id % 3 == 0, 500, |_| Duration::MAX),
            _ => hammer(&lock, id < 6, 500, |round| MICROSECOND * (round % 40)),
        };
        assert!(id >= 4 || timeouts == 0, "an endless wait timed out");
        timed_out.note(timeouts > 0);
    });
    assert!(lock.try_write().is_some());
    timed_out.skip_unless_both();
}

#[test]
fn the_try_forms_fail_only_against_a_conflicting_holder() {
    let lock = RwLock::new(());
    let state = || (lock.is_locked(), lock.is_locked_exclusive());
    let writer = lock.try_write().unwrap();
    assert!(lock.try_read().is_none() && lock.try_write().is_none());
    assert_eq!(state(), (true, true));
    drop(writer);
    let readers = (lock.try_read().unwrap(), lock.try_read().unwrap());
    assert!(lock.try_write().is_none());
    assert_eq!(state(), (true, false));
    drop(readers);
    assert_eq!(state(), (false, false));
}

#[test]
fn readers_and_writers_take_turns() {
    simulate(|| {
        let (lock, order) = (&RwLock::new(()), &Mutex::new(String::new()));
        scope(|s| {
            let _first = lock.read();
            for name in "ArBrCr".chars() {
                s.spawn(move || {
                    let _held = match name {
                        'r' => (Some(lock.read()), None),
                        _ => (None, Some(lock.write())),
                    };
                    order.lock().push(name);
                });
                sleep(MICROSECOND);
            }
            assert!(lock.try_read().is_none(), "a waiting writer holds back new readers");
        });
        assert_eq!(*order.lock(), "ArrrBC");
    });
}

#[test]
fn a_writer_that_gives_up_lets_in_the_readers_that_only_it_held_back() {
    simulate(|| {
        let (lock, start) = (RwLock::new(()), now());
        let read = || lock.try_read_for(SECOND * 9).map(|_| (now() - start).as_secs());
        scope(|s| {
            let held = lock.read();
            s.spawn(|| assert!(lock.try_write_for(SECOND).is_none()));
            sleep(MICROSECOND);
            s.spawn(|| assert_eq!(read(), Some(1)));
            sleep(MICROSECOND);
            s.spawn(|| drop(lock.write()));
            sleep(MICROSECOND);
            s.spawn(|| assert_eq!(read(), Some(5)));
            sleep(SECOND * 5);
            drop(held);
        });
    });
}

#[test]
fn a_downgrade_lets_in_readers_and_no_writer() {
    simulate(|| {
        let lock = RwLock::new(0);
        scope(|s| {
            let mut writer = lock.write();
            s.spawn(|| *lock.write() = 2);
            let reader = s.spawn(|| *lock.read());
            sleep(MICROSECOND);
            *writer = 1;
            let shared = RwLockWriteGuard::downgrade(writer);
            assert_eq!((reader.join().unwrap(), *shared), (1, 1));
        });
        assert_eq!(lock.into_inner(), 2);
    });
}

#[test]
fn mapped_guards_hold_the_lock() {
    let mut lock = RwLock::from((1, 2));
    let mut second = RwLockWriteGuard::map(lock.write(), |pair| &mut pair.1);
    *second = 3;
    assert_eq!(format!("{lock:?}"), "RwLock { data: <locked> }");
    drop(second);
    let whole = RwLockReadGuard::try_map(lock.read(), |_| None::<&u8>).unwrap_err();
    let first = RwLockReadGuard::map(whole, |pair| &pair.0);
    assert!(*first == 1 && lock.try_write().is_none());
    drop(first);
    assert_eq!(*lock.get_mut(), (1, 3));
}
