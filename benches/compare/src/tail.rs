//! How late the unluckiest sleepers wake, beside a task that computes for long stretches.

use std::hint::black_box;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use gopark::timer;

use crate::in_process::record;
use crate::patterns::on_tasks;
use crate::work::work;
use crate::workloads::Size;

const PERIOD: Duration = Duration::from_millis(100);
const STRETCH: Duration = Duration::from_millis(200);
/// How long the computing task sleeps between two stretches.
const PAUSE: Duration = Duration::from_millis(1);

/// `tasks` tasks sleep `repeats` times each. It records the 99.9th percentile of their lateness. The
/// checksum is the sleeps that were not short.
pub fn run(Size { tasks, repeats }: Size) -> u64 {
    let all = Mutex::new(Vec::new());
    on_tasks(tasks + 1, |task| {
        if task == tasks {
            return compute_for(PERIOD * (repeats as u32 + 1));
        }
        // They start at even steps, so that some timer falls due at every stage of a stretch.
        timer::sleep(PERIOD * task as u32 / tasks as u32);
        let mut lateness = Vec::with_capacity(repeats as usize);
        for _ in 0..repeats {
            let start = Instant::now();
            timer::sleep(PERIOD);
            lateness.extend(start.elapsed().checked_sub(PERIOD));
        }
        all.lock().unwrap().extend(lateness);
    });
    let mut all = all.into_inner().unwrap();
    all.sort();
    record(all[(all.len() * 999).div_ceil(1000) - 1]);
    all.len() as u64
}

fn compute_for(time: Duration) {
    for _ in 0..time.as_millis().div_ceil(STRETCH.as_millis()) {
        timer::sleep(PAUSE);
        let start = Instant::now();
        while start.elapsed() < STRETCH {
            black_box(work(black_box(1), 20));
        }
    }
}
