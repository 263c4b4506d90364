//! Deterministic simulation: a second scheduler, for a runtime of one worker.
//!
//! The primitives are the real ones, and offer a switch at each of their
//! [points](crate::points). A seed chooses the next task ([`strategy`]), and the clock is
//! virtual. [`run`] takes one seed from its first task to its verdict, and [`driver`] takes a runtime
//! through its seeds. [`pace`] and [`holdings`] keep it from false verdicts. Its sockets are
//! `gopark-net`'s, and reach it as a [`Network`](crate::hook::Network).

mod driver;
mod failure;
mod history;
mod holdings;
mod pace;
mod run;
mod strategy;

pub(crate) use driver::{Plan, Simulation};
pub use failure::{Failure, FailureKind};
