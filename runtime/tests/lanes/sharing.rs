//! What a task keeps although it shares its lane.

use gopark::sync::{Mutex, WaitGroup};
use gopark::{JoinHandle, Runtime, blocking, chan, scope, select, spawn, timer, yield_now};
use gopark_testing::{for_ever, until, until_parked, watchdog};
use std::panic::resume_unwind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

fn one_lane() -> Runtime {
    Runtime::builder().procs(2).lanes(1).build().unwrap()
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

#[test]
fn the_panic_count_is_the_tasks_own() {
    let _watchdog = watchdog();
    one_lane().run(|| {
        let gate = WaitGroup::new();
        gate.add(1);
        let unwind = |gate: WaitGroup| {
            spawn(move || {
                let _waits = OnDrop(|| (gate.wait(), assert!(thread::panicking())).1);
                resume_unwind(Box::new(7))
            })
        };
        let unwinding: Vec<JoinHandle<()>> = (0..3).map(|_| unwind(gate.clone())).collect();
        until_parked(3);
        assert!(!thread::panicking());

        let mutex = std::sync::Mutex::new(());
        drop(mutex.lock());
        assert!(!mutex.is_poisoned());
        let poison = || {
            let _held = mutex.lock();
            resume_unwind(Box::new(()))
        };
        assert!(scope(|s| s.spawn(poison).join()).is_err() && mutex.is_poisoned());

        gate.done();
        assert!(unwinding.into_iter().all(|task| task.join().unwrap_err().is::<i32>()));
        assert!(!thread::panicking());
    });
}

#[test]
fn at_shutdown_a_destructor_may_join_a_lane_mate() {
    let (_watchdog, runtime) = (watchdog(), one_lane());
    static BEATS: AtomicUsize = AtomicUsize::new(0);
    let beat = || {
        blocking(|| thread::sleep(Duration::from_millis(5)));
        timer::sleep(Duration::from_millis(1));
        BEATS.fetch_add(1, SeqCst);
    };
    for _ in 0..10 {
        runtime.spawn(move || {
            let mut child = Some(spawn(move || for_ever(beat)));
            let _joins = OnDrop(|| assert!(child.take().unwrap().join().is_err()));
            chan::never::<()>().recv()
        });
    }
    until(|| BEATS.load(SeqCst) > 30);
    assert!(runtime.shutdown_timeout(Duration::MAX));
}

#[test]
fn at_shutdown_a_destructor_may_use_run_and_scope() {
    let (_watchdog, runtime, ran) = (watchdog(), one_lane(), Arc::new(AtomicUsize::new(0)));
    let theirs = Arc::clone(&ran);
    let task = runtime.spawn(move || {
        let step = || (timer::sleep(Duration::from_millis(1)), theirs.fetch_add(1, SeqCst));
        let _cleans_up = OnDrop(|| {
            gopark::run(step);
            scope(|s| drop(s.spawn(step)));
        });
        chan::never::<()>().recv()
    });
    until(|| runtime.dump().parked() == 1);
    assert!(runtime.shutdown_timeout(Duration::MAX) && task.join().is_err());
    assert_eq!(ran.load(SeqCst), 2);
}

/// Steps that never park.
const BUSY_STEPS: [fn(); 6] = [
    || {
        let (tx, rx) = chan::unbounded();
        tx.send(()).unwrap();
        rx.recv().unwrap();
    },
    || select! { recv(chan::never::<()>()) -> _ => {}, default => {} },
    || _ = chan::never::<()>().try_recv(),
    || drop(Mutex::new(()).lock()),
    || _ = gopark::context::Context::background().err(),
    || _ = gopark::sync::OnceLock::<()>::new().get(),
];

#[test]
fn nobody_starves_behind_a_busy_lane_mate() {
    for (step, procs) in BUSY_STEPS.into_iter().flat_map(|step| [(step, 1), (step, 2)]) {
        let _watchdog = watchdog();
        Runtime::builder().procs(procs).lanes(1).build().unwrap().run(|| {
            let (started, stop) = (AtomicBool::new(false), AtomicBool::new(false));
            scope(|s| {
                s.spawn(|| {
                    while !stop.load(SeqCst) {
                        started.store(true, SeqCst);
                        step();
                    }
                });
                until(|| started.load(SeqCst));
                (0..3).for_each(|_| (timer::sleep(Duration::from_millis(1)), yield_now()).1);
                stop.store(true, SeqCst);
            });
        });
    }
}

#[test]
fn shutdown_reaches_a_loop_that_never_parks() {
    for step in BUSY_STEPS {
        let (_watchdog, runtime) = (watchdog(), gopark_testing::runtime(1));
        let (tx, started) = chan::bounded(1);
        let task = runtime.spawn(move || (tx.send(()), for_ever(step)));
        started.recv().unwrap();
        assert!(runtime.shutdown_timeout(Duration::MAX) && task.join().is_err());
    }
}

#[test]
fn a_new_task_that_found_every_lane_held_takes_the_first_to_come_free() {
    let (_watchdog, runtime) = (watchdog(), Runtime::builder().procs(3).lanes(2).build().unwrap());
    // Whichever lane it waits for, one of the two rounds has that lane's holder wait for it.
    for waiter in 0..2 {
        let (holding, arrived) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicBool::new(false)));
        let (tx, rx) = std::sync::mpsc::channel();
        let mut rx = Some(rx);
        let mut hold = |index: usize| {
            let (theirs, arrived, rx) =
                (holding.clone(), arrived.clone(), rx.take_if(|_| index == waiter));
            let task = runtime.spawn(move || {
                theirs.fetch_add(1, SeqCst);
                crate::support::spin_until(|| arrived.load(SeqCst));
                rx.map(|rx| rx.recv())
            });
            until(|| holding.load(SeqCst) > index);
            task
        };
        let holders = [hold(0), hold(1)];
        runtime.spawn(move || tx.send(()));
        thread::sleep(Duration::from_millis(20));
        arrived.store(true, SeqCst);
        assert!(holders.into_iter().any(|task| task.join().unwrap() == Some(Ok(()))));
    }
}
