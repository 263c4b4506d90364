use crate::{HOUR, simulated};
use gopark::chan::{self, TryRecvError};
use gopark::context::Context;
use gopark::{spawn, stats, timer};
use gopark_testing::{Drops, Outcomes, everywhere, on_each_runtime, on_procs};
use std::time::Duration;

#[test]
fn it_runs_once_as_a_task_after_the_whole_tree_has_ended() {
    everywhere(|| {
        let (ctx, cancel) = Context::background().with_cancel();
        let ((leaf, _), (tx, rx)) = (ctx.with_cancel(), chan::bounded(0));
        let call = ctx.after_func(move || tx.send(leaf.err()).unwrap());
        assert_eq!(rx.try_recv(), Err(TryRecvError::Empty));
        // The rendezvous would hang a cancel that made the call itself.
        cancel.cancel();
        cancel.cancel();
        assert!(!call.stop());
        assert_eq!(rx.iter().collect::<Vec<_>>(), [ctx.err()]);
    });
}

#[test]
fn it_runs_at_once_on_a_context_that_has_ended() {
    everywhere(|| {
        let ((ctx, _), (tx, rx)) =
            (Context::background().with_timeout(Duration::ZERO), chan::bounded(0));
        assert!(!ctx.after_func(move || tx.send(()).unwrap()).stop());
        assert_eq!(rx.recv(), Ok(()));
    });
}

#[test]
fn it_runs_at_the_deadline_of_a_dropped_context() {
    simulated(|| {
        let (start, (tx, rx)) = (timer::now(), chan::bounded(0));
        Context::background()
            .with_timeout(HOUR)
            .0
            .after_func(move || tx.send(timer::now()).unwrap());
        assert_eq!(rx.recv(), Ok(start + HOUR));
    });
}

#[test]
fn it_runs_when_a_shutdown_ends_the_context() {
    let ((ctx, cancel), (tx, rx)) = (Context::background().with_cancel(), chan::bounded(0));
    ctx.after_func(move || tx.send(()).unwrap());
    on_procs(1, || {
        spawn(move || {
            let _guard = cancel.drop_guard();
            timer::sleep(HOUR);
        });
        gopark_testing::until_parked(1);
    });
    let _watchdog = gopark_testing::watchdog();
    assert_eq!(rx.recv(), Ok(()));
}

#[test]
fn stop_drops_the_closure_and_frees_the_context() {
    on_procs(1, || {
        let drops = Drops::default();
        for ctx in [Context::background(), Context::background().with_timeout(HOUR).0] {
            let held = (drops.track(0), ctx.clone());
            let call = ctx.after_func(move || drop(held));
            drop(ctx);
            assert_eq!(drops.alive(), 1);
            assert!(call.stop() && !call.stop());
            assert_eq!(drops.alive(), 0);
        }
        assert_eq!(stats().timers, 0);
    });
}

#[test]
fn the_closure_is_dropped_when_nothing_can_end_the_context() {
    let (tx, rx) = chan::unbounded();
    let (root, cancel) = Context::background().with_cancel();
    root.with_cancel().0.after_func(move || tx.send(()).unwrap());
    drop(root);
    assert_eq!(rx.try_recv(), Err(TryRecvError::Empty));
    drop(cancel);
    assert_eq!(rx.try_recv(), Err(TryRecvError::Disconnected));
}

#[test]
fn when_stop_races_a_cancel_the_result_says_what_happened() {
    let in_time = Outcomes::of("the stop came first");
    let race = || {
        let ((ctx, cancel), (tx, rx)) = (Context::background().with_cancel(), chan::bounded(1));
        let call = ctx.after_func(move || tx.send(()).unwrap());
        spawn(move || cancel.cancel());
        let stopped = spawn(move || call.stop()).join().unwrap();
        assert_eq!(rx.recv().is_err(), in_time.note(stopped));
    };
    on_each_runtime(|| (0..300).for_each(|_| race()));
    simulated(race);
    in_time.assert_both();
}

#[test]
fn a_seed_gives_one_order_of_calls() {
    let order = || {
        let ((root, cancel), (tx, rx)) = (Context::background().with_cancel(), chan::unbounded());
        for n in 0..30 {
            let tx = tx.clone();
            root.with_cancel().0.after_func(move || tx.send(n).unwrap());
        }
        cancel.cancel();
        rx.iter().take(30).collect::<Vec<_>>()
    };
    for seed in 0..4 {
        assert_eq!(gopark::sim::run(seed, order).unwrap(), gopark::sim::run(seed, order).unwrap());
    }
}
