//! Takes one figure in this process, which has done nothing else.

use std::time::{Duration, Instant, SystemTime};

use gopark_benches::figures::median;
use gopark_benches::workloads::{Size, on_gopark, on_threads};
use gopark_benches::{child, gauges};

use crate::rows::{Measure, Row, Side};

/// No batch begins after this long, so that a slow machine takes fewer samples and not more time.
const TIME_FOR_BATCHES: Duration = Duration::from_millis(400);
/// More would hardly move the median.
const MOST_BATCHES: usize = 25;

/// The row's figure, in the unit that its [`Measure`] names.
pub fn figure(row: Row, side: Side, size: Size) -> f64 {
    child::exit_on_panic();
    match row.measure {
        Measure::Warm(_) => warm_cost(row, side, size),
        Measure::Memory => {
            // What the runtime takes for itself is no task's.
            run_checked(row, side, Size::new(1, 1), || ());
            let before = gauges::footprint();
            let mut parked = 0;
            run_checked(row, side, size, || parked = gauges::footprint());
            parked.saturating_sub(before) as f64 / size.tasks as f64
        }
        Measure::ColdStart => {
            let launch = child::launch_time().unwrap_or_else(SystemTime::now);
            let mut took = Duration::ZERO;
            run_checked(row, side, size, || took = launch.elapsed().unwrap_or_default());
            took.as_nanos() as f64
        }
    }
}

/// The median cost of an operation over several batches, after one batch that is not timed.
fn warm_cost(row: Row, side: Side, size: Size) -> f64 {
    let workload = row.workload();
    run_checked(row, side, size, || ());
    let start = Instant::now();
    let mut costs = Vec::new();
    loop {
        let before = workload.clock();
        run_checked(row, side, size, || ());
        let cost = workload.clock() - before;
        costs.push(cost.as_nanos() as f64 / workload.operations(size) as f64);
        if costs.len() == MOST_BATCHES || start.elapsed() > TIME_FOR_BATCHES {
            return median(costs);
        }
    }
}

fn run_checked(row: Row, side: Side, size: Size, while_parked: impl FnOnce() + Send) {
    let workload = row.workload();
    let checksum = match side {
        Side::Gopark => on_gopark::run(workload, size, while_parked),
        Side::Threads => on_threads::run(workload, size, while_parked),
    };
    let expected = workload.expected(size);
    assert!(checksum == expected, "the result was {checksum} instead of {expected}");
}
