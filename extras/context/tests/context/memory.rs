#![allow(unsafe_code)]

use crate::{HOUR, assert_ended};
use gopark::context::{Context, Error};
use gopark::{chan, select, task, timer};
use gopark_testing::{on_procs, passes_isolated};
use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

struct Counting;

static BYTES: AtomicUsize = AtomicUsize::new(0);

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        BYTES.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller's contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        BYTES.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller's contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Calls `abandon` over and over with one parent, in a process of its own.
fn assert_flat(abandon: impl Fn(&Context) + Sync) {
    const TIMES: usize = if cfg!(debug_assertions) { 30_000 } else { 1_000_000 };
    passes_isolated(&[], || {
        on_procs(1, || {
            let (parent, _cancel) = Context::background().with_cancel();
            (0..1000).for_each(|_| abandon(&parent));
            let before = BYTES.load(Relaxed);
            (0..TIMES).for_each(|_| abandon(&parent));
            let growth = BYTES.load(Relaxed).saturating_sub(before);
            assert!(growth < 100_000, "{growth} bytes more");
        });
    });
}

#[test]
fn abandoned_children_leave_memory_flat() {
    assert_flat(|parent| drop(parent.with_timeout(HOUR).0.with_value(1).with_cancel()));
}

#[test]
fn cancelled_children_and_stopped_calls_leave_memory_flat() {
    assert_flat(|parent| {
        parent.with_timeout(HOUR).1.cancel();
        parent.with_cancel().0.after_func(|| {}).stop();
    });
}

#[test]
fn abandoned_clones_of_done_leave_memory_flat() {
    assert_flat(|parent| {
        let done = parent.with_timeout(HOUR).0.done().clone();
        assert!(!done.is_closed());
    });
}

#[test]
fn abandoned_timeouts_leave_memory_flat() {
    assert_flat(|parent| {
        let (tx, rx) = chan::bounded(0);
        gopark::spawn(move || tx.send(()));
        select! {
            recv(rx) -> _ => {}
            recv(parent.done()) -> _ => unreachable!(),
            recv(timer::after(HOUR)) -> _ => unreachable!(),
        }
    });
}

/// Hands `test` the root's `Cancel` and the leaf of a chain of 100,000, on a small stack.
fn with_long_chain(test: fn(gopark::context::Cancel, Context)) {
    on_procs(1, || {
        let chain = move || {
            let (mut leaf, cancel) = Context::background().with_value("root").with_cancel();
            for n in 0..100_000 {
                leaf = leaf.with_cancel().0.with_value(n);
            }
            test(cancel, leaf);
        };
        task::Builder::new().stack_size(64 * 1024).spawn(chain).unwrap().join().unwrap();
    });
}

#[test]
fn a_long_chain_is_searched_and_cancelled_without_recursion() {
    with_long_chain(|cancel, leaf| {
        assert_eq!(leaf.value(), Some(&"root"));
        cancel.cancel();
        assert_ended(&leaf, Error::Canceled);
    });
}

#[test]
fn a_long_chain_is_dropped_from_its_leaf_without_recursion() {
    with_long_chain(|cancel, leaf| drop((leaf, cancel)));
}

#[test]
fn a_long_chain_is_dropped_from_its_root_without_recursion() {
    with_long_chain(|cancel, leaf| drop((cancel, leaf)));
}
