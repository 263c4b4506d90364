//! Cancellation trees: a [`Context`] tells work when to stop, and carries values down to it.

#![forbid(unsafe_code)]

mod after_func;
mod alarm;
mod cancel;
mod context;
mod error;
mod tree;
mod values;
mod watch;

pub use after_func::AfterFunc;
pub use cancel::{Cancel, DropGuard};
pub use context::Context;
pub use error::{Cause, Error};

#[cfg(all(test, gopark_loom))]
mod models;
