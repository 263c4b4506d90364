//! Making the runtime visible: counters, dumps, reports, traces and simulation. The scheduler calls
//! into this in a few places, and depends on none of it.

pub(crate) mod deadlock;
pub(crate) mod dump;
pub(crate) mod overflow;
pub(crate) mod panics;
pub(crate) mod registry;
pub(crate) mod sigquit;
pub(crate) mod sim;
pub(crate) mod stats;
pub(crate) mod stuck;
pub(crate) mod trace;
