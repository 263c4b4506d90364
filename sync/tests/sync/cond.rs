use crate::*;
use gopark::scope;
use gopark::sync::{Cond, Mutex, RwLock};
use gopark::timer::{now, sleep};
use gopark_testing::{Outcomes, everywhere, until};

#[test]
fn each_signal_wakes_one_waiter_the_oldest() {
    simulate(|| {
        let (woken, cond) = (&Mutex::new(Vec::new()), &Cond::new());
        scope(|s| {
            for id in 0..5 {
                s.spawn(move || {
                    let mut woken = woken.lock();
                    cond.wait(&mut woken);
                    woken.push(id);
                });
                sleep(SECOND);
            }
            for count in 0..5 {
                assert!(woken.lock().iter().copied().eq(0..count));
                cond.signal();
                sleep(SECOND);
            }
        });
    });
}

#[test]
fn a_signal_goes_to_an_earlier_generation() {
    everywhere(|| {
        let (state, cond) = (&Mutex::new((0, Vec::new())), &Cond::new());
        scope(|s| {
            for id in 0..=50 {
                s.spawn(move || {
                    let mut state = state.lock();
                    state.0 += 1;
                    cond.wait(&mut state);
                    state.1.push(id);
                });
                until(|| state.lock().0 > id);
                if id > 0 {
                    cond.signal();
                    until(|| state.lock().1.len() == id);
                }
            }
            cond.signal();
        });
        assert!(state.lock().1.iter().copied().eq(0..=50));
    });
}

#[test]
fn each_broadcast_wakes_every_waiter_once() {
    everywhere(|| {
        let (waits, cond) = (Mutex::new(0), Cond::new());
        on_tasks(0..=20, |id| {
            for round in 1..=20 {
                if id == 0 {
                    until(|| *waits.lock() >= round * 20);
                    assert_eq!(*waits.lock(), round * 20);
                    cond.broadcast();
                } else {
                    let mut waits = waits.lock();
                    *waits += 1;
                    cond.wait(&mut waits);
                    assert!(*waits >= round * 20, "woken before the broadcast");
                }
            }
        });
    });
}

#[test]
fn a_signal_with_no_waiter_is_not_kept() {
    everywhere(|| {
        let cond = Cond::new();
        cond.signal();
        cond.broadcast();
        assert!(cond.wait_timeout(&mut Mutex::new(()).lock(), MILLISECOND).timed_out());
    });
}

#[test]
fn a_signal_right_after_the_unlock_is_neither_lost_nor_stolen() {
    let race = || {
        let (mutex, cond) = (Mutex::new(false), Cond::new());
        scope(|s| {
            let mut held = mutex.lock();
            s.spawn(|| {
                drop(mutex.lock());
                cond.signal();
            });
            // A newcomer, who may start to wait before, during or after the signal.
            s.spawn(|| cond.wait_while(&mut mutex.lock(), |over| !*over));
            cond.wait(&mut held);
            *held = true;
            cond.broadcast();
        });
    };
    everywhere(|| (0..300).for_each(|_| race()));
    simulate(race);
}

#[test]
fn a_timeout_that_races_a_signal_does_not_swallow_it() {
    let timed_out = Outcomes::of("the timeout beat the signal");
    let race = |delay| {
        let (mutex, cond) = (Mutex::new(0), Cond::new());
        scope(|s| {
            s.spawn(|| {
                let mut arrived = mutex.lock();
                *arrived = 1;
                if !timed_out.note(cond.wait_timeout(&mut arrived, MICROSECOND * 200).timed_out()) {
                    cond.signal();
                }
            });
            until(|| *mutex.lock() == 1);
            let mut arrived = mutex.lock();
            *arrived = 2;
            let (mutex, cond) = (&mutex, &cond);
            s.spawn(move || {
                drop(mutex.lock());
                sleep(delay);
                cond.signal();
            });
            // Ends only if the one signal comes here, directly or passed on.
            cond.wait(&mut arrived);
        });
    };
    everywhere(|| (0..100).for_each(|step| race(MICROSECOND * 2 * step)));
    // On a busy machine the real timeout always wins. Virtual time reaches both outcomes.
    for delay in [0, 200] {
        simulate(|| race(MICROSECOND * delay));
    }
    timed_out.assert_both();
}

#[test]
fn turns_pass_among_threads_and_runtimes() {
    let (turn, cond) = (Mutex::new(0), Cond::new());
    on_tasks_and_threads(6, |id| {
        for _ in 0..200 {
            let mut turn = turn.lock();
            cond.wait_while(&mut turn, |turn| *turn % 6 != id);
            *turn += 1;
            cond.broadcast();
        }
    });
    assert_eq!(turn.into_inner(), 1_200);
}

#[test]
fn it_waits_with_read_and_write_guards() {
    let test = || {
        let (stage, cond) = (RwLock::new(0), Cond::new());
        on_tasks(0..8, |id| {
            if id < 4 {
                let mut stage = stage.write();
                cond.wait_while(&mut stage, |stage: &mut usize| *stage != id);
                *stage += 1;
                cond.broadcast();
            } else {
                let mut shared = stage.read();
                cond.wait_while(&mut shared, |stage: &usize| *stage < 4);
                assert!(*shared == 4 && stage.try_write().is_none());
            }
        });
        assert!(!stage.is_locked());
    };
    everywhere(test);
    simulate(test);
}

#[test]
fn a_condition_may_change_a_value_that_borrows() {
    let word = String::from("borrowed");
    let words = Mutex::new(vec![word.as_str()]);
    Cond::new().wait_while(&mut words.lock(), |words| words.pop().is_none());
    assert!(words.lock().is_empty());
}

#[test]
fn a_timed_out_wait_returns_only_with_the_lock() {
    simulate(|| {
        let (mutex, cond, start) = (Mutex::new(0), Cond::new(), now());
        scope(|s| {
            let mut held = mutex.lock();
            s.spawn(|| {
                let mut held = mutex.lock();
                sleep(SECOND * 5);
                *held = 1;
            });
            assert!(cond.wait_timeout(&mut held, SECOND).timed_out());
            assert_eq!((*held, now() - start), (1, SECOND * 5));
        });
    });
}

#[test]
fn signals_do_not_extend_the_timeout_of_a_condition() {
    simulate(|| {
        let (count, cond, start) = (Mutex::new(0), Cond::new(), now());
        scope(|s| {
            s.spawn(|| {
                for _ in 0..5 {
                    sleep(SECOND * 2);
                    *count.lock() += 1;
                    cond.signal();
                }
            });
            let mut count = count.lock();
            assert!(cond.wait_timeout_while(&mut count, SECOND * 5, |n| *n < 4).timed_out());
            assert_eq!((*count, now() - start), (2, SECOND * 5));
            assert!(!cond.wait_timeout_while(&mut count, SECOND * 5, |n| *n < 4).timed_out());
            assert_eq!((*count, now() - start), (4, SECOND * 8));
        });
    });
}
