//! The behaviour of `gopark::sync`, through its public interface.

#![cfg(not(gopark_loom))]

mod cond;
mod mutex;
mod once;
mod rwlock;
mod semaphore;
mod wait_group;
mod waits;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

const MICROSECOND: Duration = Duration::from_micros(1);
const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

/// Runs `test` in many simulated schedules. A sleep there ends only when all other tasks are
/// blocked, so sleeps put events in an exact order.
fn simulate(test: impl Fn() + Send + Sync) {
    gopark_testing::explore(0..50, test);
}

/// The message with which `f` panics.
fn panic_of<T>(f: impl FnOnce() -> T) -> String {
    let payload = catch_unwind(AssertUnwindSafe(f)).err().expect("a panic");
    gopark_testing::panic_text(&*payload).to_owned()
}

/// Runs `work(0..count)` at once, the even ones as tasks and the odd ones as threads.
fn on_tasks_and_threads(count: usize, work: impl Fn(usize) + Sync) {
    let _watchdog = gopark_testing::watchdog();
    let runtimes = [gopark_testing::runtime(1), gopark_testing::runtime(2)];
    let work = &work;
    std::thread::scope(|threads| {
        for (runtime, first) in runtimes.iter().zip([0, 2]) {
            threads.spawn(move || runtime.run(|| on_tasks((first..count).step_by(4), work)));
        }
        for id in (1..count).step_by(2) {
            threads.spawn(move || work(id));
        }
    });
}

/// Runs `work` for each of `ids` at once, as tasks.
fn on_tasks(ids: impl Iterator<Item = usize>, work: impl Fn(usize) + Sync) {
    let work = &work;
    gopark::scope(|s| {
        for id in ids {
            s.spawn(move || work(id));
        }
    });
}
