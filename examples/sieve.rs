//! The concurrent prime sieve: a chain of tasks, each of which drops the multiples of one prime.

use gopark::chan::{self, Receiver};
use gopark::spawn;

/// Starts a task that sends `numbers` for as long as somebody receives them.
fn feed(mut numbers: impl Iterator<Item = u32> + Send + 'static) -> Receiver<u32> {
    let (tx, rx) = chan::bounded(0);
    spawn(move || numbers.try_for_each(|n| tx.send(n)));
    rx
}

fn main() {
    gopark::run(|| {
        let mut candidates = feed(2..);
        for _ in 0..100 {
            let prime = candidates.recv().unwrap();
            println!("{prime}");
            candidates = feed(candidates.into_iter().filter(move |n| n % prime != 0));
        }
        // Dropping the last receiver fails the last task's send, and so on up the chain.
    });
}
