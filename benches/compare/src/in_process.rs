//! Runs one case on a Rust runtime in this process. `go/main.go` does the same for Go.

use std::sync::OnceLock;
use std::time::{Duration, Instant, SystemTime};

use gopark_benches::{child, gauges};

use crate::case::{Case, Program, Runtime, Totals};
use crate::patterns::{self, tail};
use crate::services::{bursts, handlers, sockets};
use crate::workloads::{Size, Workload, on_gopark, on_threads};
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
    allow_many_sockets();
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
        program if case.runtime == Runtime::Tokio => {
            patterns::on_tokio::run(TOKIO.wait(), program, case.job.size)
        }
        Program::SleepersFromMain => bursts::sleepers(case.job.size),
        program => gopark::run(|| run_in_task(program, case.job.size)),
    };
    record(if case.job.program == Program::Tail { tail::percentile() } else { start.elapsed() });
    Totals { checksum, reading: *READING.wait(), peak_bytes: gauges::peak_memory() }
}

fn start_runtime(case: Case) {
    let procs = case.procs as usize;
    match case.runtime.plain() {
        // The first tasks of a process pay for the runtime's start.
        Runtime::Gopark if case.job.program == Program::Cold => {}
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

fn run_in_task(program: Program, size: Size) -> u64 {
    match program {
        Program::Cold | Program::Sleepers => bursts::sleepers(size),
        Program::Bursts => bursts::recurring(size, bursts::QUIET),
        Program::Warm => bursts::recurring(size, Duration::ZERO),
        Program::Crawl => handlers::crawl(size.tasks),
        Program::Cache => handlers::cache(size),
        Program::FanOut => handlers::fan_out(size),
        Program::Alloc => handlers::alloc(size),
        Program::Proxy => sockets::proxy(size),
        Program::Idle => sockets::idle(size),
        _ => patterns::on_gopark::run(program, size),
    }
}

/// Raises the limit on open files as far as is allowed, as Go's runtime does.
fn allow_many_sockets() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is a valid `rlimit`, for the first call to write and the second to read.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}
