use crate::{HOUR, MS, assert_ended, assert_live, simulated};
use gopark::context::{Context, Error};
use gopark::timer::{now, sleep};
use gopark::{chan, spawn, stats};
use gopark_testing::{everywhere, on_procs, skip, until_parked, watchdog};
use std::time::Duration;

#[test]
fn a_deadline_ends_the_subtree_and_never_early() {
    everywhere(|| {
        let deadline = now() + 2 * MS;
        let (ctx, cancel) = Context::background().with_deadline(deadline);
        let (child, _) = ctx.with_value(1).with_cancel();
        child.done().recv().unwrap_err();
        assert!(now() >= deadline);
        cancel.cancel_with("too late");
        for ctx in [ctx, child] {
            assert_eq!(ctx.deadline(), Some(deadline));
            assert_ended(&ctx, Error::DeadlineExceeded);
            assert_eq!(ctx.cause().unwrap().to_string(), "context deadline exceeded");
        }
    });
}

#[test]
fn a_deadline_that_has_passed_ends_the_context_at_once() {
    everywhere(|| {
        let root = Context::background();
        assert_ended(&root.with_deadline(now()).0, Error::DeadlineExceeded);
        assert_ended(&root.with_timeout(Duration::ZERO).0, Error::DeadlineExceeded);
    });
}

#[test]
fn the_longest_timeouts_set_no_timer() {
    on_procs(1, || {
        let (endless, _) = Context::background().with_timeout(Duration::MAX);
        let (distant, _) = endless.with_timeout(HOUR * 24 * 365 * 1000);
        assert!(endless.deadline().is_none() && distant.deadline().is_some());
        assert_live(&distant);
        assert_eq!(stats().timers, 0);
    });
}

#[test]
fn the_earlier_of_two_deadlines_counts() {
    simulated(|| {
        let start = now();
        let (parent, _) = Context::background().with_timeout(12 * HOUR);
        let (longer, _) = parent.with_timeout(24 * HOUR);
        let (shorter, _) = parent.with_timeout(HOUR);
        drop(parent);
        for (ctx, hours) in [(&shorter, 1), (&longer, 12)] {
            assert_live(ctx);
            ctx.done().recv().unwrap_err();
            assert_eq!(now(), start + hours * HOUR);
            assert_eq!(ctx.deadline(), Some(now()));
        }
    });
}

#[test]
fn a_cancel_before_the_deadline_stands() {
    simulated(|| {
        let (ctx, cancel) = Context::background().with_timeout(HOUR);
        cancel.cancel();
        sleep(2 * HOUR);
        assert_ended(&ctx, Error::Canceled);
    });
}

#[test]
fn a_timer_lasts_only_while_its_end_could_be_noticed() {
    on_procs(1, || {
        let (root, cancel_root) = Context::background().with_cancel();
        let (_held, cancel) = root.with_timeout(HOUR);
        assert_eq!(stats().timers, 1);
        cancel.cancel();
        assert_eq!(stats().timers, 0);

        let (ctx, _kept_cancel) = root.with_timeout(HOUR);
        let (child, _) = ctx.with_timeout(2 * HOUR);
        drop(ctx);
        assert_eq!(stats().timers, 1);
        drop(child);
        assert_eq!(stats().timers, 0);

        let _held = root.with_timeout(HOUR);
        cancel_root.cancel();
        let _born_ended = root.with_timeout(HOUR);
        assert_eq!(stats().timers, 0);
    });
}

#[test]
fn a_clone_of_done_closes_at_the_deadline_of_a_dropped_context() {
    simulated(|| {
        let start = now();
        let done = Context::background().with_timeout(HOUR).0.done().clone();
        done.recv().unwrap_err();
        assert_eq!(now(), start + HOUR);
    });
}

#[test]
fn a_deadline_outlives_its_runtime() {
    let (near, far) = on_procs(2, || {
        (Context::background().with_timeout(200 * MS).0, Context::background().with_timeout(HOUR).0)
    });
    let (_watchdog, shut_down) = (watchdog(), now());
    near.done().recv().unwrap_err();
    assert!(now() >= near.deadline().unwrap());
    assert_ended(&near, Error::DeadlineExceeded);
    assert_live(&far);
    if shut_down >= near.deadline().unwrap() {
        skip("the deadline passed before its runtime had shut down");
    }
}

#[test]
fn a_deadline_set_during_shutdown_is_kept() {
    struct SetsDeadline(chan::Sender<Context>);
    impl Drop for SetsDeadline {
        fn drop(&mut self) {
            self.0.send(Context::background().with_timeout(20 * MS).0).unwrap();
        }
    }
    let (tx, rx) = chan::unbounded();
    on_procs(1, || {
        spawn(move || {
            let _sets = SetsDeadline(tx);
            sleep(HOUR);
        });
        until_parked(1);
    });
    let (_watchdog, ctx) = (watchdog(), rx.recv().unwrap());
    ctx.done().recv().unwrap_err();
    assert_ended(&ctx, Error::DeadlineExceeded);
}

#[test]
fn a_virtual_deadline_does_not_outlive_its_simulation() {
    let _watchdog = watchdog();
    let ctx = gopark::sim::run(0, || Context::background().with_timeout(MS).0).unwrap();
    assert!(ctx.done().recv_timeout(20 * MS).unwrap_err().is_timeout());
}
