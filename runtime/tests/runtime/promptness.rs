//! What an event wakes does not wait behind a batch, and starves nobody in turn.
//!
//! No test here reads a clock to judge. A task is late if much of the batch has started before it ran.

use crate::support::{compute_until, spin_until};
use gopark::context::{Context, Error};
use gopark::signal::{self, Signal};
use gopark::sync::WaitGroup;
use gopark::{Runtime, chan, scope, spawn, timer, yield_now};
use gopark_testing::{on_procs, passes_isolated, runtime, until, watchdog};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

const SOON: Duration = Duration::from_millis(5);

/// Tasks that compute, and call nothing of gopark. Dropping it ends them.
struct Batch(Arc<Progress>);

struct Progress {
    tasks: usize,
    started: AtomicUsize,
    stop: AtomicBool,
}

/// How many tasks a batch has, and how long each takes: less than a time slice, and far more.
const SHAPES: [(usize, Duration); 2] =
    [(4000, Duration::from_millis(3)), (200, Duration::from_millis(300))];

impl Batch {
    /// Spawns it on the caller's runtime.
    fn spawn((tasks, each): (usize, Duration)) -> Batch {
        let progress = Arc::new(Progress { tasks, started: 0.into(), stop: false.into() });
        for _ in 0..tasks {
            let progress = Arc::clone(&progress);
            spawn(move || {
                progress.started.fetch_add(1, SeqCst);
                let start = Instant::now();
                while start.elapsed() < each && !progress.stop.load(SeqCst) {}
            });
        }
        Batch(progress)
    }

    #[track_caller]
    fn assert_is_young(&self) {
        let (started, tasks) = (self.0.started.load(SeqCst), self.0.tasks);
        assert!(started < tasks / 2, "{started} of {tasks} tasks of the batch went first");
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        self.0.stop.store(true, SeqCst);
    }
}

/// Runs `test` on a plain thread, while a batch keeps every processor of the runtime busy.
fn beside_a_batch(test: impl Fn(&Runtime)) {
    let _watchdog = watchdog();
    for (procs, shape) in [(1, SHAPES[0]), (2, SHAPES[1])] {
        let runtime = runtime(procs);
        let batch = runtime.run(|| Batch::spawn(shape));
        until(|| batch.0.started.load(SeqCst) > 2 * procs);
        test(&runtime);
        batch.assert_is_young();
    }
}

fn wait_for_ever() {
    let _ = chan::never::<()>().recv();
}

#[test]
fn a_deadline_reaches_all_its_waiters() {
    beside_a_batch(|runtime| {
        runtime.run(|| {
            let (ctx, _cancel) = Context::background().with_timeout(SOON);
            scope(|s| {
                for _ in 0..5 {
                    s.spawn(|| ctx.done().recv().unwrap_err());
                }
            });
        });
    });
}

#[test]
fn a_timeout_that_begins_during_a_batch_ends_its_work() {
    beside_a_batch(|runtime| {
        runtime.run(|| {
            for _ in 0..5 {
                let (ctx, _cancel) = Context::background().with_timeout(SOON);
                assert_eq!(ctx.run(wait_for_ever), Err(Error::DeadlineExceeded));
            }
        });
    });
}

#[test]
fn an_abort_from_a_plain_thread_arrives() {
    beside_a_batch(|runtime| {
        let task = runtime.run(|| {
            let (started, has_started) = chan::bounded(1);
            let task = spawn(move || (started.send(()), wait_for_ever()));
            has_started.recv().unwrap();
            task
        });
        task.abort();
        assert!(task.join().is_err());
    });
}

#[test]
fn a_signal_reaches_its_listener() {
    passes_isolated(&[("GOPARK_PROCS", "2")], || {
        let signals = signal::notify(&[Signal::User1]).unwrap();
        let listener = spawn(move || signals.recv());
        until(|| gopark::dump().tasks().iter().all(|task| task.waits_on().is_some()));
        let batch = Batch::spawn(SHAPES[1]);
        until(|| batch.0.started.load(SeqCst) > 4);
        #[expect(unsafe_code)]
        // SAFETY: the calls take no pointers.
        let status = unsafe { libc::kill(libc::getpid(), libc::SIGUSR1) };
        assert_eq!(status, 0);
        assert_eq!(listener.join().unwrap(), Ok(Signal::User1));
        batch.assert_is_young();
    });
}

#[test]
fn a_timer_that_wakes_a_long_computation_delays_no_other() {
    beside_a_batch(|runtime| {
        let stop = Arc::new(AtomicBool::new(false));
        let theirs = Arc::clone(&stop);
        runtime.run(|| {
            let _hog = timer::after_func(SOON, move || spin_until(|| theirs.load(SeqCst)));
            for _ in 0..5 {
                timer::sleep(SOON);
            }
        });
        stop.store(true, SeqCst);
    });
}

#[test]
fn a_batch_that_a_timer_spawns_is_not_urgent_for_long() {
    for shape in SHAPES {
        on_procs(2, || {
            timer::sleep(SOON);
            let batch = Batch::spawn(shape);
            for _ in 0..10 {
                timer::sleep(SOON);
            }
            batch.assert_is_young();
        });
    }
}

#[test]
fn timers_that_are_always_due_starve_nobody() {
    for monitor in [true, false] {
        let _watchdog = watchdog();
        let runtime = Runtime::builder().procs(1).monitor(monitor).build().unwrap();
        let stop = AtomicBool::new(false);
        let tick = || {
            while !stop.load(SeqCst) {
                timer::sleep(Duration::from_nanos(1));
            }
        };
        runtime.run(|| {
            scope(|s| {
                for _ in 0..500 {
                    s.spawn(tick);
                }
                for _ in 0..200 {
                    yield_now();
                }
                stop.store(true, SeqCst);
            });
        });
    }
}

#[test]
fn a_loop_of_aborts_starves_nobody() {
    let _watchdog = watchdog();
    let runtime = Runtime::builder().procs(1).monitor(false).build().unwrap();
    let stop = AtomicBool::new(false);
    runtime.run(|| {
        scope(|s| {
            s.spawn(|| {
                while !stop.load(SeqCst) {
                    let task = spawn(wait_for_ever);
                    task.abort();
                    assert!(task.join().is_err());
                }
            });
            for _ in 0..10 {
                timer::sleep(SOON);
                yield_now();
            }
            stop.store(true, SeqCst);
        });
    });
}

#[test]
fn a_task_that_stays_urgent_delays_no_timer() {
    const SLEEPS: usize = 40;
    on_procs(1, || {
        // Were it to keep the urgent processor, each sleep would wait for another of these to be handed off.
        let batch = Batch::spawn((SLEEPS, Duration::MAX));
        let stop = AtomicBool::new(false);
        let (started, has_started) = chan::bounded(1);
        let (go, may_go) = chan::bounded(1);
        timer::sleep(SOON);
        scope(|s| {
            let shielded = s.spawn(|| {
                gopark::task::shield(|| {
                    started.send(()).unwrap();
                    may_go.recv().unwrap();
                    until(|| stop.load(SeqCst));
                });
            });
            has_started.recv().unwrap();
            shielded.abort();
            go.send(()).unwrap();
            for _ in 0..SLEEPS {
                timer::sleep(SOON);
            }
            stop.store(true, SeqCst);
        });
        batch.assert_is_young();
    });
}

#[test]
fn a_sleeper_does_not_wait_for_a_tree_of_tasks() {
    /// It has no bottom.
    fn tree(stop: &AtomicBool, depth: u32) {
        if depth < 40 && !stop.load(SeqCst) {
            scope(|s| {
                s.spawn(|| tree(stop, depth + 1));
                s.spawn(|| tree(stop, depth + 1));
            });
        }
    }
    on_procs(1, || {
        let (stop, sleepers) = (AtomicBool::new(false), WaitGroup::new());
        scope(|s| {
            s.spawn(|| tree(&stop, 0));
            sleepers.spawn(|| (0..50).for_each(|_| timer::sleep(Duration::from_micros(100))));
            sleepers.wait();
            stop.store(true, SeqCst);
        });
    });
}

#[test]
fn a_timeout_ends_work_that_is_queued_and_not_parked() {
    let loops: [fn(); 2] = [yield_now, || gopark::blocking(|| std::thread::sleep(SOON))];
    for step in loops {
        beside_a_batch(|runtime| {
            let (ctx, _cancel) = runtime.run(|| Context::background().with_timeout(10 * SOON));
            let ended = runtime.run(|| ctx.run(|| gopark_testing::for_ever(step)));
            assert_eq!(ended, Err(Error::DeadlineExceeded));
        });
    }
}

#[test]
fn a_timeout_ends_a_computation_that_has_lost_its_processor() {
    beside_a_batch(|runtime| {
        let ended = runtime.run(|| {
            let (ctx, cancel) = Context::background().with_cancel();
            ctx.run(|| {
                let start = Instant::now();
                compute_until(|| start.elapsed() > 10 * SOON);
                lose_processor();
                // The caller of `run` is woken by a timer, and aborts us before we go on.
                let _timer = timer::after_func(SOON, move || cancel.cancel());
                lose_processor();
                wait_for_ever();
            })
        });
        assert_eq!(ended, Err(Error::Canceled));
    });
}

#[test]
fn an_urgent_task_stays_so_across_a_blocking_call() {
    beside_a_batch(|runtime| {
        runtime.run(|| (0..3).for_each(|_| gopark::blocking(|| std::thread::sleep(SOON))));
    });
}

/// Blocks the caller's thread for so long that the monitor takes its processor.
fn lose_processor() {
    std::thread::sleep(10 * SOON);
}

#[test]
fn a_task_that_has_lost_its_processor_passes_its_urgency_on() {
    beside_a_batch(|runtime| {
        runtime.run(|| {
            let (gate, all_wait) = (WaitGroup::new(), WaitGroup::new());
            gate.add(1);
            all_wait.add(5);
            scope(|s| {
                lose_processor();
                for _ in 0..5 {
                    s.spawn(|| (all_wait.done(), gate.wait()));
                }
                all_wait.wait();
                lose_processor();
                gate.done();
            });
        });
    });
}

#[test]
fn a_batch_that_is_spawned_without_a_processor_is_not_urgent_for_long() {
    for shape in SHAPES {
        on_procs(2, || {
            lose_processor();
            let batch = Batch::spawn(shape);
            for _ in 0..10 {
                timer::sleep(SOON);
            }
            batch.assert_is_young();
        });
    }
}

/// To the scheduler, a nap that is too short for a hand-off is like a time without a core.
#[test]
fn time_off_the_cpu_does_not_use_up_a_time_slice() {
    beside_a_batch(|runtime| {
        let nap = || std::thread::sleep(SOON / 5);
        runtime.run(|| (0..12).for_each(|_| spawn(nap).join().unwrap()));
    });
}

#[test]
fn a_batch_that_timers_wake_delays_no_later_timer() {
    const TASKS: usize = 200;
    on_procs(2, || {
        let (stop, started) = (AtomicBool::new(false), AtomicUsize::new(0));
        let due = timer::now() + 60 * SOON;
        let compute_when_due = || {
            timer::sleep_until(due);
            started.fetch_add(1, SeqCst);
            let start = Instant::now();
            while start.elapsed() < SHAPES[1].1 && !stop.load(SeqCst) {}
        };
        scope(|s| {
            (0..TASKS).for_each(|_| drop(s.spawn(compute_when_due)));
            timer::sleep_until(due + SOON);
            let started = started.load(SeqCst);
            stop.store(true, SeqCst);
            assert!(started < TASKS / 2, "{started} tasks of the batch went first");
        });
    });
}
