//! Making the runtime visible: counters, dumps and reports.
//!
//! All of it reads the core from outside. The core calls only the [`probes`], and what a runtime installs
//! as it starts: the monitor's tick, the fault handler, and the view for the deadlock report.

mod backtrace;
pub(crate) mod deadlock;
pub(crate) mod dump;
mod locks;
pub(crate) mod overflow;
pub(crate) mod probes;
pub(crate) mod sigquit;
pub(crate) mod stats;
pub(crate) mod stuck;
mod text;
