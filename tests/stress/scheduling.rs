//! The scheduler's promises: timeouts and aborts pass a batch, tasks that block get threads within the
//! limit, and a spawner that is slowed still comes to its end.
//!
//! They hold only for some settings, so each scenario builds a runtime of its own. It drives that from
//! inside `blocking`, where a cut does not interrupt it.

use crate::CURRENT;
use crate::rng::Rng;
use crate::round::Round;
use gopark::context::Context;
use gopark::sync::WaitGroup;
use gopark::task::Aborted;
use gopark::{Handle, Runtime, RuntimeBuilder, blocking, timer};
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex};
use std::time::Duration;
use std::{hint, thread};

/// The monitor comes to start only one endless task a second, so a place behind these is a hang.
const BATCH: usize = 200;
/// A little more than the spawns after which a spawner is slowed.
const BURST: usize = 4200;

/// Calls `drive` with a new runtime, which a failure's report then shows too.
fn on_own_runtime(builder: RuntimeBuilder, drive: impl FnOnce(&Handle) + Send) {
    static RUNTIMES: AtomicUsize = AtomicUsize::new(0);
    let title = format!("a scenario's own runtime, {}: {builder:?}", RUNTIMES.fetch_add(1, SeqCst));
    blocking(|| {
        let runtime = builder.build().unwrap();
        CURRENT.lock().unwrap().insert(title.clone(), runtime.handle());
        drive(&runtime.handle());
        drop(runtime);
        CURRENT.lock().unwrap().remove(&title);
    });
}

fn wait_until(condition: impl Fn() -> bool) {
    while !condition() {
        thread::sleep(Duration::from_micros(100));
    }
}

fn hang() {
    timer::sleep(Duration::from_secs(3600));
}

#[derive(Default)]
struct Progress {
    computing: AtomicUsize,
    aborted: AtomicUsize,
    timed_out: AtomicUsize,
}

/// A batch computes until some tasks have been aborted, and one of them has then seen a timeout.
///
/// Only one need see it: another may wait a whole time slice for a core, and is then no longer urgent.
pub fn behind_a_batch(round: &Arc<Round>, rng: &mut Rng) {
    let (procs, victims) = (rng.between(1, 3), rng.between(6, 12));
    let time_out: fn(Duration) = match rng.below(3) {
        0 => timer::sleep,
        1 => |time| _ = Context::background().with_timeout(time).0.done().recv(),
        _ => |time| _ = Context::background().with_timeout(time).0.run(hang),
    };
    on_own_runtime(Runtime::builder().procs(procs).monitor(true), |runtime| {
        let progress = Arc::new(Progress::default());
        let start_victim = |_| {
            let (progress, moment) = (Arc::clone(&progress), rng.moment());
            runtime.spawn(move || {
                assert!(catch_unwind(hang).unwrap_err().is::<Aborted>());
                progress.aborted.fetch_add(1, SeqCst);
                let end = timer::now() + moment;
                time_out(moment);
                assert!(timer::now() >= end, "a timeout came early");
                progress.timed_out.fetch_add(1, SeqCst);
            })
        };
        let parked: Vec<_> = (0..victims).map(start_victim).collect();
        wait_until(|| runtime.stats().timers == victims);

        let start_computing = |_| {
            let (progress, token) = (Arc::clone(&progress), round.token());
            runtime.spawn(move || {
                progress.computing.fetch_add(1, SeqCst);
                while progress.aborted.load(SeqCst) < victims
                    || progress.timed_out.load(SeqCst) == 0
                {
                    hint::spin_loop();
                }
                token
            })
        };
        let batch: Vec<_> = (0..BATCH).map(start_computing).collect();
        wait_until(|| progress.computing.load(SeqCst) >= procs);

        for victim in &parked {
            victim.abort();
        }
        for victim in parked {
            victim.join().unwrap();
        }
        for task in batch {
            task.join().unwrap().arrive();
        }
    });
}

/// As many tasks as `max_threads` block at once, among others that come and go. Neither the calls of
/// `blocking` nor the workers exceed the limit.
pub fn few_threads(round: &Arc<Round>, rng: &mut Rng) {
    let (procs, max_threads, monitor) = (rng.between(1, 4), rng.between(1, 5), !rng.one_in(3));
    let builder = Runtime::builder().procs(procs).max_threads(max_threads).monitor(monitor);
    on_own_runtime(builder, |runtime| {
        let (meeting, calls) = (Arc::new(Barrier::new(max_threads)), Arc::new(AtomicUsize::new(0)));
        let others = rng.between(1, 30);
        let mut tasks = Vec::new();
        for index in 0..others + max_threads {
            let (meeting, calls) = (Arc::clone(&meeting), Arc::clone(&calls));
            let (own_runtime, token, moment) = (runtime.clone(), round.token(), rng.moment());
            let meets = index >= others;
            // Only the monitor notices a task that blocks unmarked.
            let is_marked = rng.one_in(2) || meets && !monitor;
            let block = move || {
                let workers = own_runtime.stats().workers;
                assert!(workers <= procs + max_threads, "there are too many workers");
                if meets {
                    meeting.wait();
                } else {
                    thread::sleep(moment * 8);
                }
            };
            tasks.push(runtime.spawn(move || {
                timer::sleep(moment);
                if is_marked {
                    blocking(|| {
                        assert!(calls.fetch_add(1, SeqCst) < max_threads, "too many calls overlap");
                        block();
                        calls.fetch_sub(1, SeqCst);
                    });
                } else {
                    block();
                }
                token
            }));
        }
        for task in tasks {
            task.join().unwrap().arrive();
        }
    });
}

/// Tasks and plain threads spawn bursts while they hold a lock, on which some of the new tasks block their
/// threads. Every spawner ends, and every task runs once.
pub fn bursts(_: &Arc<Round>, rng: &mut Rng) {
    let mut builder = Runtime::builder().procs(rng.between(1, 4)).monitor(!rng.one_in(3));
    if rng.one_in(2) {
        builder = builder.max_threads(rng.between(1, 4));
    }
    if rng.one_in(3) {
        builder = builder.lanes(rng.between(1, 3));
    }
    on_own_runtime(builder, |runtime| {
        let (group, ran) = (WaitGroup::new(), Arc::new(AtomicUsize::new(0)));
        let spawners = rng.between(1, 2);
        group.add(spawners * BURST);
        for _ in 0..spawners {
            let (own_runtime, group, ran) = (runtime.clone(), group.clone(), Arc::clone(&ran));
            let blocks_every = rng.between(100, BURST);
            let spawner = move || {
                let lock = Arc::new(Mutex::new(()));
                let _held = lock.lock().unwrap();
                for index in 0..BURST {
                    let (lock, group, ran) = (Arc::clone(&lock), group.clone(), Arc::clone(&ran));
                    own_runtime.spawn(move || {
                        if index % blocks_every == 0 {
                            drop(lock.lock());
                        }
                        ran.fetch_add(1, SeqCst);
                        group.done();
                    });
                }
            };
            if rng.one_in(2) {
                thread::spawn(spawner);
            } else {
                runtime.spawn(spawner);
            }
        }
        group.wait();
        assert_eq!(ran.load(SeqCst), spawners * BURST);
    });
}
