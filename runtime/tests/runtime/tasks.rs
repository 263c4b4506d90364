//! Spawning, joining, scopes, panics and task-locals.

use gopark::task::{self, Builder};
use gopark::{Runtime, chan, run, scope, spawn, stats, task_local, yield_now};
use gopark_testing::{Drops, Tracked, everywhere, on_each_runtime, on_procs, panic_text};
use gopark_testing::{passes_isolated, until, watchdog};
use std::cell::{Cell, RefCell};
use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

struct PanicsOnDrop;

impl Drop for PanicsOnDrop {
    fn drop(&mut self) {
        panic!("in a destructor");
    }
}

#[test]
fn join_gives_the_result_once_the_task_has_finished() {
    everywhere(|| {
        let (tx, rx) = chan::bounded(0);
        let task = spawn(move || rx.recv());
        assert!(!task.is_finished());
        tx.send(5).unwrap();
        until(|| task.is_finished());
        assert_eq!(task.join().unwrap(), Ok(5));
    });
}

#[test]
fn closures_and_results_are_dropped_once_whether_joined_or_detached() {
    on_each_runtime(|| {
        let drops = Drops::default();
        for id in 0..1000 {
            let (captured, returned) = (drops.track(id), drops.track(id));
            let task = spawn(move || (drop(captured), returned).1);
            match id % 3 {
                0 => assert_eq!(task.join().unwrap().id, id),
                1 => until(|| task.is_finished()),
                _ => {}
            }
        }
        until(|| drops.alive() == 0 && stats().live == 1);
        assert_eq!(stats().spawned, 1001);
    });
}

#[test]
fn ids_differ_and_names_are_not_inherited_by_the_next_task() {
    on_each_runtime(|| {
        let mut ids = HashSet::new();
        for round in 0..2000 {
            let name = (round % 2 == 0).then(|| format!("name\0{round}"));
            let builder = name.clone().map_or(Builder::new(), |name| Builder::new().name(name));
            let task = builder.spawn(task::current).unwrap().join().unwrap().unwrap();
            assert_eq!(task.name(), name.as_deref());
            assert!(ids.insert(task.id()));
        }
    });
}

#[test]
fn a_panic_ends_only_its_task_and_the_message_names_it() {
    let line = line!() + 2;
    let finished = passes_isolated(&[], || {
        let task = Builder::new().name("frail\n").spawn(|| panic!("broken {}", 1)).unwrap();
        assert_eq!(panic_text(&*task.join().unwrap_err()), "broken 1");
        assert_eq!(run(|| 2), 2);
    });
    let expected = format!("\"frail\\n\", spawned at {}:{line}:", file!());
    assert!(finished.stderr.contains(&expected), "{}", finished.stderr);
}

#[test]
fn a_panic_in_run_resumes_in_the_caller() {
    everywhere(|| {
        assert_eq!(panic_text(&*catch_unwind(|| run(|| panic!("up"))).unwrap_err()), "up")
    });
}

#[test]
fn destructors_that_panic_with_nobody_to_tell_harm_nothing() {
    task_local!(static BOMB: PanicsOnDrop = PanicsOnDrop);
    on_procs(1, || {
        drop(spawn(|| PanicsOnDrop));
        drop(spawn(|| std::panic::panic_any(PanicsOnDrop)));
        assert_eq!(spawn(|| BOMB.with(|_| 3)).join().unwrap(), 3);
        until(|| stats().live == 1);
    });
}

#[test]
fn a_scope_waits_for_nested_forgotten_and_detached_tasks() {
    everywhere(|| {
        let (count, drops) = (AtomicUsize::new(0), Drops::default());
        let work = || {
            (0..20).for_each(|_| yield_now());
            count.fetch_add(1, SeqCst);
        };
        scope(|s| {
            s.spawn(|| drop(s.spawn(work)));
            std::mem::forget(s.spawn(work));
            s.spawn(|| (work(), drops.track(0)));
        });
        assert_eq!((count.into_inner(), drops.alive()), (3, 0));
    });
}

#[test]
fn a_scope_that_panics_still_waits() {
    everywhere(|| {
        let mut done = false;
        let failure = catch_unwind(AssertUnwindSafe(|| {
            scope(|s| {
                s.spawn(|| done = (0..50).map(|_| yield_now()).count() == 50);
                panic!("the owner");
            })
        }));
        assert_eq!((panic_text(&*failure.unwrap_err()), done), ("the owner", true));
    });
}

#[test]
fn a_scope_panics_only_for_a_task_that_nobody_joined() {
    everywhere(|| {
        assert!(scope(|s| s.spawn(|| panic!("joined")).join().is_err()));
        let failure = catch_unwind(|| scope(|s| drop(s.spawn(|| panic!("unjoined")))));
        assert_eq!(panic_text(&*failure.unwrap_err()), "a scoped task panicked");
    });
}

#[test]
fn task_locals_are_private_even_on_one_lane() {
    task_local! {
        static NUMBER: Cell<usize> = const { Cell::new(0) };
        static KEPT: RefCell<Option<Tracked>> = RefCell::new(None);
    }
    let (_watchdog, drops) = (watchdog(), Drops::default());
    let task = |id| {
        assert_eq!(NUMBER.replace(id), 0);
        KEPT.set(Some(drops.track(id)));
        KEPT.with_borrow_mut(|_| yield_now());
        assert_eq!((NUMBER.get(), KEPT.with_borrow(|kept| kept.as_ref().unwrap().id)), (id, id));
    };
    Runtime::builder().lanes(1).build().unwrap().run(|| {
        scope(|s| (1..100).for_each(|id| drop(s.spawn(move || task(id)))));
        assert_eq!(drops.alive(), 0);
    });
}

#[test]
fn a_task_locals_destructor_may_park_and_finds_itself_gone() {
    struct Witness(chan::Sender<bool>);
    impl Drop for Witness {
        fn drop(&mut self) {
            self.0.send(WITNESS.try_with(|_| ()).is_err()).unwrap();
        }
    }
    task_local!(static WITNESS: RefCell<Option<Witness>> = RefCell::new(None));
    on_each_runtime(|| {
        let (tx, rx) = chan::bounded(0);
        spawn(|| WITNESS.set(Some(Witness(tx))));
        assert_eq!(rx.recv(), Ok(true));
    });
}

#[test]
fn a_task_builds_uses_and_drops_another_runtime() {
    on_each_runtime(|| {
        let inner = gopark_testing::runtime(3);
        let parked = inner.spawn(|| chan::never::<()>().recv());
        assert_eq!(inner.run(|| spawn(|| stats().procs).join().unwrap()), 3);
        drop(inner);
        assert!(parked.join().is_err());
    });
}

#[test]
fn task_locals_that_an_unwanted_result_makes_are_destroyed_in_order() {
    static FOUND: AtomicUsize = AtomicUsize::new(0);
    struct Unwanted;
    impl Drop for Unwanted {
        fn drop(&mut self) {
            OLDER.with(|_| NEWER.with(|_| ()));
        }
    }
    struct Looks(fn() -> bool);
    impl Drop for Looks {
        fn drop(&mut self) {
            FOUND.fetch_add(if self.0() { 10 } else { 1 }, SeqCst);
        }
    }
    task_local! {
        static OLDER: Looks = Looks(|| NEWER.try_with(|_| ()).is_ok());
        static NEWER: Looks = Looks(|| OLDER.try_with(|_| ()).is_ok());
    }
    on_procs(1, || {
        let (tx, rx) = chan::bounded::<()>(0);
        drop((spawn(move || (rx.recv(), Unwanted)), tx));
        until(|| FOUND.load(SeqCst) == 11);
    });
}
