//! Popular crates, used in tasks as they are on threads.

#[path = "../footprint.rs"]
mod footprint;
mod logging;
mod pools;
mod scoped_state;
mod stacks;
#[path = "../../../runtime/tests/support/mod.rs"]
mod support;

/// For `footprint`: about twice what docs/other-crates.md gives.
const MOST_MEGABYTES: u64 = 160;
