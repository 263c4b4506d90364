//! Aborting a task. The tests in `tests/abort` at the root take it through every kind of wait.

use crate::support::spin_until;
use gopark::context::Context;
use gopark::task::{Aborted, shield};
use gopark::{JoinHandle, Runtime, blocking, chan, run, scope, spawn, timer, yield_now};
use gopark_testing::{Drops, explore, for_ever, on_each_runtime, on_procs, passes_isolated};
use gopark_testing::{until, until_parked, watchdog};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

fn hang() {
    let _ = chan::never::<()>().recv();
}

fn abort_and_join<T>(task: JoinHandle<T>) {
    task.abort();
    assert!(task.join().is_err_and(|payload| payload.is::<Aborted>()));
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

#[test]
fn a_task_that_has_not_started_never_runs() {
    let _watchdog = watchdog();
    Runtime::builder().procs(1).monitor(false).build().unwrap().run(|| {
        let (drops, ran) = (Drops::default(), Arc::new(AtomicBool::new(false)));
        let (held, theirs) = (drops.track(0), ran.clone());
        abort_and_join(spawn(move || (theirs.store(true, SeqCst), held)));
        assert_eq!((ran.load(SeqCst), drops.alive()), (false, 0));
    });
}

#[test]
fn a_task_that_has_ended_keeps_its_result_and_its_successor_is_unharmed() {
    on_each_runtime(|| {
        let ended = spawn(|| 7);
        until(|| ended.is_finished());
        let (tx, rx) = chan::bounded(0);
        let successor = spawn(move || rx.recv());
        ended.abort();
        tx.send(8).unwrap();
        assert_eq!((ended.join().unwrap(), successor.join().unwrap()), (7, Ok(8)));
    });
}

#[test]
fn a_handle_that_outlives_its_runtime_can_abort() {
    let task = gopark_testing::runtime(1).spawn(hang);
    task.abort();
    assert!(!task.join().unwrap_err().is::<Aborted>());
}

#[test]
fn nothing_is_printed_and_a_plain_thread_may_do_it() {
    let finished = passes_isolated(&[], || {
        let task = spawn(hang);
        until_parked(1);
        abort_and_join(task);
    });
    assert_eq!(finished.stderr, "");
}

#[test]
fn it_is_delivered_once_so_destructors_and_handlers_may_wait() {
    on_each_runtime(|| {
        let nap = || timer::sleep(Duration::from_millis(1));
        let task = spawn(move || {
            let caught = catch_unwind(|| (OnDrop(nap), hang()));
            nap();
            caught.is_err_and(|payload| payload.is::<Aborted>())
        });
        until_parked(1);
        task.abort();
        assert!(task.join().unwrap());
    });
}

#[test]
fn it_lets_blocking_finish_and_meets_the_next_wait() {
    on_each_runtime(|| {
        let ((tx, rx), (report, got)) = (chan::bounded(0), chan::bounded(1));
        let task = spawn(move || (report.send(blocking(|| (rx.recv(), rx.recv()))), hang()));
        tx.send(1).unwrap();
        task.abort();
        tx.send(2).unwrap();
        assert!(task.join().unwrap_err().is::<Aborted>());
        // Unless the call outlasted its time slice, which lets the abort meet `send` already.
        assert!(got.recv().ok().is_none_or(|got| got == (Ok(1), Ok(2))));
    });
}

#[test]
fn it_reaches_loops_that_never_have_to_wait() {
    let steps: [fn(); 7] = [
        yield_now,
        || blocking(|| {}),
        || drop(gopark::sync::Mutex::new(()).lock()),
        || _ = chan::never::<()>().try_recv(),
        || {
            let (tx, _rx) = chan::unbounded::<()>();
            assert!(!tx.is_closed());
        },
        || _ = chan::unbounded::<()>().0.is_full(),
        || _ = gopark::sync::Semaphore::new(1).available_permits(),
    ];
    for step in steps {
        let test = move || {
            let (tx, started) = chan::bounded(1);
            let task = spawn(move || (tx.send(()), for_ever(step)));
            started.recv().unwrap();
            abort_and_join(task);
        };
        on_each_runtime(test);
        explore(0..5, test);
    }
}

#[test]
fn it_reaches_the_tasks_of_open_scopes_however_deep() {
    fn nest(depth: usize, drops: &Drops) {
        let _held = drops.track(depth);
        match depth % 3 {
            _ if depth == 0 => hang(),
            0 => run(|| nest(depth - 1, drops)),
            1 => scope(|s| drop(s.spawn(|| nest(depth - 1, drops)))),
            _ => scope(|s| (s.spawn(|| nest(depth - 1, drops)), scope(|_| hang())).1),
        }
        unreachable!("a scope returned although its tasks were cut short");
    }
    on_procs(2, || {
        let drops = Drops::default();
        let theirs = drops.clone();
        let task = spawn(move || nest(3000, &theirs));
        until_parked(3001);
        abort_and_join(task);
        assert_eq!(drops.alive(), 0);
    });
    explore(0..200, || {
        let task = spawn(|| nest(4, &Drops::default()));
        (0..4).for_each(|_| yield_now());
        abort_and_join(task);
    });
}

#[test]
fn it_reaches_the_tasks_of_an_owner_that_is_not_waiting() {
    on_procs(2, || {
        let task = spawn(|| {
            let unwound = AtomicBool::new(false);
            scope(|s| {
                s.spawn(|| (OnDrop(|| unwound.store(true, SeqCst)), hang()));
                spin_until(|| unwound.load(SeqCst));
            });
        });
        until_parked(1);
        abort_and_join(task);
    });
}

#[test]
fn it_spares_detached_tasks_and_the_scopes_of_destructors() {
    on_each_runtime(|| {
        let (done, (tx, rx)) = (Arc::new(AtomicUsize::new(0)), chan::bounded(0));
        let theirs = done.clone();
        let task = spawn(move || {
            spawn(move || rx.recv());
            let clean_up = || (timer::sleep(Duration::from_millis(5)), theirs.fetch_add(1, SeqCst));
            (OnDrop(|| _ = run(clean_up)), hang()).1
        });
        until_parked(2);
        task.abort();
        abort_and_join(task);
        assert_eq!((done.load(SeqCst), tx.send(())), (1, Ok(())));
    });
}

#[test]
fn a_scoped_task_that_is_aborted_is_no_panic_to_its_scope() {
    let test = || {
        scope(|s| s.spawn(hang).abort());
        let panics = || {
            scope(|s| {
                (s.spawn(hang).abort(), s.spawn(|| std::panic::resume_unwind(Box::new(())))).0
            })
        };
        assert!(catch_unwind(AssertUnwindSafe(panics)).is_err());
    };
    gopark_testing::everywhere(test);
    explore(0..20, || scope(|s| s.spawn(hang).abort()));
}

/// Makes each kind of call that an abort can end.
fn wait_in_every_way() {
    yield_now();
    blocking(|| {});
    timer::sleep(Duration::from_micros(1));
    run(|| timer::sleep(Duration::from_micros(1)));
}

/// Runs `f` in a task that has an abort pending, which must meet the first wait after `f`.
fn with_abort_pending(f: impl FnOnce() + Send) {
    let ((tx, rx), mut finished) = (chan::bounded(0), false);
    scope(|s| {
        let task = s.spawn(|| {
            shield(|| (rx.recv().unwrap(), rx.recv().unwrap()));
            f();
            finished = true;
            hang();
        });
        tx.send(()).unwrap();
        task.abort();
        tx.send(()).unwrap();
        assert!(task.join().unwrap_err().is::<Aborted>());
    });
    assert!(finished);
}

#[test]
fn a_shield_puts_it_off_and_nests() {
    let test = || {
        with_abort_pending(|| {
            shield(|| {
                shield(wait_in_every_way);
                wait_in_every_way();
                let passes_one_on = || run(|| std::panic::resume_unwind(Box::new(Aborted)));
                assert!(catch_unwind(passes_one_on).is_err());
                let (ctx, _) = Context::background().with_timeout(Duration::from_millis(1));
                assert!(ctx.run(hang).is_err());
            });
            assert!(catch_unwind(|| shield(|| std::panic::resume_unwind(Box::new(())))).is_err());
        });
        assert_eq!(shield(|| 7), 7);
    };
    gopark_testing::everywhere(test);
    explore(0..50, test);
}

#[test]
fn a_shield_does_not_cover_the_tasks_of_an_earlier_scope() {
    explore(0..20, || {
        let task =
            spawn(|| scope(|s| shield(|| s.spawn(hang).join().unwrap_err().is::<Aborted>())));
        timer::sleep(Duration::from_millis(1));
        task.abort();
        assert!(task.join().unwrap());
    });
}

#[test]
fn a_simulation_that_is_run_from_a_shield_reports_its_deadlock() {
    let _watchdog = watchdog();
    let simulate = || {
        let verdict = gopark::sim::run(0, || chan::never::<()>().recv());
        assert_eq!(verdict.unwrap_err().kind(), gopark::sim::FailureKind::Deadlock);
    };
    shield(simulate);
    gopark::run(|| shield(simulate));
}

#[test]
fn a_deadlock_in_a_shield_fails_a_simulation_as_any_does() {
    let failure = gopark::sim::check(0..1, || shield(hang)).unwrap_err();
    assert_eq!(failure.kind(), gopark::sim::FailureKind::Deadlock);
}

/// Waits as it is dropped, and then counts that.
struct Flushes(Arc<AtomicUsize>);

impl Drop for Flushes {
    fn drop(&mut self) {
        wait_in_every_way();
        self.0.fetch_add(1, SeqCst);
    }
}

#[test]
fn it_neither_cuts_short_a_value_that_gopark_drops_nor_is_lost_there() {
    const HOUR: Duration = Duration::from_secs(3600);
    let ways: [fn(Flushes); 9] = [
        |value| {
            let (tx, _rx) = chan::bounded(1);
            assert!(shield(|| tx.send(value)).is_ok());
        },
        |value| _ = timer::after_func(HOUR, || drop(value)).stop(),
        |value| drop(Context::background().with_value(value)),
        |value| drop(Context::background().after_func(|| drop(value))),
        |value| _ = Context::background().with_cancel().0.after_func(|| drop(value)).stop(),
        |value| _ = Context::background().with_timeout(Duration::ZERO).0.run(|| drop(value)),
        |value| drop(shield(|| gopark_testing::runtime(1).handle()).spawn(|| drop(value))),
        |value| {
            let task = spawn(|| value);
            shield(|| until(|| task.is_finished()));
        },
        |value| {
            let _ = Context::background().group(|g| {
                g.fail(None);
                g.fail(Some(value));
            });
        },
    ];
    on_procs(2, || {
        for (number, way) in ways.into_iter().enumerate() {
            let count = Arc::new(AtomicUsize::new(0));
            with_abort_pending(|| way(Flushes(count.clone())));
            assert_eq!(count.load(SeqCst), 1, "way {number}");
        }
    });
}

#[test]
fn it_spares_the_destructor_of_a_task_local() {
    gopark::task_local!(static KEPT: std::cell::Cell<Option<Flushes>> = Default::default());
    explore(0..50, || {
        let count = Arc::new(AtomicUsize::new(0));
        let value = Flushes(count.clone());
        let task = spawn(|| (KEPT.set(Some(value)), hang()));
        task.abort();
        abort_and_join(task);
        assert_eq!(count.load(SeqCst), 1);
    });
}
