//! Loom models of the races in the tree.

use crate::{Context, Error};
use gopark_runtime::layer::model;
use loom::thread;

#[test]
fn a_child_made_during_a_cancel_is_cancelled() {
    model(|| {
        let (root, cancel) = Context::background().with_cancel();
        let (parent, _) = root.with_cancel();
        let maker = thread::spawn(move || parent.with_cancel().0);
        cancel.cancel();
        assert_eq!(maker.join().unwrap().err(), Some(Error::Canceled));
    });
}

#[test]
fn each_of_two_racing_cancels_has_reached_the_leaf_when_it_returns() {
    model(|| {
        let (root, cancel_root) = Context::background().with_cancel();
        let (middle, cancel_middle) = root.with_cancel();
        let (leaf, _) = middle.with_cancel();
        drop(middle);
        let same_leaf = leaf.clone();
        let other = thread::spawn(move || {
            cancel_middle.cancel();
            assert!(same_leaf.done().is_closed());
        });
        cancel_root.cancel();
        assert!(leaf.done().is_closed());
        other.join().unwrap();
    });
}

#[test]
fn a_cancel_from_above_does_not_miss_a_node_that_is_ending_by_itself() {
    model(|| {
        let (root, cancel_root) = Context::background().with_cancel();
        let (leaf, cancel_leaf) = root.with_cancel();
        let (below, _) = leaf.with_cancel();
        let canceller = thread::spawn(move || cancel_leaf.cancel());
        let dropper = thread::spawn(move || drop(below));
        cancel_root.cancel();
        assert!(leaf.done().is_closed());
        canceller.join().unwrap();
        dropper.join().unwrap();
    });
}

#[test]
fn err_and_done_agree() {
    model(|| {
        let (ctx, cancel) = Context::background().with_cancel();
        let canceller = thread::spawn(move || cancel.cancel());
        let (closed_before, err, closed_after) =
            (ctx.done().is_closed(), ctx.err(), ctx.done().is_closed());
        assert!(closed_before <= err.is_some() && err.is_some() <= closed_after);
        canceller.join().unwrap();
    });
}
