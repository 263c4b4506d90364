//! gopark beside OS threads. Every time that criterion prints is the cost of one operation: a
//! task, a yield, a lock, a message, a round trip or a whole run of the queue. For `sleep` it is
//! the CPU time of one sleep.

mod workloads;

use std::time::{Duration, Instant};

use criterion::{Bencher, Criterion, SamplingMode};
use workloads::{Size, Workload, cpu_time, on_gopark, on_threads};

/// The size of one batch on gopark and on threads: long enough to hide its set-up, and short enough
/// for many samples. `parked` has none, because it measures memory.
fn batch_sizes(workload: Workload) -> Option<(Size, Size)> {
    let size = Size::new;
    Some(match workload {
        Workload::Spawn => (size(1_000, 20), size(1_000, 1)),
        Workload::Yield => (size(100, 2_000), size(100, 400)),
        Workload::PingPong => (size(2, 50_000), size(2, 1_000)),
        Workload::Mpmc => (size(4, 50_000), size(4, 50_000)),
        Workload::Select => (size(4, 25_000), size(4, 25_000)),
        Workload::Mutex => (size(64, 20_000), size(64, 20_000)),
        Workload::Queue => (size(10, 200), size(10, 10)),
        Workload::Sleep => (size(1_000, 20), size(200, 20)),
        Workload::Skynet => (size(100_000, 1), size(100, 1)),
        Workload::Echo => (size(64, 100), size(64, 100)),
        Workload::Parked => return None,
    })
}

/// Makes one of criterion's iterations one operation: runs enough whole batches to cover the
/// iterations asked for, and reports those iterations' share of the cost.
fn per_operation(bencher: &mut Bencher, workload: Workload, size: Size, batch: impl Fn() -> u64) {
    let per_batch = workload.operations(size);
    bencher.iter_custom(|iterations| {
        let batches = iterations.div_ceil(per_batch);
        let (wall_start, cpu_start) = (Instant::now(), cpu_time());
        for _ in 0..batches {
            assert_eq!(batch(), workload.expected(size), "the checksum of {}", workload.name());
        }
        let cost = match workload {
            Workload::Sleep => cpu_time() - cpu_start,
            _ => wall_start.elapsed(),
        };
        cost.mul_f64(iterations as f64 / (batches * per_batch) as f64)
    });
}

fn versus_threads(criterion: &mut Criterion) {
    for workload in Workload::ALL {
        let Some((for_gopark, for_threads)) = batch_sizes(workload) else {
            continue;
        };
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
