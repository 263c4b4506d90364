//! Deterministic simulation: a second scheduler, for a runtime of one worker. A seed chooses its next
//! task, and its clock is virtual. The primitives are the real ones, and offer a switch at each
//! [`sync_point`](crate::sched::points::sync_point).

mod driver;
mod failure;

pub(crate) use driver::Simulation;
pub use failure::{Failure, FailureKind};
