//! Runs one case on a Rust runtime in this process. `go/main.go` does the same for Go.

use std::sync::OnceLock;
use std::time::{Duration, Instant, SystemTime};

use gopark_benches::{child, gauges};

use crate::case::{Case, Program, Runtime, Totals};
use crate::workloads::{Workload, on_gopark, on_threads};
use crate::{blocking, on_may, on_tokio};

/// Set by a program whose figure is not simply its wall time.
static READING: OnceLock<u64> = OnceLock::new();
/// Like the other runtimes, tokio lasts as long as the process: its shutdown is not timed.
static TOKIO: OnceLock<tokio::runtime::Runtime> = OnceLock::new();

/// Makes `time` the run's reading, in place of its wall time.
pub fn record(time: Duration) {
    READING.get_or_init(|| time.as_nanos() as u64);
}

/// Measures the case. The environment must already agree with it.
pub fn run(case: Case) -> Totals {
    let launch = child::launch_time().unwrap_or_else(SystemTime::now);
    child::exit_on_panic();
    // Go's runtime does the same. If it fails, a job that runs out of descriptors says so.
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    start_runtime(case);

    let start = Instant::now();
    let checksum = match case.job.program {
        Program::Start => run_workload(case, Workload::Parked, move || {
            record(launch.elapsed().unwrap_or_default());
        }),
        Program::Workload(Workload::Parked) => {
            let before = gauges::footprint();
            run_workload(case, Workload::Parked, move || {
                READING.get_or_init(|| gauges::footprint().saturating_sub(before));
            })
        }
        Program::Workload(workload) => {
            let before = workload.clock();
            let checksum = run_workload(case, workload, || ());
            record(workload.clock() - before);
            checksum
        }
        Program::Blocking(call) => blocking::run(call, case.runtime, case.job.size),
        Program::InTask(program) => gopark::run(|| program(case.job.size)),
        Program::InMain(program) => program(case.job.size),
        Program::Http => unreachable!("a server is measured from outside"),
    };
    record(start.elapsed());
    Totals { checksum, reading: *READING.wait(), peak_bytes: gauges::peak_memory() }
}

fn start_runtime(case: Case) {
    let procs = case.procs as usize;
    match case.runtime.plain() {
        Runtime::Gopark if matches!(case.job.program, Program::InMain(_)) => {}
        Runtime::Gopark => gopark::run(|| ()),
        Runtime::Tokio => _ = TOKIO.set(on_tokio::start(procs)),
        Runtime::May => on_may::start(procs),
        _ => {}
    }
}

fn run_workload(case: Case, workload: Workload, parked: impl FnOnce() + Send + 'static) -> u64 {
    let size = case.job.size;
    match case.runtime {
        Runtime::Tokio => on_tokio::run(TOKIO.wait(), workload, size, parked),
        Runtime::May => on_may::run(workload, size, parked),
        Runtime::Threads => on_threads::run(workload, size, parked),
        _ => on_gopark::run(workload, size, parked),
    }
}
