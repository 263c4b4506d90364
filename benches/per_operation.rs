//! gopark beside OS threads. Every time that criterion prints is the cost of one operation: a
//! task, a yield, a lock, a message, a round trip or a whole run of the queue. For `sleep` it is
//! the CPU time of one sleep.

use std::time::Duration;

use criterion::{Bencher, Criterion, SamplingMode};
use gopark_benches::workloads::{Size, Workload, on_gopark, on_threads};

/// Makes one of criterion's iterations one operation: runs enough whole batches to cover the
/// iterations asked for, and reports those iterations' share of the cost.
fn per_operation(bencher: &mut Bencher, workload: Workload, size: Size, batch: impl Fn() -> u64) {
    let per_batch = workload.operations(size);
    bencher.iter_custom(|iterations| {
        let batches = iterations.div_ceil(per_batch);
        let start = workload.clock();
        for _ in 0..batches {
            assert_eq!(batch(), workload.expected(size), "the checksum of {}", workload.name());
        }
        let cost = workload.clock() - start;
        cost.mul_f64(iterations as f64 / (batches * per_batch) as f64)
    });
}

fn versus_threads(criterion: &mut Criterion) {
    for workload in Workload::ALL {
        // Its figure is memory, which criterion does not measure.
        if workload == Workload::Parked {
            continue;
        }
        let (for_gopark, for_threads) = workload.batch_sizes();
        let mut group = criterion.benchmark_group(workload.name());
        group.sampling_mode(SamplingMode::Flat);
        group.bench_function("gopark", |bencher| {
            let batch = || on_gopark::run(workload, for_gopark, || ());
            per_operation(bencher, workload, for_gopark, batch);
        });
        group.bench_function("threads", |bencher| {
            let batch = || on_threads::run(workload, for_threads, || ());
            per_operation(bencher, workload, for_threads, batch);
        });
        group.finish();
    }
}

fn main() {
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(1_500))
        .measurement_time(Duration::from_secs(3))
        .configure_from_args();
    versus_threads(&mut criterion);
    criterion.final_summary();
}
