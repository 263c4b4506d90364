//! `Context::group`.

use crate::*;
use gopark::context::Group;
use gopark::task::Aborted;
use gopark::{chan, spawn, timer, yield_now};
use gopark_testing::{Drops, everywhere, on_each_runtime, panic_text, until_parked};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

fn until_cancelled(ctx: &Context) -> Result<(), &'static str> {
    ctx.done().recv().map_err(|_| "cancelled")
}

#[test]
fn its_tasks_borrow_and_spawn_and_their_context_ends_with_it() {
    let test = || {
        let (parent, count, mut given) =
            (Context::background().with_value(7), AtomicUsize::new(0), None);
        let add = |ctx: &Context| {
            (count.fetch_add(*ctx.value::<i32>().unwrap() as usize, SeqCst), Ok(())).1
        };
        let result: Result<(), ()> = parent.group(|g| {
            given = Some(g.context().clone());
            (0..3).for_each(|_| g.spawn(|ctx| (g.spawn(add), add(ctx)).1));
        });
        assert_eq!((result, count.into_inner()), (Ok(()), 42));
        assert_ended(&given.unwrap(), Error::Canceled);
    };
    everywhere(test);
    simulated(test);
}

#[test]
fn the_first_error_cancels_the_others_and_is_the_result() {
    let test = || {
        let (drops, (parent, _)) = (Drops::default(), Context::background().with_cancel());
        let result = parent.group(|g| {
            (0..3).for_each(|id| {
                let held = drops.track(id);
                g.spawn(move |ctx| (held, until_cancelled(ctx)).1)
            });
            g.spawn(|_| Err("first"));
        });
        assert_eq!((result, drops.alive()), (Err("first"), 0));
        assert_live(&parent);
    };
    everywhere(test);
    simulated(test);
}

#[test]
fn a_panic_of_a_task_or_of_the_body_cancels_the_others_and_resumes() {
    for in_body in [false, true] {
        everywhere(|| {
            fn fail<T>() -> T {
                resume_unwind(Box::new("failed"))
            }
            let group = || {
                Context::background().group(|g| {
                    g.spawn(until_cancelled);
                    if in_body { fail() } else { g.spawn(move |_| fail()) }
                })
            };
            assert_eq!(panic_text(&*catch_unwind(AssertUnwindSafe(group)).unwrap_err()), "failed");
        });
    }
}

#[test]
fn the_limit_makes_spawn_wait_and_may_be_raised() {
    simulated(|| {
        let (running, most, start) = (AtomicUsize::new(0), AtomicUsize::new(0), timer::now());
        let work = |_: &Context| {
            most.fetch_max(running.fetch_add(1, SeqCst) + 1, SeqCst);
            timer::sleep(MS);
            running.fetch_sub(1, SeqCst);
            Ok::<_, ()>(())
        };
        let result = Context::background().group(|g| {
            g.set_limit(3);
            (0..12).for_each(|_| g.spawn(work));
            assert_eq!(timer::now() - start, 3 * MS);
        });
        assert_eq!((result, most.into_inner()), (Ok(()), 3));

        let result = Context::background().group(|g| {
            g.set_limit(1);
            g.spawn(|ctx| (yield_now(), g.set_limit(2), until_cancelled(ctx)).2);
            g.spawn(until_cancelled);
            assert!(!g.try_spawn(|_| unreachable!()));
            g.set_limit(3);
            assert!(g.try_spawn(|_| Err("enough")));
        });
        assert_eq!(result, Err("enough"));
    });
}

#[test]
#[should_panic = "at least 1"]
fn a_limit_of_zero_is_refused() {
    let _: Result<(), ()> = Context::background().group(|g| g.set_limit(0));
}

#[test]
fn an_abort_of_the_caller_reaches_the_tasks_and_a_spawn_that_waits() {
    on_each_runtime(|| {
        let hang = |_: &Context| chan::never::<()>().recv();
        let task = spawn(move || {
            Context::background().group(|g| (g.set_limit(2), (0..3).for_each(|_| g.spawn(hang))).1)
        });
        until_parked(3);
        task.abort();
        assert!(task.join().unwrap_err().is::<Aborted>());
    });
}

#[test]
fn a_panic_after_the_first_error_fails_a_simulation() {
    let group = || {
        let _ = Context::background().group(|g| {
            g.spawn(|_| Err("first"));
            g.spawn(|ctx| {
                until_cancelled(ctx).or_else(|_| resume_unwind(Box::new("on the way out")))
            });
        });
    };
    assert!(gopark::sim::check(0..1, group).unwrap_err().to_string().contains("on the way out"));
}

#[test]
fn a_task_that_passes_on_anothers_abort_is_no_success() {
    let group =
        || Context::background().group::<()>(|g| g.spawn(|_| resume_unwind(Box::new(Aborted))));
    everywhere(|| assert!(catch_unwind(group).unwrap_err().is::<Aborted>()));
}

/// A tree with three children to a node, and how many tasks are at work on it.
#[derive(Default)]
struct Walk {
    visited: AtomicUsize,
    at_work: AtomicUsize,
    most_at_work: AtomicUsize,
}

/// Calls its argument, as the work of a group's task.
type Route = fn(&(dyn Fn() + Sync));

impl Walk {
    fn visit<'s>(&'s self, g: &'s Group<'s, '_, ()>, depth: u32, route: Route) {
        g.spawn(move |_| {
            self.most_at_work.fetch_max(self.at_work.fetch_add(1, SeqCst) + 1, SeqCst);
            self.visited.fetch_add(1, SeqCst);
            timer::sleep(MS / 100);
            if depth > 0 {
                route(&|| (0..3).for_each(|_| self.visit(g, depth - 1, route)));
            }
            self.at_work.fetch_sub(1, SeqCst);
            Ok(())
        });
    }
}

#[test]
fn its_tasks_spawn_further_tasks_at_any_limit() {
    let routes: [Route; 3] = [
        |spawn| spawn(),
        |spawn| Context::background().run(|| gopark::run(spawn)).unwrap(),
        |spawn| gopark::blocking(spawn),
    ];
    for (route, limit) in routes.into_iter().flat_map(|route| [(route, 1), (route, 4)]) {
        let most_at_work = || {
            let walk = Walk::default();
            let result = Context::background().group(|g| {
                g.set_limit(limit);
                walk.visit(g, 4, route);
            });
            assert_eq!((result, walk.visited.into_inner()), (Ok(()), 121));
            walk.most_at_work.into_inner()
        };
        everywhere(|| assert!(most_at_work() <= limit));
        gopark_testing::explore(0..4, || assert_eq!(most_at_work(), limit));
    }
}

#[test]
fn the_limit_slows_the_bodys_own_scopes_too() {
    simulated(|| {
        let start = timer::now();
        let result = Context::background().group::<()>(|g| {
            g.set_limit(1);
            gopark::run(|| (0..5).for_each(|_| g.spawn(|_| (timer::sleep(MS), Ok(())).1)));
            assert_eq!(timer::now() - start, 4 * MS);
        });
        assert_eq!(result, Ok(()));
    });
}

#[test]
fn queued_tasks_start_when_the_limit_is_raised_and_are_dropped_by_an_abort() {
    let test = || {
        let (drops, started) = (Drops::default(), AtomicUsize::new(0));
        let (ctx, cancel) = Context::background().with_cancel();
        let work = |held| {
            let (started, cancel) = (&started, &cancel);
            move |_: &Context| {
                let _held = held;
                if started.fetch_add(1, SeqCst) == 1 {
                    cancel.cancel();
                }
                chan::never::<()>().recv()
            }
        };
        let group = || {
            Context::background().group(|g| {
                g.set_limit(1);
                g.spawn(|_| {
                    (0..500).for_each(|id| g.spawn(work(drops.track(id))));
                    g.set_limit(3);
                    chan::never::<()>().recv()
                });
            })
        };
        assert_eq!(ctx.run(group), Err(Error::Canceled));
        assert_eq!((started.load(SeqCst), drops.alive()), (2, 0));
    };
    everywhere(test);
    gopark_testing::explore(0..4, test);
}

#[test]
fn fail_cancels_the_tasks_and_only_the_first_error_counts() {
    let test = || {
        let result = Context::background().group(|g| {
            g.spawn(until_cancelled);
            g.fail("first");
            assert_ended(g.context(), Error::Canceled);
            g.fail("second");
        });
        assert_eq!(result, Err("first"));
    };
    everywhere(test);
    simulated(test);
}
