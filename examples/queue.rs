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

        // A signal may wake a task that cannot go on yet, but none is left asleep: signals go to the
        // oldest waiter, and more items are still to come than there are tasks ahead of it. The
        // `sim_queue` example shows how little it takes to break that.
        for item in 0..100 {
            queue.put(item);
        }

        group.wait();
    });
}
