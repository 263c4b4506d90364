//! A queue on a mutex and a condition variable, after Bryan Mills's GopherCon 2018 talk "Rethinking
//! Classical Concurrency Patterns". Ten tasks each wait for a batch of a different size.

use gopark::sync::{Cond, Mutex, WaitGroup};
use std::sync::Arc;

#[derive(Default)]
pub(crate) struct Queue {
    items: Mutex<Vec<usize>>,
    item_added: Cond,
}

impl Queue {
    pub(crate) fn put(&self, item: usize) {
        let mut items = self.items.lock();
        items.push(item);
        self.item_added.signal();
    }

    pub(crate) fn get_many(&self, n: usize) -> Vec<usize> {
        let mut items = self.items.lock();
        while items.len() < n {
            self.item_added.wait(&mut items);
        }
        items.drain(..n).collect()
    }
}

fn main() {
    gopark::run(|| {
        let queue = Arc::new(Queue::default());
        let group = WaitGroup::new();

        for n in (1..=10).rev() {
            let queue = queue.clone();
            group.spawn(move || {
                let items = queue.get_many(n);
                println!("{n}: {items:?}");
            });
        }

        // A signal wakes the oldest waiter, who may need more items than there are. It then waits
        // again, at the back of the line, so the next signal reaches another. With too few signals a
        // task that could go on is left asleep: the `sim_queue` example finds such a schedule.
        for item in 0..100 {
            queue.put(item);
        }

        group.wait();
    });
}
