//! Channels and select, through the public interface.

#![cfg(not(gopark_loom))]

mod allocation;
mod channel;
mod close;
mod crossbeam;
mod dynamic;
mod large;
mod load;
mod model;
mod runtimes;
mod select;
mod simulation;
mod syntax;
mod timed;

use std::time::Duration;

const BRIEFLY: Duration = Duration::from_millis(2);
const HOUR: Duration = Duration::from_secs(3600);

/// Spawns `wait`, and returns once it is parked as the `nth` of the caller's runtime, from 1.
#[track_caller]
fn parked<T: Send + 'static>(
    nth: usize,
    wait: impl FnOnce() -> T + Send + 'static,
) -> gopark::JoinHandle<T> {
    let task = gopark::spawn(wait);
    gopark_testing::until_parked(nth);
    task
}
