//! Many requests arrive at once, and each waits a little.

use std::time::{Duration, Instant};

use gopark::sync::WaitGroup;
use gopark::timer;
use gopark_benches::figures::median;

use crate::in_process::record;
use crate::workloads::{Size, TOTAL};

/// How long each task sleeps.
pub const NAP: Duration = Duration::from_millis(10);
/// The pause before a burst that recurs.
pub const QUIET: Duration = Duration::from_secs(3);

/// `repeats` bursts of `tasks` tasks, one straight after the other.
pub fn sleepers(Size { tasks, repeats }: Size) -> u64 {
    for _ in 0..repeats {
        burst(tasks);
    }
    TOTAL.take()
}

/// A first burst, which does not count, and then `repeats` more, each after a pause. It records
/// their median.
pub fn recurring(Size { tasks, repeats }: Size, pause: Duration) -> u64 {
    burst(tasks);
    TOTAL.take();
    let mut seconds = Vec::new();
    for _ in 0..repeats {
        timer::sleep(pause);
        let start = Instant::now();
        burst(tasks);
        seconds.push(start.elapsed().as_secs_f64());
    }
    record(Duration::from_secs_f64(median(seconds)));
    TOTAL.take()
}

fn burst(tasks: u64) {
    let group = WaitGroup::new();
    for _ in 0..tasks {
        group.spawn(|| {
            let start = Instant::now();
            timer::sleep(NAP);
            TOTAL.add(u64::from(start.elapsed() >= NAP));
        });
    }
    group.wait();
}
