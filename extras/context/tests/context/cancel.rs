use crate::{HOUR, assert_ended, assert_live, simulated};
use gopark::context::{Context, Error};
use gopark::{chan, scope, select, spawn};
use gopark_testing::{Outcomes, everywhere, on_each_runtime, on_procs, until_parked};
use std::io;
use std::time::Duration;

fn cause(ctx: &Context) -> String {
    ctx.cause().unwrap().to_string()
}

#[test]
fn the_roots_never_end() {
    for ctx in [Context::background(), Context::todo(), Context::default()] {
        ctx.done().close();
        assert_live(&ctx);
        assert_eq!(ctx.deadline(), None);
        assert_eq!(format!("{ctx:?}"), "Context { deadline: None, err: None, .. }");
    }
}

#[test]
fn a_cancel_goes_down_the_tree_and_neither_up_nor_sideways() {
    everywhere(|| {
        let (root, _) = Context::background().with_cancel();
        let (sibling, _) = root.with_cancel();
        let (ctx, cancel) = root.with_cancel();
        let valued = ctx.with_value(1);
        let (timed, _) = valued.with_timeout(HOUR);
        let (leaf, _) = timed.with_cancel();
        let detached = leaf.without_cancel();
        let below = [ctx.clone(), ctx, valued, timed, leaf];
        below.iter().for_each(assert_live);
        cancel.cancel();
        below.iter().for_each(|ctx| assert_ended(ctx, Error::Canceled));
        assert_eq!(detached.deadline(), None);
        [root, sibling, detached].iter().for_each(assert_live);
    });
}

#[test]
fn a_cancel_wakes_every_waiter() {
    on_each_runtime(|| {
        let (ctx, cancel) = Context::background().with_cancel();
        let never = chan::never::<()>();
        scope(|s| {
            for _ in 0..5 {
                s.spawn(|| ctx.done().recv().unwrap_err());
                s.spawn(|| {
                    let (child, _) = ctx.with_cancel();
                    select! {
                        recv(child.done()) -> _ => assert_ended(&child, Error::Canceled),
                        recv(never) -> _ => unreachable!(),
                    }
                });
            }
            until_parked(10);
            std::thread::spawn(move || cancel.cancel());
        });
    });
}

#[test]
fn only_a_cancel_or_a_guard_cancels() {
    let (ctx, cancel) = Context::background().with_cancel();
    drop(cancel.clone());
    drop(cancel.clone().drop_guard().disarm());
    assert!(!ctx.done().close());
    assert_live(&ctx);
    drop(cancel.drop_guard());
    assert_ended(&ctx, Error::Canceled);
}

#[test]
fn a_guard_cancels_when_its_runtime_shuts_down() {
    let (ctx, cancel) = Context::background().with_cancel();
    on_procs(1, || {
        spawn(move || {
            let _guard = cancel.drop_guard();
            gopark::timer::sleep(HOUR);
        });
        until_parked(1);
        assert_live(&ctx);
    });
    assert_ended(&ctx, Error::Canceled);
}

#[test]
fn the_child_of_an_ended_context_is_born_ended() {
    let (parent, cancel) = Context::background().with_cancel();
    cancel.cancel_with("too late");
    for (child, _) in
        [parent.with_cancel(), parent.with_timeout(HOUR), parent.with_timeout(Duration::ZERO)]
    {
        assert_ended(&child, Error::Canceled);
        assert_eq!(cause(&child), "too late");
    }
}

#[test]
fn the_first_cause_to_reach_a_context_stays() {
    let (parent, cancel_parent) = Context::background().with_cancel();
    let (early, cancel_early) = parent.with_cancel();
    let (late, cancel_late) = parent.with_cancel();
    let (plain, cancel_plain) = parent.with_cancel();
    cancel_early.cancel_with("early");
    cancel_plain.cancel();
    cancel_parent.cancel_with(io::Error::other("parent"));
    cancel_parent.cancel_with("again");
    cancel_late.cancel_with("late");
    assert_eq!([&parent, &early, &late].map(cause), ["parent", "early", "parent"]);
    assert!(late.cause().unwrap().is::<io::Error>());
    assert_eq!(plain.cause().unwrap().downcast_ref(), Some(&Error::Canceled));
    assert!(late.without_cancel().cause().is_none());
}

#[test]
fn errors_become_io_errors() {
    assert_eq!(io::Error::from(Error::DeadlineExceeded).kind(), io::ErrorKind::TimedOut);
    assert_eq!(io::Error::from(Error::Canceled).to_string(), "context canceled");
}

#[test]
fn a_cancel_passes_through_contexts_that_were_dropped() {
    let (root, cancel) = Context::background().with_cancel();
    let leaf = root.with_cancel().0.with_timeout(HOUR).0.with_cancel().0;
    drop(root);
    assert_live(&leaf);
    cancel.cancel();
    assert_ended(&leaf, Error::Canceled);
}

#[test]
fn a_clone_of_done_outlives_its_context() {
    let (root, cancel) = Context::background().with_cancel();
    let clones: Vec<_> = (0..200).map(|_| root.with_cancel().0.done().clone()).collect();
    let endless = Context::background().with_cancel().0.done().clone();
    assert!(!clones.iter().any(|done| done.is_closed()));
    cancel.cancel();
    assert!(clones.iter().all(|done| done.is_closed()));
    assert!(!endless.is_closed());
}

/// Runs `race` often on real processors, and then in simulations.
fn repeatedly(race: impl Fn() + Send + Sync) {
    on_each_runtime(|| (0..200).for_each(|_| race()));
    simulated(race);
}

#[test]
fn a_child_made_while_its_parent_is_being_cancelled_is_cancelled() {
    let too_late = Outcomes::of("a child was born ended");
    repeatedly(|| {
        let (parent, cancel) = Context::background().with_cancel();
        let canceller = spawn(move || cancel.cancel());
        let child = |_| {
            let (child, _) = parent.with_cancel();
            too_late.note(child.err().is_some());
            child
        };
        let children: Vec<_> = (0..20).map(child).collect();
        canceller.join().unwrap();
        children.iter().for_each(|child| assert_ended(child, Error::Canceled));
    });
    too_late.assert_both();
}

#[test]
fn each_of_several_racing_cancels_has_reached_the_leaf_when_it_returns() {
    repeatedly(|| {
        let (mut leaf, mut cancels) = (Context::background(), Vec::new());
        for _ in 0..20 {
            let (child, cancel) = leaf.with_cancel();
            leaf = child;
            cancels.push(cancel);
        }
        scope(|s| {
            for cancel in [0, 0, 5, 10].map(|depth| &cancels[depth]) {
                s.spawn(|| {
                    cancel.cancel();
                    assert_ended(&leaf, Error::Canceled);
                });
            }
        });
    });
}

#[test]
fn err_and_done_never_disagree() {
    let ended = Outcomes::of("a look found the context ended");
    repeatedly(|| {
        let (ctx, cancel) = Context::background().with_cancel();
        spawn(move || cancel.cancel());
        gopark_testing::until_that("the cancel to close `done`", || {
            let (before, err, after) = (ctx.done().is_closed(), ctx.err(), ctx.done().is_closed());
            assert!(before <= err.is_some() && err.is_some() <= after);
            ended.note(after)
        });
    });
    ended.assert_both();
}

#[test]
fn a_waiter_may_cancel_the_parent_that_is_cancelling_it() {
    repeatedly(|| {
        let (parent, cancel) = Context::background().with_cancel();
        let ((child, cancel_child), again) = (parent.with_cancel(), cancel.clone());
        let waiter = spawn(move || {
            child.done().recv().unwrap_err();
            cancel_child.cancel();
            again.cancel();
        });
        cancel.cancel();
        waiter.join().unwrap();
    });
}

#[test]
fn a_busy_parent_ends_the_children_of_every_processor() {
    gopark_testing::on_each_runtime(|| {
        let (parent, cancel) = Context::background().with_cancel();
        let derive = || {
            (0..200).map(|_| (gopark::yield_now(), parent.with_cancel().0).1).collect::<Vec<_>>()
        };
        let children =
            gopark::scope(|s| [(); 8].map(|()| s.spawn(derive)).map(|task| task.join().unwrap()));
        children.iter().flatten().for_each(assert_live);
        cancel.cancel_with("why");
        assert!(children.iter().flatten().all(|child| child.cause().unwrap().to_string() == "why"));
        assert_ended(&parent.with_cancel().0, Error::Canceled);
    });
}
