use crate::*;
use gopark::sync::{Once, OnceLock};
use gopark::timer::sleep;
use gopark::{scope, yield_now};
use gopark_testing::{Drops, everywhere, runtime, until_parked, watchdog};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[test]
fn one_closure_runs_and_every_caller_waits_for_it() {
    let test = || {
        let (once, runs) = (Once::new(), AtomicUsize::new(0));
        on_tasks(0..10, |_| {
            once.call_once(|| {
                sleep(MILLISECOND);
                runs.fetch_add(1, Relaxed);
            });
            assert!(once.is_completed() && runs.load(Relaxed) == 1);
        });
    };
    everywhere(test);
    simulate(test);
}

#[test]
fn a_panic_poisons_it_until_a_forced_call_returns() {
    let once = Once::new();
    assert_eq!(panic_of(|| once.call_once(|| panic!("first"))), "first");
    assert!(panic_of(|| once.call_once(|| unreachable!())).contains("poisoned"));
    assert!(panic_of(|| once.wait()).contains("poisoned"));
    assert!(!once.is_completed());
    once.call_once_force(|state| assert!(state.is_poisoned()));
    once.call_once(|| unreachable!());
    once.wait();
    Once::new().call_once_force(|state| assert!(!state.is_poisoned()));
}

#[test]
fn poison_reaches_those_who_wait_unless_they_force() {
    gopark_testing::on_each_runtime(|| {
        let once = Once::new();
        scope(|s| {
            let mut forced = None;
            let mut others = Vec::new();
            panic_of(|| {
                once.call_once(|| {
                    others.push(s.spawn(|| panic_of(|| once.wait())));
                    others.push(s.spawn(|| panic_of(|| once.call_once(|| unreachable!()))));
                    forced = Some(s.spawn(|| once.wait_force()));
                    until_parked(3);
                    panic!("on purpose");
                })
            });
            assert!(others.into_iter().all(|other| other.join().unwrap().contains("poisoned")));
            assert!(!forced.unwrap().is_finished());
            once.call_once_force(|_| {});
        });
    });
}

#[test]
fn threads_and_runtimes_agree_on_one_value() {
    let drops = Drops::default();
    let cells: Vec<_> = (0..300).map(|_| (OnceLock::new(), AtomicUsize::new(0))).collect();
    on_tasks_and_threads(6, |id| {
        for (cell, winners) in &cells {
            let mut won = false;
            match id {
                0 | 1 => won = cell.set(drops.track(id)).is_ok(),
                2 | 3 => _ = cell.wait(),
                _ => {
                    cell.get_or_init(|| {
                        won = true;
                        yield_now();
                        drops.track(id)
                    });
                }
            }
            assert_eq!(cell.get().unwrap().id == id, won);
            winners.fetch_add(won.into(), Relaxed);
        }
    });
    assert!(cells.iter().all(|(_, winners)| winners.load(Relaxed) == 1));
    assert_eq!(drops.alive(), 300);
    drop(cells);
    assert_eq!(drops.alive(), 0);
}

#[test]
fn a_failed_initialiser_leaves_the_cell_to_the_next() {
    let cell = OnceLock::new();
    panic_of(|| cell.get_or_init(|| panic!("on purpose")));
    assert_eq!((cell.get(), cell.wait_timeout(Duration::ZERO)), (None, None));
    assert_eq!(*cell.get_or_init(|| 2), 2);
}

#[test]
fn an_initialiser_that_is_shut_down_leaves_the_cell_to_the_next() {
    let _watchdog = watchdog();
    let (cell, doomed, other) = (Arc::new(OnceLock::new()), runtime(1), runtime(1));
    let (first, second) = (cell.clone(), cell.clone());
    doomed.spawn(move || {
        first.get_or_init(|| {
            sleep(Duration::MAX);
            1
        });
    });
    doomed.run(|| until_parked(1));
    let second = other.spawn(move || *second.get_or_init(|| 2));
    other.run(|| until_parked(1));
    drop(doomed);
    assert_eq!((second.join().unwrap(), cell.get()), (2, Some(&2)));
}

#[test]
fn an_owner_can_clone_change_and_empty_the_cell() {
    let mut cell = OnceLock::from(1);
    assert_eq!((*cell.wait(), cell.set(2)), (1, Err(2)));
    *cell.get_mut().unwrap() = 3;
    assert_eq!(*cell.clone().wait(), 3);
    assert_eq!(format!("{cell:?}"), "OnceLock(3)");
    assert_eq!(cell.take(), Some(3));
    assert_eq!(cell.clone(), OnceLock::default());
    assert_eq!(cell.set(4), Ok(()));
    assert_eq!(cell.into_inner(), Some(4));
}
