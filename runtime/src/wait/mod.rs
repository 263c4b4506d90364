//! Waiting, for tasks and plain threads alike.
//!
//! A wait has four steps: *arm* a [`Parker`](parker::Parker), put a [`Waiter`] that points to it on
//! one or more lists, *park*, and take the waiters off their lists again. Whoever wants to end the
//! wait (a waker, a timer, another select arm, an abort, shutdown) must first *settle* the parker, with one
//! compare-and-swap. Exactly one succeeds, and that one alone wakes it, exactly once.
//!
//! [`WaitQueue`] wraps all that in a safe type. Only select, which waits on several queues at once,
//! takes the steps itself.

pub(crate) mod interrupt;
mod list;
mod note;
pub(crate) mod parker;
mod queue;
pub(crate) mod shield;

pub use interrupt::unwind;
pub use list::Waiter;
pub use parker::{Outcome, Reason, Wait, sleep};
pub use queue::{Claim, Claims, QueueGuard, Terms, WaitQueue};

#[cfg(all(test, gopark_loom))]
mod models;
