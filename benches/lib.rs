//! What `versus-threads`, the criterion benches and the comparison in `compare/` share.

pub mod args;
pub mod child;
pub mod figures;
pub mod gauges;
pub mod workloads;
