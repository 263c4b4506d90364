//! What many small handlers take with the allocator of the test program that includes this.

use crate::support::status;
use gopark::sync::WaitGroup;
use gopark::{Runtime, spawn};
use gopark_testing::{passes_isolated, watchdog};
use std::collections::HashMap;
use std::hint::black_box;

const HANDLERS: usize = 10_000;

/// Allocates as a small request might, in blocks of several sizes, and keeps them until `gate` opens.
fn handle(started: &WaitGroup, gate: &WaitGroup) {
    let header = |number: usize| (format!("header-{number}"), "v".repeat(10 * number));
    let headers: HashMap<String, String> = (0..8).map(header).collect();
    let body = vec![1u8; 1024];
    started.done();
    gate.wait();
    black_box((headers, body));
}

/// The megabytes by which the process grows while the handlers are parked.
fn megabytes(runtime: Runtime) -> u64 {
    let resident = || status("/proc/self", "VmRSS") * 1024 / 1_000_000;
    runtime.run(|| {
        let before = resident();
        let (started, gate) = (WaitGroup::new(), WaitGroup::new());
        started.add(HANDLERS);
        gate.add(1);
        for _ in 0..HANDLERS {
            let (started, gate) = (started.clone(), gate.clone());
            spawn(move || handle(&started, &gate));
        }
        started.wait();
        let grown = resident() - before;
        gate.done();
        grown
    })
}

/// Prints the figures of docs/other-crates.md, if it is given `--nocapture`.
#[test]
fn small_handlers_stay_within_the_allocators_footprint() {
    let measure = |lanes: &str| -> u64 {
        let finished = passes_isolated(&[("GOPARK_TEST_LANES", lanes)], || {
            let _watchdog = watchdog();
            let mut builder = Runtime::builder().procs(2);
            if let Ok(lanes) = std::env::var("GOPARK_TEST_LANES").unwrap().parse() {
                builder = builder.lanes(lanes);
            }
            eprintln!("{}", megabytes(builder.build().unwrap()));
        });
        finished.stderr.lines().last().unwrap().parse().unwrap()
    };
    let (by_default, with_few) = (measure("default"), measure("64"));
    println!("{HANDLERS} handlers: {by_default} MB by default, {with_few} MB with 64 lanes");
    assert!(by_default.max(with_few) < crate::MOST_MEGABYTES);
}
