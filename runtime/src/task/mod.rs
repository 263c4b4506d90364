//! Tasks: their records and stacks, and the functions that start, scope and join them.

pub(crate) mod arena;
pub(crate) mod coroutine;
pub(crate) mod current;
pub(crate) mod future;
pub(crate) mod join;
pub(crate) mod local;
pub(crate) mod record;
pub(crate) mod scope;
pub(crate) mod spawn;
pub(crate) mod warmth;
