//! Tests of sleeps, timers and tickers. Those that need exact times run on the virtual clock.

mod after_func;
mod many_receivers;
mod sleep;
mod ticker;
mod timer;

use std::time::Duration;

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

/// Runs `test` in simulations with several seeds.
fn simulated(test: impl Fn() + Send + Sync) {
    gopark_testing::explore(0..8, test);
}
