//! Lanes with mimalloc, which keeps a heap in each thread's storage.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

mod footprint;
#[path = "../../runtime/tests/support/mod.rs"]
mod support;
#[path = "../../runtime/tests/lanes/thread_locals.rs"]
mod thread_locals;

/// For `footprint`: about twice what docs/other-crates.md gives.
const MOST_MEGABYTES: u64 = 1200;
