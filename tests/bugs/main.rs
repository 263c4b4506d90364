//! Concurrency bugs of the kinds that people write, for `sim::check` to find. Each program takes a flag
//! that corrects it, and must then pass.

mod channels;
mod locks;
mod network;
mod polling;
mod search;
mod statics;
mod waiting;

use gopark::sim::{self, FailureKind};
use gopark_testing::watchdog;

const SEEDS: std::ops::Range<u64> = 0..1000;

/// Gives the report of the bug, which must be of this `kind`, be the same when it is replayed, and show
/// the program's own lines.
#[track_caller]
fn finds(kind: FailureKind, program: fn(fixed: bool)) -> String {
    let _watchdog = watchdog();
    sim::check(SEEDS, || program(true)).unwrap();
    let check = |seeds| sim::check(seeds, || program(false)).expect_err("the bug was not found");
    let failure = check(SEEDS);
    let (seed, report) = (failure.seed(), failure.to_string());
    assert_eq!(failure.kind(), kind, "{report}");
    assert!(report.contains(&format!("sim::check({seed}..{}, ..)", seed + 1)), "{report}");
    assert_eq!(check(seed..seed + 1).to_string(), report);
    let places = report.split(" at ").skip(1).filter(|rest| rest.contains(".rs:"));
    // A read that one of std's adapters makes has its line there.
    let is_own = |place: &str| {
        place.starts_with("tests/bugs/") || place.lines().next().unwrap().contains("/src/io/")
    };
    let foreign: Vec<_> = places.filter(|place| !is_own(place)).collect();
    assert!(foreign.is_empty(), "{foreign:?} in {report}");
    report
}

#[track_caller]
fn says(report: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(report.contains(part), "no {part:?} in {report}"));
}
