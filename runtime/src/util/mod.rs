//! Tools that know nothing of tasks.

pub(crate) mod clock;
pub(crate) mod config;
pub(crate) mod heap;
pub(crate) mod lock;
pub(crate) mod random;
pub(crate) mod runtime_ref;
pub(crate) mod shim;
pub(crate) mod thread_parker;
pub(crate) mod threads;
