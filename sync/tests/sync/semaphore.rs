use crate::*;
use gopark::sync::{Mutex, Semaphore};
use gopark::timer::{now, sleep};
use gopark::{scope, spawn, yield_now};
use gopark_testing::{Outcomes, everywhere};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// Takes and returns permits of a semaphore that has four.
fn hammer(
    semaphore: &Semaphore,
    out: &AtomicUsize,
    id: usize,
    rounds: usize,
    timed_out: &Outcomes,
) {
    for round in 0..rounds {
        let count = 1 + (id + round) % 4;
        let permit = match id {
            0..4 => Some(semaphore.acquire_many(count)),
            _ => semaphore.acquire_many_timeout(count, MICROSECOND * (round % 40) as u32),
        };
        timed_out.note(permit.is_none());
        if let Some(permit) = permit {
            assert!(out.fetch_add(permit.count(), SeqCst) + count <= 4);
            if round % 2 == 0 {
                yield_now();
            } else if round % 7 == 0 {
                sleep(MICROSECOND * 10);
            }
            out.fetch_sub(count, SeqCst);
        }
    }
}

#[test]
fn no_permit_is_made_or_lost_while_waits_time_out() {
    let timed_out = Outcomes::of("a wait timed out");
    let check = |run: &dyn Fn(&Semaphore, &AtomicUsize)| {
        let semaphore = Semaphore::new(4);
        run(&semaphore, &AtomicUsize::new(0));
        assert!(semaphore.available_permits() == 4 && semaphore.try_acquire_many(4).is_some());
    };
    everywhere(|| check(&|all, out| on_tasks(0..8, |id| hammer(all, out, id, 200, &timed_out))));
    simulate(|| check(&|all, out| on_tasks(0..8, |id| hammer(all, out, id, 30, &timed_out))));
    check(&|all, out| on_tasks_and_threads(8, |id| hammer(all, out, id, 200, &timed_out)));
    timed_out.assert_both();
}

#[test]
fn a_big_request_holds_back_smaller_ones_behind_it() {
    simulate(|| {
        let (semaphore, served) = (&Semaphore::new(1), &Mutex::new(Vec::new()));
        scope(|s| {
            for count in [3, 1, 2] {
                s.spawn(move || {
                    semaphore.acquire_many(count).forget();
                    served.lock().push(count);
                });
                sleep(SECOND);
            }
            assert!(semaphore.try_acquire().is_none());
            assert_eq!(semaphore.acquire_many(0).count(), 0);
            for expected in [&[][..], &[3], &[3, 1], &[3, 1], &[3, 1, 2]] {
                semaphore.add_permits(1);
                sleep(SECOND);
                assert_eq!(*served.lock(), expected);
            }
        });
    });
}

#[test]
fn one_release_serves_all_for_whom_it_is_enough() {
    simulate(|| {
        let semaphore = Semaphore::new(0);
        scope(|s| {
            for _ in 0..5 {
                s.spawn(|| semaphore.acquire().forget());
            }
            sleep(SECOND);
            semaphore.add_permits(6);
        });
        assert_eq!(format!("{semaphore:?}"), "Semaphore { permits: 1 }");
    });
}

#[test]
fn a_waiter_that_gives_up_lets_those_behind_it_through() {
    simulate(|| {
        let (semaphore, start) = (Semaphore::new(1), now());
        scope(|s| {
            s.spawn(|| assert!(semaphore.acquire_many_timeout(2, SECOND).is_none()));
            sleep(MICROSECOND);
            let _permit = semaphore.acquire();
            assert_eq!(now() - start, SECOND);
        });
    });
}

#[test]
fn an_owned_permit_is_out_until_the_task_that_it_moved_to_ends() {
    simulate(|| {
        let (semaphore, start) = (Arc::new(Semaphore::new(2)), now());
        for _ in 0..5 {
            let permit = semaphore.acquire_owned();
            spawn(move || {
                sleep(SECOND);
                drop(permit);
            });
        }
        assert_eq!(now() - start, 2 * SECOND);
        let all = semaphore.acquire_many_owned(2);
        assert_eq!((all.count(), now() - start), (2, 3 * SECOND));
        assert!(semaphore.try_acquire_owned().is_none());
    });
}

#[test]
fn too_many_permits_panic_and_change_nothing() {
    const MAX: usize = Semaphore::MAX_PERMITS;
    let semaphore = Semaphore::new(MAX);
    assert!(panic_of(|| Semaphore::new(MAX + 1)).contains("MAX_PERMITS"));
    assert!(panic_of(|| semaphore.add_permits(1)).contains("MAX_PERMITS"));
    assert!(panic_of(|| semaphore.add_permits(usize::MAX)).contains("MAX_PERMITS"));
    assert!(panic_of(|| semaphore.acquire_many(MAX + 1)).contains("MAX_PERMITS"));
    assert_eq!(semaphore.try_acquire_many(MAX).unwrap().count(), MAX);
}
