//! A fixed number of tasks take jobs from one channel and put results on another.

use gopark::{chan, spawn};

const WORKERS: usize = 4;

/// How many steps of the Collatz rule take `n` to 1.
fn steps(mut n: u64) -> u32 {
    let mut steps = 0;
    while n != 1 {
        n = if n % 2 == 0 { n / 2 } else { 3 * n + 1 };
        steps += 1;
    }
    steps
}

fn main() {
    let (jobs_tx, jobs) = chan::bounded(WORKERS);
    let (results_tx, results) = chan::bounded(WORKERS);

    for _ in 0..WORKERS {
        let (jobs, results_tx) = (jobs.clone(), results_tx.clone());
        spawn(move || {
            for n in jobs {
                results_tx.send((steps(n), n)).unwrap();
            }
        });
    }
    // A channel closes with its last sender: `jobs` after the last job, `results` after the last
    // worker.
    drop(results_tx);
    spawn(move || (1..=10_000).for_each(|n| jobs_tx.send(n).unwrap()));

    let results: Vec<_> = results.iter().collect();
    let (most, n) = results.iter().max().unwrap();
    println!("{} jobs done; {n} takes the most steps, {most}", results.len());
}
