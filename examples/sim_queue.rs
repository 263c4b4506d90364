//! Finds a bug by simulation: the `queue` example, with exactly the 55 items that its tasks need,
//! put five at a time.
//!
//! `signal` wakes only the task that has waited longest. So this can happen:
//!
//! 1. Two tasks are left in line, which need 2 items and 3.
//! 2. The last five items are put, with the last signal. The first task wakes, and takes its 2.
//! 3. The second could go on, but nobody wakes it.
//!
//! `broadcast` wakes them all, and mends that.

use gopark::sim;
use gopark::sync::{Cond, Mutex};
use std::ops::Range;

const SEEDS: Range<u64> = 0..500;

fn queue(wake: fn(&Cond)) {
    let (items, items_added) = (&Mutex::new(Vec::new()), &Cond::new());
    gopark::scope(|s| {
        for n in (1..=10).rev() {
            s.spawn(move || {
                let mut items = items.lock();
                items_added.wait_while(&mut items, |items| items.len() < n);
                items.drain(..n);
            });
        }
        for first in (0..55).step_by(5) {
            items.lock().extend(first..first + 5);
            wake(items_added);
        }
    });
}

fn main() {
    let failure = sim::check(SEEDS, || queue(Cond::signal)).expect_err("signal strands a task");
    println!("With signal, seed {} fails:\n\n{failure}\n", failure.seed());

    sim::check(SEEDS, || queue(Cond::broadcast)).expect("broadcast strands nobody");
    println!("With broadcast, all {} seeds pass.", SEEDS.count());
}
