//! The public calls, which put the layers below together.

pub(crate) mod blocking;
pub(crate) mod builder;
pub(crate) mod future;
pub(crate) mod join;
pub(crate) mod runtime;
pub(crate) mod scheduled;
pub(crate) mod scope;
pub(crate) mod sim;
pub(crate) mod source;
pub(crate) mod spawn;
pub(crate) mod task_local;
