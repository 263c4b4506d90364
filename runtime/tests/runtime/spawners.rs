//! The slowing of whoever spawns tasks faster than they run.

use crate::support::spin_until;
use gopark::sync::WaitGroup;
use gopark::{JoinHandle, Runtime, scope, spawn, stats, timer};
use gopark_testing::{on_procs, runtime, watchdog};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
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

/// Tasks that are spawned faster than they run.
struct Flood {
    spawned: AtomicUsize,
    started: AtomicUsize,
    most_queued: AtomicUsize,
    /// When the last lap of starts ended, and the longest that one has taken.
    laps: Mutex<(Instant, Duration)>,
}

impl Flood {
    /// A spawner may give up at half this pace, if that lasts for two laps.
    const LAP: (usize, Duration) = (256, Duration::from_millis(20));

    fn new() -> Flood {
        let [spawned, started, most_queued] = Default::default();
        Flood { spawned, started, most_queued, laps: Mutex::new((Instant::now(), Duration::ZERO)) }
    }

    fn count_spawn(&self) {
        let spawned = self.spawned.fetch_add(1, SeqCst);
        self.most_queued.fetch_max(spawned.saturating_sub(self.started.load(SeqCst)), SeqCst);
    }

    fn work(&self) {
        let start = Instant::now();
        if self.started.fetch_add(1, SeqCst) % Flood::LAP.0 == 0 {
            let mut laps = self.laps.lock().unwrap();
            *laps = (start, laps.1.max(start - laps.0));
        }
        while start.elapsed() < Duration::from_micros(15) {}
    }

    /// Asserts that fewer than half of them were ever queued at once.
    fn assert_slowed(&self) {
        let most_queued = self.most_queued.load(SeqCst);
        let was_slowed = most_queued < self.spawned.load(SeqCst) / 2;
        if !was_slowed && self.laps.lock().unwrap().1 >= Flood::LAP.1 {
            return gopark_testing::skip(
                "tasks started so slowly that a spawner may rightly give up",
            );
        }
        assert!(was_slowed, "{most_queued} were queued at once");
    }
}

#[test]
fn a_plain_thread_is_slowed_as_a_task_is() {
    let (_watchdog, runtime, flood) = (watchdog(), runtime(1), Arc::new(Flood::new()));
    let spawn_one = |_| {
        flood.count_spawn();
        let flood = Arc::clone(&flood);
        runtime.spawn(move || flood.work())
    };
    let tasks: Vec<_> = (0..100_000).map(spawn_one).collect();
    // A stall is on record only once it is over.
    tasks.into_iter().for_each(|task| task.join().unwrap());
    flood.assert_slowed();
}

#[test]
fn a_spawner_waits_although_others_keep_the_queue_from_getting_shorter() {
    if gopark_testing::emulated() || gopark_testing::lanes_are_portable() {
        return gopark_testing::skip("so many tasks take too long here");
    }
    let flood = Flood::new();
    let spawner = || {
        scope(|s| {
            for _ in 0..70_000 {
                flood.count_spawn();
                s.spawn(|| flood.work());
            }
        });
    };
    on_procs(2, || scope(|s| (0..4).for_each(|_| drop(s.spawn(spawner)))));
    flood.assert_slowed();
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
