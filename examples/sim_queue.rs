//! Finds a bug by simulation: the `queue` example, with exactly the 55 items that its tasks need,
//! put five at a time.
//!
//! `signal` wakes the task that has waited longest, which may need more items than there are, while
//! one that could go on sleeps. With a signal for each item, enough follow to reach that one too.
//! With a signal for each five, some schedules leave it asleep for ever.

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
    let failure = sim::explore(SEEDS, || queue(Cond::signal)).expect_err("signal strands a task");
    println!("With signal, seed {} fails:\n\n{failure}\n", failure.seed());

    sim::explore(SEEDS, || queue(Cond::broadcast)).expect("broadcast strands nobody");
    println!("With broadcast, all {} seeds pass.", SEEDS.count());
}
