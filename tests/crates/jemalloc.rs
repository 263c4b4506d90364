//! Lanes with jemalloc, which keeps a cache in each thread's storage.

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

mod footprint;
#[path = "../../runtime/tests/support/mod.rs"]
mod support;
#[path = "../../runtime/tests/lanes/thread_locals.rs"]
mod thread_locals;

use gopark_testing::{passes_isolated, until};
use std::hint::black_box;
use std::time::Duration;
use support::{Crowd, status};

/// For `footprint`: about twice what docs/other-crates.md gives.
const MOST_MEGABYTES: u64 = 400;

#[test]
fn what_a_burst_has_freed_goes_back_when_its_lanes_are_idle() {
    // As many arenas as jemalloc makes on a machine with 64 cores.
    passes_isolated(&[("GOPARK_PROCS", "64"), ("_RJEM_MALLOC_CONF", "narenas:256")], || {
        let resident = || status("/proc/self", "VmRSS") >> 10;
        let before = gopark::run(resident);
        let crowd = Crowd::with(3000, || drop(black_box(vec![1u8; 1 << 20])), || {});
        let burst = resident() - before;
        assert!(burst > 200, "{burst} MiB");
        crowd.release();
        // jemalloc empties an arena as its last thread ends. The workers keep a quarter of them in use.
        let is_back = || resident() < before + burst / 2;
        until(|| (std::thread::sleep(Duration::from_millis(50)), is_back()).1);
    });
}
