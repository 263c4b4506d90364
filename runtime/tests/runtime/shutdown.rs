//! Dropping a runtime.

use crate::support::spin_until;
use crate::support::{entries, status};
use gopark::sync::WaitGroup;
use gopark::{Runtime, blocking, chan, scope, spawn, timer, yield_now};
use gopark_testing::{Drops, for_ever, panic_text, passes_isolated, runtime, until, watchdog};
use std::panic::{self, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

fn park_for_ever() {
    timer::sleep(Duration::MAX);
}

fn drop_a_runtime_with_blocked_tasks(procs: usize) {
    let (runtime, drops) =
        (Runtime::builder().procs(procs).lanes(3).build().unwrap(), Drops::default());
    let waits: [fn(); 6] = [
        park_for_ever,
        || timer::sleep(Duration::from_secs(3600)),
        || _ = chan::never::<()>().recv(),
        // If the shutdown comes first and refuses the spawn, the join has no wait to unwind from.
        || panic::resume_unwind(spawn(park_for_ever).join().unwrap_err()),
        || scope(|s| drop(s.spawn(park_for_ever))),
        || for_ever(yield_now),
    ];
    let spawn_one = |wait: fn()| {
        let held = drops.track(0);
        runtime.spawn(move || (wait(), held))
    };
    let mut tasks = Vec::from(waits.map(spawn_one));
    let held = drops.track(0);
    runtime.run(|| drop(timer::after_func(Duration::from_secs(3600), || drop(held))));
    until(|| runtime.dump().parked() >= 7);
    tasks.extend(waits.map(spawn_one));
    drop(runtime);
    for (number, task) in tasks.into_iter().enumerate() {
        assert!(task.is_finished(), "task {number} is left");
        assert!(task.join().is_err(), "task {number} returned");
    }
    assert_eq!(drops.alive(), 0);
}

#[test]
fn a_hundred_runtimes_leave_no_thread_descriptor_or_mapping() {
    if !gopark_testing::has_proc() {
        return gopark_testing::skip("there is no /proc to read");
    }
    // Else glibc keeps arenas and the stacks of threads that have ended.
    let tunables = "glibc.malloc.arena_max=1:glibc.pthread.stack_cache_size=0";
    passes_isolated(&[("GLIBC_TUNABLES", tunables)], || {
        let threads = entries("/proc/self/task").len();
        drop_a_runtime_with_blocked_tasks(1);
        let (descriptors, size) = (entries("/proc/self/fd").len(), status("/proc/self", "VmSize"));
        (0..100).for_each(|round| drop_a_runtime_with_blocked_tasks([1, 2, 8][round % 3]));
        // A thread that was joined stays listed for a moment.
        until(|| entries("/proc/self/task").len() == threads);
        assert_eq!(entries("/proc/self/fd").len(), descriptors);
        let grown = status("/proc/self", "VmSize").saturating_sub(size);
        assert!(grown < 4096 || gopark_testing::emulated(), "{grown} KiB are still mapped");
    });
}

#[test]
fn its_own_task_or_blocking_call_may_drop_it() {
    for drop_it in [drop, |runtime| blocking(|| drop::<Runtime>(runtime))] {
        let (_watchdog, runtime) = (watchdog(), runtime(1));
        let parked = runtime.spawn(park_for_ever);
        runtime.handle().spawn(move || drop_it(runtime)).join().unwrap();
        assert!(panic_text(&*parked.join().unwrap_err()).contains("shut down"));
    }
}

#[test]
fn a_handle_refuses_tasks_once_its_runtime_is_gone() {
    let (_watchdog, drops, handle) = (watchdog(), Drops::default(), runtime(1).handle());
    let held = drops.track(0);
    assert!(panic_text(&*handle.spawn(|| held).join().unwrap_err()).contains("shut down"));
    assert!(panic_text(&*catch_unwind(|| handle.run(|| {})).unwrap_err()).contains("shut down"));
    assert_eq!((drops.alive(), handle.stats().live), (0, 0));
}

#[test]
fn a_spawn_that_races_shutdown_runs_or_is_refused() {
    let _watchdog = watchdog();
    for _ in 0..100 {
        let (runtime, drops) = (runtime(2), Drops::default());
        let handle = runtime.handle();
        std::thread::scope(|s| {
            s.spawn(|| {
                let spawn = |held| handle.spawn(move || drop(held)).join();
                while spawn(drops.track(0)).is_ok() {}
            });
            until(|| runtime.stats().spawned > 3);
            assert!(runtime.shutdown_timeout(Duration::MAX));
        });
        assert_eq!(drops.alive(), 0);
    }
}

#[test]
fn a_task_that_will_not_end_keeps_what_it_borrows_until_it_does() {
    let (_watchdog, runtime, drops) = (watchdog(), runtime(2), Drops::default());
    let (flags, held) = (Arc::new([(); 2].map(|()| AtomicBool::new(false))), drops.track(7));
    let [started, release] = &*flags;
    let theirs = flags.clone();
    let owner = runtime.spawn(move || {
        scope(|s| {
            s.spawn(|| {
                theirs[0].store(true, SeqCst);
                spin_until(|| theirs[1].load(SeqCst));
                assert_eq!(held.id, 7);
            });
            park_for_ever();
        });
        drop(held);
    });
    until(|| started.load(SeqCst));
    assert!(!runtime.shutdown_timeout(Duration::from_millis(50)));
    assert_eq!(drops.alive(), 1);
    release.store(true, SeqCst);
    assert!(owner.join().is_err());
    assert_eq!(drops.alive(), 0);
}

#[test]
fn a_task_that_is_unwinding_is_not_unwound_again() {
    struct Waits(WaitGroup);
    impl Drop for Waits {
        fn drop(&mut self) {
            self.0.wait();
        }
    }
    let _watchdog = watchdog();
    let (runtime, gate) = (Runtime::builder().lanes(1).build().unwrap(), WaitGroup::new());
    gate.add(1);
    let waits = Waits(gate.clone());
    let unwinding = runtime.spawn(move || {
        let _waits = waits;
        panic::resume_unwind(Box::new("first"))
    });
    until(|| runtime.dump().parked() == 1);
    // On the same lane, so it too sees `thread::panicking()` when it parks.
    let bystander = runtime.spawn(park_for_ever);
    until(|| runtime.dump().parked() == 2);
    assert!(!runtime.shutdown_timeout(Duration::from_millis(20)));
    gate.done();
    assert_eq!(panic_text(&*unwinding.join().unwrap_err()), "first");
    assert!(bystander.join().is_err());
}

#[test]
fn a_loop_of_blocking_calls_is_unwound() {
    let (_watchdog, runtime) = (watchdog(), runtime(1));
    let task = runtime.spawn(|| for_ever(|| blocking(std::thread::yield_now)));
    until(|| runtime.stats().turns > 10);
    assert!(runtime.shutdown_timeout(Duration::MAX) && task.join().is_err());
}

#[test]
fn refused_spawns_do_not_keep_the_drop_waiting() {
    static STOP: AtomicBool = AtomicBool::new(false);
    let (_watchdog, runtime) = (watchdog(), runtime(2));
    let spawner = runtime.spawn(|| {
        while !STOP.load(SeqCst) {
            spawn(|| {});
            std::thread::sleep(Duration::from_millis(20));
        }
    });
    until(|| runtime.stats().spawned > 2);
    drop(runtime);
    STOP.store(true, SeqCst);
    spawner.join().unwrap();
}

#[test]
fn a_task_that_keeps_catching_the_unwind_is_leaked() {
    let (_watchdog, runtime) = (watchdog(), Runtime::builder().lanes(1).build().unwrap());
    runtime.spawn(|| while catch_unwind(park_for_ever).is_err() {});
    let mate = runtime.spawn(park_for_ever);
    until(|| runtime.dump().parked() == 2);
    assert!(runtime.shutdown_timeout(Duration::MAX) && mate.join().is_err());
}

#[test]
fn a_scope_that_it_unwinds_raises_no_panic_of_its_own() {
    let (_watchdog, runtime) = (watchdog(), runtime(2));
    let task = runtime.spawn(|| {
        scope(|s| {
            s.spawn(|| panic::resume_unwind(Box::new("as planned")));
            park_for_ever();
        })
    });
    until(|| (runtime.dump().parked(), runtime.stats().live) == (1, 1));
    let plain = runtime.spawn(park_for_ever);
    drop(runtime);
    let (text, plain) = (task.join().unwrap_err(), plain.join().unwrap_err());
    assert_eq!(panic_text(&*text), panic_text(&*plain));
}

#[test]
fn it_cuts_short_no_destructor_and_no_shield() {
    struct Flush(chan::Sender<&'static str>, &'static str);
    impl Drop for Flush {
        fn drop(&mut self) {
            timer::sleep(Duration::from_millis(1));
            gopark::run(|| blocking(|| self.0.send(self.1).unwrap()));
        }
    }
    gopark::task_local!(static KEPT: std::cell::Cell<Option<Flush>> = Default::default());
    let (_watchdog, runtime, (tx, flushed)) = (watchdog(), runtime(2), chan::unbounded());
    let names = ["captured", "local", "result", "scope's value", "shielded", "task-local"];
    let [captured, local, result, value, shielded, task_local] =
        names.map(|name| Flush(tx.clone(), name));
    let (alive, closing) = chan::bounded::<()>(0);
    runtime.spawn(move || {
        let _held = (local, alive);
        KEPT.set(Some(task_local));
        timer::after_func(Duration::from_secs(3600), move || drop(captured));
        park_for_ever();
    });
    runtime.spawn(move || {
        gopark::task::shield(|| (closing.recv().unwrap_err(), drop(shielded)));
        result
    });
    runtime.spawn(move || {
        scope(|s| {
            s.spawn(park_for_ever);
            value
        })
    });
    until(|| runtime.dump().parked() == 4);
    assert!(runtime.shutdown_timeout(Duration::MAX));
    let mut flushed: Vec<_> = flushed.try_iter().collect();
    flushed.sort();
    assert_eq!(flushed, names);
}

#[test]
fn a_shield_covers_the_scopes_of_its_blocking_calls() {
    use gopark::{run, task::shield};
    let (_watchdog, runtime) = (watchdog(), runtime(2));
    let (alive, closing) = chan::bounded::<()>(0);
    runtime.spawn(move || (alive, park_for_ever()));
    // One task is there as the shutdown begins, and one comes later.
    let work = |closing: chan::Receiver<()>| run(|| closing.recv().is_err()) && run(|| true);
    let (first, second) = (closing.clone(), closing);
    let tasks = [
        runtime.spawn(move || shield(|| blocking(|| work(first)))),
        runtime.spawn(move || blocking(|| shield(|| work(second)))),
    ];
    until(|| runtime.dump().parked() == 3);
    drop(runtime);
    assert!(tasks.into_iter().all(|task| task.join().unwrap()));
}

#[test]
fn it_reaches_a_worker_that_a_guard_respawned_during_a_panic() {
    struct Respawns<'scope, 'env>(&'scope gopark::Scope<'scope, 'env>);
    impl Drop for Respawns<'_, '_> {
        fn drop(&mut self) {
            self.0.spawn(park_for_ever);
        }
    }
    let (_watchdog, runtime) = (watchdog(), runtime(2));
    runtime.spawn(|| {
        scope(|s| {
            s.spawn(|| {
                let _guard = Respawns(s);
                panic::resume_unwind(Box::new("as planned"));
            });
        })
    });
    until(|| runtime.dump().tasks().iter().any(|task| task.waits_on() == Some("sleep")));
    assert!(runtime.shutdown_timeout(Duration::MAX));
}
