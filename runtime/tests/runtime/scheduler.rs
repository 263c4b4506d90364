//! Who runs when. The monitor is off here, so that it hides no lost wake-up.

use crate::support::{entries, kernel_thread, spin_until};
use gopark::sync::{Mutex, WaitGroup};
use gopark::{Runtime, chan, scope, spawn, stats, timer, yield_now};
use gopark_testing::{passes_isolated, until_parked, until_that, watchdog};
use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

fn unmonitored(procs: usize) -> Runtime {
    Runtime::builder().procs(procs).monitor(false).build().unwrap()
}

fn on<T: Send>(procs: usize, test: impl FnOnce() -> T + Send) -> T {
    let _watchdog = watchdog();
    unmonitored(procs).run(test)
}

fn meet(arrived: &AtomicUsize, count: usize) {
    arrived.fetch_add(1, SeqCst);
    spin_until(|| arrived.load(SeqCst) >= count);
}

#[test]
fn the_latest_spawn_runs_first() {
    // A time slice may end in between and change the order, so one of several runs has to show it.
    if gopark_testing::emulated() {
        return gopark_testing::skip("in an emulator the slice always ends");
    }
    let run = || {
        on(1, || {
            let order = Mutex::new(Vec::new());
            let order = &order;
            scope(|s| (0..4).for_each(|id| drop(s.spawn(move || order.lock().push(id)))));
            order.lock().clone()
        })
    };
    let orders: HashSet<_> = (0..20).map(|_| run()).collect();
    assert!(orders.contains(&vec![3, 2, 1, 0]), "{orders:?}");
}

#[test]
fn a_woken_task_runs_from_runnext() {
    on(1, || {
        let (tx, rx) = chan::bounded(0);
        let receiver = spawn(move || rx.iter().count());
        // So many last several time slices. Nobody else waits, so their ends change nothing.
        (0..30_000).for_each(|n| tx.send(n).unwrap());
        drop(tx);
        assert_eq!(receiver.join().unwrap(), 30_000);
        assert!(stats().runnext_turns >= 30_000, "{:?}", stats());
    });
}

#[test]
fn an_idle_worker_steals_the_queue_of_a_busy_one() {
    on(2, || {
        let (me, ran) = (kernel_thread(), AtomicUsize::new(0));
        let elsewhere = || {
            assert_ne!(kernel_thread(), me);
            ran.fetch_add(1, SeqCst);
        };
        scope(|s| {
            (0..100).for_each(|_| drop(s.spawn(elsewhere)));
            spin_until(|| ran.load(SeqCst) == 100);
        });
        assert!(stats().steals > 0);
    });
}

#[test]
fn a_task_woken_by_one_that_then_spins_runs_elsewhere() {
    for procs in [2, 8] {
        on(procs, || {
            for _ in 0..200 {
                let ((tx, rx), ran) = (chan::bounded(0), AtomicBool::new(false));
                scope(|s| {
                    s.spawn(|| ran.store(rx.recv().unwrap(), SeqCst));
                    until_parked(1);
                    tx.send(true).unwrap();
                    spin_until(|| ran.load(SeqCst));
                });
            }
        });
    }
}

#[test]
fn as_many_tasks_as_processors_meet_at_a_spin_barrier() {
    for procs in [2, 3, 8, 16] {
        let _watchdog = watchdog();
        let runtime = unmonitored(procs);
        for _ in 0..30 {
            let arrived = AtomicUsize::new(0);
            runtime.run(|| {
                scope(|s| (0..procs).for_each(|_| drop(s.spawn(|| meet(&arrived, procs)))))
            });
        }
    }
}

#[test]
fn tasks_that_started_and_parked_on_one_processor_spread_out() {
    if gopark_testing::lanes_are_portable() {
        return gopark_testing::skip("with portable lanes a thread does not tell the processor");
    }
    const PROCS: usize = 4;
    on(PROCS, || {
        let [hogging, arrived] = [(); 2].map(|()| AtomicUsize::new(0));
        let (release, gate) = (AtomicBool::new(false), WaitGroup::new());
        let homes = Mutex::new(HashSet::new());
        gate.add(1);
        scope(|s| {
            for _ in 1..PROCS {
                s.spawn(|| spin_until_released(&hogging, &release));
            }
            spin_until(|| hogging.load(SeqCst) == PROCS - 1);
            for _ in 0..PROCS {
                s.spawn(|| {
                    homes.lock().insert(kernel_thread());
                    gate.wait();
                    meet(&arrived, PROCS);
                });
            }
            until_parked(PROCS);
            assert_eq!(homes.lock().len(), 1);
            release.store(true, SeqCst);
            gate.done();
        });
    });
}

fn spin_until_released(hogging: &AtomicUsize, release: &AtomicBool) {
    hogging.fetch_add(1, SeqCst);
    spin_until(|| release.load(SeqCst));
}

/// Runs a queued task, a timer and a task from outside while `hog` keeps the one processor busy.
fn others_progress_beside(hog: fn(&AtomicBool)) {
    let _watchdog = watchdog();
    let (runtime, stop) = (unmonitored(1), AtomicBool::new(false));
    runtime.run(|| {
        scope(|s| {
            s.spawn(|| hog(&stop));
            (0..20).for_each(|_| yield_now());
            timer::sleep(Duration::from_millis(2));
            let handle = runtime.handle();
            let (tx, rx) = chan::bounded(0);
            let outsider = thread::spawn(move || handle.run(|| tx.send(()).unwrap()));
            rx.recv().unwrap();
            stop.store(true, SeqCst);
            gopark::blocking(|| outsider.join().unwrap());
        });
    });
}

#[test]
fn a_ping_pong_pair_starves_nobody() {
    others_progress_beside(|stop| {
        let (tx, rx) = chan::bounded(0);
        spawn(move || rx.iter().count());
        while !stop.load(SeqCst) {
            tx.send(()).unwrap();
        }
    });
}

#[test]
fn a_yield_loop_starves_nobody() {
    others_progress_beside(|stop| {
        while !stop.load(SeqCst) {
            yield_now();
        }
    });
}

#[test]
fn a_chain_of_spawns_starves_nobody() {
    others_progress_beside(|stop| {
        while !stop.load(SeqCst) {
            spawn(|| {}).join().unwrap();
        }
    });
}

#[test]
fn the_timer_of_a_busy_processor_is_fired_by_an_idle_one() {
    on(2, || {
        for _ in 0..20 {
            let fired = std::sync::Arc::new(AtomicBool::new(false));
            let theirs = fired.clone();
            let _timer =
                timer::after_func(Duration::from_millis(2), move || theirs.store(true, SeqCst));
            spin_until(|| fired.load(SeqCst));
        }
    });
}

#[test]
fn a_task_from_outside_always_wakes_a_worker() {
    for procs in [1, 2, 8] {
        let _watchdog = watchdog();
        let runtime = unmonitored(procs);
        for round in 0..2000 {
            assert_eq!(runtime.spawn(move || round).join().unwrap(), round);
            // Arrive at every stage of the workers' way to sleep.
            let until = Instant::now() + Duration::from_micros(round % 60);
            while Instant::now() < until {}
        }
    }
}

#[test]
fn an_idle_runtime_stops_waking_up() {
    if !gopark_testing::has_proc() {
        return gopark_testing::skip("there is no /proc to read");
    }
    passes_isolated(&[], || {
        let runtime = gopark_testing::runtime(4);
        let _parked = runtime.spawn(|| timer::sleep(Duration::from_secs(3600)));
        runtime.run(|| scope(|s| (0..200).for_each(|_| drop(s.spawn(yield_now)))));
        // By thread, since spare workers and idle lanes end meanwhile.
        let switches = || -> HashMap<String, u64> {
            let of_ours = |task: String| {
                let text = std::fs::read_to_string(format!("{task}/status")).ok()?;
                let count =
                    text.split_once("\nvoluntary_ctxt_switches:")?.1.split_whitespace().next()?;
                text.starts_with("Name:\tgopark").then(|| (task, count.parse().unwrap()))
            };
            entries("/proc/self/task").into_iter().filter_map(of_ours).collect()
        };
        // It first gives back memory, with a look each second.
        until_that("three seconds without a wake-up", || {
            let before = switches();
            assert!(before.len() > 4, "{before:?}");
            thread::sleep(Duration::from_secs(3));
            switches() == before
        });
    });
}

#[test]
fn a_tree_of_tasks_unfolds_depth_first() {
    fn tree(depth: u32, most: &AtomicUsize) {
        most.fetch_max(INNER.fetch_add(1, SeqCst), SeqCst);
        if depth > 0 {
            scope(|s| (0..4).for_each(|_| drop(s.spawn(|| tree(depth - 1, most)))));
        }
        INNER.fetch_sub(1, SeqCst);
    }
    static INNER: AtomicUsize = AtomicUsize::new(0);
    if gopark_testing::emulated() {
        return gopark_testing::skip(
            "so few tasks fit a time slice that the old ones get their turn",
        );
    }
    for procs in [1, 2] {
        let most = AtomicUsize::new(0);
        on(procs, || tree(8, &most));
        // Breadth first, all 21,845 inner nodes would be live at once.
        assert!(most.load(SeqCst) < 5000, "{most:?}");
    }
}

#[test]
fn the_oldest_task_runs_under_an_endless_flood_of_newer_ones() {
    /// A tree without a bottom, in which some task always has newer ones to run.
    fn flood(stop: &'static AtomicBool) {
        if !stop.load(SeqCst) {
            spawn(move || flood(stop));
            spawn(move || flood(stop));
        }
    }
    for depth in 0..3 {
        let stop = &*Box::leak(Box::new(AtomicBool::new(false)));
        // The task that stops it waits in the queue, or at the bottom of the nested ones.
        fn bury(depth: u32, stop: &'static AtomicBool) {
            spawn(|| {});
            spawn(move || stop.store(depth == 0 || stop.load(SeqCst), SeqCst));
            spawn(move || if depth == 0 { flood(stop) } else { bury(depth - 1, stop) });
        }
        on(1, || {
            bury(depth, stop);
            gopark_testing::until(|| stop.load(SeqCst));
        });
    }
}

#[test]
fn a_tree_that_is_wider_than_a_deque_unfolds_depth_first_too() {
    fn tree(depth: u32, inner: &AtomicUsize, most: &AtomicUsize) {
        if depth > 0 {
            most.fetch_max(inner.fetch_add(1, SeqCst), SeqCst);
            scope(|s| (0..400).for_each(|_| drop(s.spawn(|| tree(depth - 1, inner, most)))));
            inner.fetch_sub(1, SeqCst);
        }
    }
    if gopark_testing::emulated() || gopark_testing::lanes_are_portable() {
        return gopark_testing::skip(
            "so few tasks fit a time slice that the old ones get their turn",
        );
    }
    let (inner, most) = (AtomicUsize::new(0), AtomicUsize::new(0));
    on(1, || tree(2, &inner, &most));
    // Breadth first, all 400 below the root would be live at once.
    assert!(most.load(SeqCst) < 200, "{most:?}");
}
