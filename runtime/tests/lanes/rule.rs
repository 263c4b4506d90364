//! Who gets a lane of their own.

use crate::support::Crowd;
use gopark::task::Builder;
use gopark::{Runtime, blocking, chan, dump, scope, sim, spawn, stats, timer};
use gopark_testing::{on_procs, passes_isolated, until, watchdog};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

/// A task that is in its first turn as the limit is reached is not counted yet.
const SLACK: usize = 16;

#[test]
fn up_to_1024_tasks_of_a_kind_have_a_lane_each() {
    for procs in [1, 8] {
        on_procs(procs, || {
            // The second and third time, on lanes that others have left.
            for _ in 0..3 {
                let crowd = Crowd::gather(1024);
                assert_eq!(stats().sharing, 0);
                assert_eq!(crowd.release().len(), 1024);
            }
        });
    }
}

#[test]
fn further_ones_share_and_only_with_their_kind() {
    on_procs(2, || {
        let before = Crowd::with(3, || {}, || {});
        let crowd = Crowd::gather(3000);
        // The same call of `spawn`, with another type of closure.
        let after = Crowd::with(100, || {}, || {});
        let (dump, sharing) = (dump(), stats().sharing);
        assert!((3000 - SLACK..=3000).contains(&sharing), "{sharing}");
        assert_eq!(dump.tasks().iter().filter(|task| task.shares_lane()).count(), sharing);
        assert!(dump.to_string().contains("shares its lane"));

        let (before, crowd, after) = (before.release(), crowd.release(), after.release());
        assert!((1024..1024 + SLACK).contains(&crowd.len()), "{}", crowd.len());
        assert_eq!((before.len(), after.len()), (3, 100));
        assert!(crowd.is_disjoint(&before) && crowd.is_disjoint(&after));
        assert!(!crowd.contains(&thread::current().id()));
    });
}

#[test]
fn past_4000_lanes_a_kind_gets_16() {
    on_procs(1, || {
        let full = [
            Crowd::with(1024, || {}, || {}),
            Crowd::with(1024, || {}, || {}),
            Crowd::with(1024, || {}, || {}),
            Crowd::with(1024, || {}, || {}),
        ];
        let late = Crowd::with(100, || {}, || {});
        assert!(stats().lanes < 4096, "{:?}", stats());
        assert!((16..16 + SLACK).contains(&late.release().len()));
        full.into_iter().for_each(|crowd| drop(crowd.release()));
        // Lanes that stand empty crowd nobody.
        assert_eq!(Crowd::with(100, || {}, || {}).release().len(), 100);
    });
}

#[test]
fn tasks_that_never_park_need_no_lanes_of_their_own() {
    let _watchdog = watchdog();
    Runtime::builder().procs(2).monitor(false).build().unwrap().run(|| {
        scope(|s| (0..20_000).for_each(|_| drop(s.spawn(|| {}))));
        assert!(stats().lanes <= 8, "{:?}", stats());
    });
}

#[test]
fn without_sharing_every_task_has_a_lane() {
    passes_isolated(&[("GOPARK_SHARE_LANES", "0")], || {
        let crowd = Crowd::gather(4200);
        assert_eq!(stats().sharing, 0);
        assert_eq!(crowd.release().len(), 4200);
    });
}

#[test]
fn a_cap_is_shared_by_all_kinds_but_not_by_a_task_that_asks_for_its_own() {
    let _watchdog = watchdog();
    Runtime::builder().procs(2).lanes(3).build().unwrap().run(|| {
        let (release, gate) = chan::bounded::<()>(0);
        let ask = |gate: chan::Receiver<()>| {
            Builder::new().own_lane().spawn(move || (gate.recv(), thread::current().id()).1)
        };
        let own: Vec<_> = std::iter::repeat_n(gate, 10).map(ask).collect();
        let crowds = [Crowd::with(20, || {}, || {}), Crowd::with(20, || {}, || {})];
        gopark_testing::until_parked(50);
        let mut lanes: std::collections::HashSet<_> =
            crowds.into_iter().flat_map(Crowd::release).collect();
        assert!(lanes.len() <= 3);
        drop(release);
        assert!(own.into_iter().all(|task| lanes.insert(task.unwrap().join().unwrap())));
    });
}

#[test]
fn a_cap_without_sharing_is_an_error_that_names_both() {
    let error = Runtime::builder().lanes(8).share_lanes(false).build().unwrap_err().to_string();
    assert!(error.contains("GOPARK_LANES") && error.contains("share_lanes(false)"), "{error}");
}

fn initialisers_that_wait() {
    fn load() -> Vec<u64> {
        blocking(|| thread::sleep(Duration::from_micros(100)));
        timer::sleep(Duration::from_millis(1));
        vec![7; 16]
    }
    thread_local!(static TABLE: Vec<u64> = load());
    let request = || {
        TABLE.with(|table| {
            let (borrowed, address): (&[u64], _) = (table, table.as_ptr());
            timer::sleep(Duration::from_millis(20));
            TABLE.with(|again| again.as_ptr() == address) && borrowed == [7; 16]
        })
    };
    let tasks: Vec<_> = (0..200).map(|_| spawn(request)).collect();
    assert!(tasks.into_iter().all(|task| task.join().unwrap()));
}

#[test]
fn the_initialiser_of_a_thread_local_may_wait() {
    on_procs(2, initialisers_that_wait);
}

#[test]
fn a_simulation_follows_the_rule() {
    let _watchdog = watchdog();
    sim::explore(0..2, initialisers_that_wait).unwrap();
    assert_eq!(sim::run(0, || Crowd::gather(1100).release().len()).unwrap(), 1024);
}

#[test]
fn idle_lanes_end_and_each_destructor_runs_once() {
    static ALIVE: AtomicUsize = AtomicUsize::new(0);
    static MADE: AtomicUsize = AtomicUsize::new(0);
    struct Counted;
    impl Drop for Counted {
        fn drop(&mut self) {
            assert!(ALIVE.fetch_sub(1, SeqCst) > 0);
        }
    }
    thread_local!(static LOCAL: Counted = (ALIVE.fetch_add(1, SeqCst), MADE.fetch_add(1, SeqCst), Counted).2);
    let (_watchdog, runtime) = (watchdog(), gopark_testing::runtime(2));
    let burst = || runtime.run(|| Crowd::with(300, || LOCAL.with(|_| ()), || {}).release());
    let first = burst();
    assert_eq!(MADE.load(SeqCst), 300);
    until(|| (thread::sleep(Duration::from_millis(10)), ALIVE.load(SeqCst) <= 2).1);
    assert!(runtime.stats().lanes <= 2, "{:?}", runtime.stats());
    assert!(burst().intersection(&first).count() <= 2);
    assert!(runtime.shutdown_timeout(Duration::MAX));
    assert_eq!(ALIVE.load(SeqCst), 0);
}

#[test]
fn a_burst_that_recurs_finds_its_lanes() {
    let (_watchdog, runtime) = (watchdog(), gopark_testing::runtime(1));
    let burst = |count| runtime.run(|| Crowd::gather(count).release());
    let until_at_most = |count| {
        until(|| {
            thread::sleep(Duration::from_millis(10));
            runtime.stats().lanes <= count
        })
    };
    burst(100);
    until_at_most(1);
    // Those that it has not needed before end in seconds again. The others, with the one of `run`, stay.
    let second = burst(300);
    until_at_most(101);
    assert!(burst(100).intersection(&second).count() >= 99);
}
