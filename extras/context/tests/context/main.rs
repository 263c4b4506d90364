//! Tests of contexts. Those that need exact times run on the virtual clock.

mod after_func;
mod cancel;
mod deadline;
mod grace;
mod group;
mod memory;
mod run;
mod values;

use gopark::chan::TryRecvError;
use gopark::context::{Context, Error};
use std::time::Duration;

const MS: Duration = Duration::from_millis(1);
const HOUR: Duration = Duration::from_secs(3600);

/// Runs `test` in simulations with several seeds.
fn simulated(test: impl Fn() + Send + Sync) {
    gopark_testing::explore(0..32, test);
}

#[track_caller]
fn assert_live(ctx: &Context) {
    assert_eq!(ctx.done().try_recv(), Err(TryRecvError::Empty));
    assert_eq!(ctx.err(), None);
    assert!(ctx.cause().is_none());
}

#[track_caller]
fn assert_ended(ctx: &Context, error: Error) {
    assert_eq!(ctx.done().try_recv(), Err(TryRecvError::Disconnected));
    assert_eq!(ctx.err(), Some(error));
}
