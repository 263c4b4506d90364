//! The slowing of whoever spawns tasks faster than they run.

use crate::support::spin_until;
use gopark::sync::WaitGroup;
use gopark::{JoinHandle, Runtime, scope, spawn, stats, timer};
use gopark_testing::{on_procs, runtime, watchdog};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

#[test]
fn a_loop_of_spawns_waits_for_its_tasks_to_catch_up() {
    const TASKS: u64 = 70_000;
    for loses_processor in [false, true] {
        let other_has_run = &AtomicBool::new(false);
        let turns = on_procs(1, || {
            scope(|s| {
                s.spawn(|| other_has_run.store(true, SeqCst));
                spin_until(|| !loses_processor || other_has_run.load(SeqCst));
                (1..TASKS).for_each(|_| drop(s.spawn(|| {})));
            });
            stats().turns
        });
        // The spawner has a turn to start and one after the scope. Even if its bursts double every
        // time, as they may on a busy machine, six of them end in a wait.
        let waits = turns.saturating_sub(TASKS + 2);
        assert!(waits >= 3, "{waits} waits; loses_processor: {loses_processor}");
    }
}

#[test]
fn a_loop_of_spawns_goes_on_although_its_tasks_wait_for_its_end() {
    let _watchdog = watchdog();
    runtime(1).run(|| {
        let over = AtomicBool::new(false);
        scope(|s| {
            (0..5000).for_each(|_| drop(s.spawn(|| spin_until(|| over.load(SeqCst)))));
            over.store(true, SeqCst);
        });
    });
}

#[test]
fn a_plain_thread_is_slowed_as_a_task_is() {
    const TASKS: usize = 100_000;
    static STARTED: AtomicUsize = AtomicUsize::new(0);
    let (_watchdog, runtime) = (watchdog(), runtime(1));
    let (mut most_queued, start) = (0, Instant::now());
    for spawned in 1..=TASKS {
        runtime.spawn(|| {
            STARTED.fetch_add(1, SeqCst);
            let start = Instant::now();
            while start.elapsed() < Duration::from_micros(10) {}
        });
        most_queued = most_queued.max(spawned - STARTED.load(SeqCst));
    }
    let starts_per_second = STARTED.load(SeqCst) as f64 / start.elapsed().as_secs_f64();
    if starts_per_second < 20_000.0 {
        return gopark_testing::skip(
            "tasks start so slowly here that a spawner may rightly give up",
        );
    }
    assert!(most_queued < TASKS / 2, "{most_queued} were queued at once");
}

#[test]
fn a_spawner_gains_no_lane_mate_while_it_waits() {
    static SEEN: Mutex<Vec<u32>> = Mutex::new(Vec::new());
    /// The root and its children are of one kind.
    fn crawl(root: Option<ThreadId>) -> JoinHandle<()> {
        spawn(move || match root {
            None => {
                let mut seen = SEEN.lock().unwrap();
                for link in 0..20_000 {
                    seen.push(link);
                    crawl(Some(thread::current().id()));
                }
            }
            Some(root) => {
                if thread::current().id() == root {
                    drop(SEEN.lock());
                }
                timer::sleep(Duration::from_secs(3600));
            }
        })
    }
    on_procs(2, || crawl(None).join().unwrap());
    assert_eq!(SEEN.lock().unwrap().len(), 20_000);
}

#[test]
fn a_spawner_goes_on_although_its_tasks_block_every_thread_on_its_lock() {
    static DONE: Mutex<usize> = Mutex::new(0);
    let _watchdog = watchdog();
    for builder in
        [Runtime::builder(), Runtime::builder().lanes(1), Runtime::builder().monitor(false)]
    {
        builder.procs(2).max_threads(3).build().unwrap().run(|| {
            let (tasks, held) = (WaitGroup::new(), DONE.lock().unwrap());
            for _ in 0..10_000 {
                tasks.spawn(|| *DONE.lock().unwrap() += 1);
            }
            drop(held);
            tasks.wait();
        });
    }
    assert_eq!(*DONE.lock().unwrap(), 30_000);
}

#[test]
fn a_spawner_waits_although_others_keep_the_queue_from_getting_shorter() {
    const SPAWNERS: usize = 4;
    const TASKS: usize = 280_000;
    if gopark_testing::emulated() || gopark_testing::lanes_are_portable() {
        return gopark_testing::skip("tasks start too slowly here to be waited for");
    }
    let (spawned, started, most_queued) =
        (AtomicUsize::new(0), AtomicUsize::new(0), AtomicUsize::new(0));
    let job = || {
        let queued = spawned.load(SeqCst).saturating_sub(started.fetch_add(1, SeqCst));
        most_queued.fetch_max(queued, SeqCst);
        let start = Instant::now();
        while start.elapsed() < Duration::from_micros(15) {}
    };
    let flood = || {
        scope(|s| {
            for _ in 0..TASKS / SPAWNERS {
                spawned.fetch_add(1, SeqCst);
                s.spawn(job);
            }
        });
    };
    let start = Instant::now();
    on_procs(2, || scope(|s| (0..SPAWNERS).for_each(|_| drop(s.spawn(flood)))));
    if TASKS as f64 / start.elapsed().as_secs_f64() < 30_000.0 {
        return gopark_testing::skip(
            "tasks start so slowly here that a spawner may rightly give up",
        );
    }
    let most_queued = most_queued.into_inner();
    assert!(most_queued < TASKS / 2, "{most_queued} were queued at once");
}
