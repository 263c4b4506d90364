//! Runs one case on a Rust runtime in this process. `go/main.go` does the same for Go.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};
use std::{env, panic, process};

use crate::case::{Case, Job, Runtime};
use crate::patterns::{self, Pattern};
use crate::sample::{LAUNCH_TIME_VAR, Totals};
use crate::workloads::{Workload, cpu_time, on_gopark, on_threads};
use crate::{apps, latency, machine, on_may, on_tokio};

/// Measures the case. `GOPARK_PROCS` must already agree with it.
pub fn run(case: Case) -> Totals {
    exit_on_panic();
    match case.job {
        Job::Workload(workload) => run_workload(case, workload, machine::footprint, None),
        Job::Pattern(pattern) => run_pattern(case, pattern),
        Job::App(app) => {
            gopark::run(|| ());
            timed(|| (apps::on_gopark::run(app, case.size), 0))
        }
        Job::ColdStart => {
            let launch = env::var(LAUNCH_TIME_VAR).ok().and_then(|ns| ns.parse().ok());
            run_workload(case, Workload::Parked, unix_nanos, launch.or(Some(unix_nanos())))
        }
        Job::Latency => timed(|| {
            let percentile = match case.runtime {
                Runtime::Gopark => latency::on_gopark(case.size),
                _ => latency::on_threads(case.size),
            };
            (0, nanos(percentile))
        }),
        Job::Http => unreachable!("a server is measured from outside"),
    }
}

pub fn unix_nanos() -> u64 {
    nanos(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default())
}

/// The reading is how far `gauge` has risen above `baseline` once the tasks are parked. Without a
/// baseline, it counts from when the runtime has started.
fn run_workload(
    case: Case,
    workload: Workload,
    gauge: fn() -> u64,
    baseline: Option<u64>,
) -> Totals {
    let Case { runtime, size, procs, .. } = case;
    let peak = Arc::new(OnceLock::new());
    let while_parked = {
        let peak = peak.clone();
        move || peak.set(gauge()).unwrap()
    };
    let work: Box<dyn FnOnce() -> u64> = match runtime {
        Runtime::Gopark => {
            gopark::run(|| ());
            Box::new(move || on_gopark::run(workload, size, while_parked))
        }
        Runtime::Tokio => {
            // Like the other runtimes, it lasts as long as the process: its shutdown is not timed.
            let tokio = Box::leak(Box::new(on_tokio::start(procs)));
            Box::new(move || on_tokio::run(tokio, workload, size, while_parked))
        }
        Runtime::May => {
            on_may::start(procs);
            Box::new(move || on_may::run(workload, size, while_parked))
        }
        Runtime::Threads => Box::new(move || on_threads::run(workload, size, while_parked)),
        Runtime::Go => unreachable!("Go runs in a program of its own"),
    };
    let baseline = baseline.unwrap_or_else(gauge);
    timed(|| (work(), peak.get().map_or(0, |peak| peak.saturating_sub(baseline))))
}

/// The reading is the lateness that `tail` has recorded, and zero for the others.
fn run_pattern(Case { runtime, size, procs, .. }: Case, pattern: Pattern) -> Totals {
    let time = |work: &dyn Fn() -> u64| timed(|| (work(), nanos(patterns::tail::percentile())));
    match runtime {
        Runtime::Gopark => {
            gopark::run(|| ());
            time(&|| patterns::on_gopark::run(pattern, size))
        }
        Runtime::Tokio => {
            let tokio = on_tokio::start(procs);
            time(&|| patterns::on_tokio::run(&tokio, pattern, size))
        }
        Runtime::May => {
            on_may::start(procs);
            time(&|| patterns::on_may::run(pattern, size))
        }
        Runtime::Threads => time(&|| patterns::on_threads::run(pattern, size)),
        Runtime::Go => unreachable!("Go runs in a program of its own"),
    }
}

/// Times a closure that returns a checksum and a reading.
fn timed(work: impl FnOnce() -> (u64, u64)) -> Totals {
    let (wall_start, cpu_start) = (Instant::now(), cpu_time());
    let (checksum, reading) = work();
    Totals {
        wall_ns: nanos(wall_start.elapsed()),
        cpu_ns: nanos(cpu_time() - cpu_start),
        checksum,
        reading,
        peak_bytes: machine::peak_memory(),
    }
}

fn nanos(duration: Duration) -> u64 {
    duration.as_nanos() as u64
}

/// A panic ends only its own task, and those who wait for that task would hang.
fn exit_on_panic() {
    panic::set_hook(Box::new(|panic| {
        eprintln!("{panic}");
        process::exit(1);
    }));
}
