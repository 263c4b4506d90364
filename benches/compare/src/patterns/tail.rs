//! How late the unluckiest sleepers wake, beside a task that computes for long stretches.
//!
//! The sleepers start at even steps through one period, so that some timer falls due at every stage
//! of a stretch. The checksum is the sleeps that were not short.

use std::hint::black_box;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::work::work;
use crate::workloads::{Size, TOTAL};

pub const PERIOD: Duration = Duration::from_millis(100);
const STRETCH: Duration = Duration::from_millis(200);
/// How long the computing task sleeps between two stretches.
pub const PAUSE: Duration = Duration::from_millis(1);

static LATENESS: Mutex<Vec<Duration>> = Mutex::new(Vec::new());

/// How long a sleeper waits before its first timed sleep.
pub fn offset(task: u64, size: Size) -> Duration {
    PERIOD * task as u32 / size.tasks as u32
}

/// The stretches that it takes to outlast the sleepers.
pub fn stretches(size: Size) -> u64 {
    ((size.repeats + 1) * PERIOD.as_millis() as u64).div_ceil(STRETCH.as_millis() as u64)
}

pub fn compute_a_stretch() {
    let start = Instant::now();
    while start.elapsed() < STRETCH {
        black_box(work(black_box(1), 20));
    }
}

/// Takes the lengths of one task's sleeps.
pub fn record(sleeps: Vec<Duration>) {
    let lateness: Vec<_> = sleeps.iter().filter_map(|slept| slept.checked_sub(PERIOD)).collect();
    TOTAL.add(lateness.len() as u64);
    LATENESS.lock().unwrap().extend(lateness);
}

/// The 99.9th percentile of all that was recorded.
pub fn percentile() -> Duration {
    let mut lateness = LATENESS.lock().unwrap();
    lateness.sort();
    let rank = (lateness.len() * 999).div_ceil(1000);
    lateness[..rank].last().copied().unwrap_or_default()
}
