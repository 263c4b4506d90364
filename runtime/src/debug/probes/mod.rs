//! What the core notes as it runs, chiefly so that a report or a trace can tell of it.

pub(crate) mod blocked;
pub(crate) mod counters;
pub(crate) mod holders;
pub(crate) mod runtimes;
pub(crate) mod trace;
