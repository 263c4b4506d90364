//! The tables of a comparison: their rows, their columns and the size of each job.

use std::time::Duration;

use crate::blocking::Call;
use crate::case::Program::{InMain, InTask};
use crate::case::Runtime::{Example, Go, Gopark, Marked, May, Threads, Tokio, Unshared};
use crate::case::{Job, Program, Runtime};
use crate::patterns::{self, FLOOD_MICROS, fibonacci};
use crate::services::{bursts, handlers, sockets};
use crate::workloads::{Size, Workload};
use crate::{tail, work};

pub struct Section {
    /// The name on the command line.
    pub name: &'static str,
    pub heading: &'static str,
    pub columns: &'static [Runtime],
    /// Further columns: a title, and whose figure is divided by whose.
    pub ratios: &'static [(&'static str, Runtime, Runtime)],
    pub jobs: &'static [Job],
}

pub const ALL: [&Section; 6] = [&WORKLOADS, &SERVICES, &PATTERNS, &START, &BLOCKING, &HTTP];

const VERSUS_GO: (&str, Runtime, Runtime) = ("vs Go", Go, Gopark);

/// A job whose checksum counts its operations: one for each repeat of each task.
const fn job(name: &'static str, program: Program, size: (u64, u64), unit: &'static str) -> Job {
    let operations = |size: Size| size.tasks * size.repeats;
    let size = Size::new(size.0, size.1);
    Job { name, program, size, unit, operations, checksum: operations, once: false }
}

const fn reference(workload: Workload, size: (u64, u64), unit: &'static str) -> Job {
    job(workload.name(), Program::Workload(workload), size, unit)
}

pub const WORKLOADS: Section = Section {
    name: "workloads",
    heading: "Workloads",
    columns: &Runtime::PLAIN,
    ratios: &[VERSUS_GO],
    jobs: &[
        reference(Workload::Spawn, (1_000, 1_000), "ns per task"),
        reference(Workload::Yield, (100, 20_000), "ns per yield"),
        reference(Workload::PingPong, (2, 1_000_000), "ns per round trip"),
        reference(Workload::Mpmc, (4, 1_000_000), "ns per message"),
        reference(Workload::Select, (4, 500_000), "ns per message"),
        reference(Workload::Mutex, (64, 100_000), "ns per lock"),
        reference(Workload::Queue, (10, 10_000), "ns per run"),
        reference(Workload::Sleep, (10_000, 50), "CPU ns per sleep"),
        reference(Workload::Skynet, (1_000_000, 1), "ns per task"),
        reference(Workload::Echo, (64, 1_000), "ns per round trip"),
        reference(Workload::Parked, (200_000, 1), "bytes per task"),
    ],
};

const AFTER_QUIET: Program = InTask(|size| bursts::recurring(size, bursts::QUIET));
const AT_ONCE: Program = InTask(|size| bursts::recurring(size, Duration::ZERO));
pub const BURSTS: Job = Job { once: true, ..job("bursts", AFTER_QUIET, (500, 3), "ms") };
pub const WARM: Job = job("warm", AT_ONCE, (500, 15), "ms");

pub const SERVICES: Section = Section {
    name: "services",
    heading: "Services",
    columns: &[Gopark, Go],
    ratios: &[VERSUS_GO],
    jobs: &[
        job("cold", InMain(|size| gopark::run(|| bursts::sleepers(size))), (2_000, 1), "ms"),
        BURSTS,
        WARM,
        job("crawl", InTask(handlers::crawl), (60_000, 1), "ms"),
        job("cache", InTask(handlers::cache), (256, 20_000), "ms"),
        job("proxy", InTask(sockets::proxy), (32, 250), "ms"),
        job("fanout", InTask(handlers::fan_out), (100, 200), "ms"),
        job("idle", InTask(sockets::idle), (16, 2_000), "ms"),
        job("alloc", InTask(handlers::alloc), (50_000, 1), "ms"),
    ],
};

pub const PATTERNS: Section = Section {
    name: "patterns",
    heading: "Trees, floods, locks and timers",
    columns: &[Gopark, Go],
    ratios: &[VERSUS_GO],
    jobs: &[
        Job {
            operations: |size| fibonacci(size.tasks + 1) - 1,
            checksum: |size| fibonacci(size.tasks),
            ..job("fib", InTask(|size| patterns::fib(size.tasks)), (28, 1), "ns per task")
        },
        Job {
            operations: |size| 2 * (fibonacci(size.tasks + 1) - 1),
            checksum: |size| fibonacci(size.tasks),
            once: true,
            ..job("tree", InTask(|size| patterns::tree(size.tasks)), (32, 1), "ns per task")
        },
        Job {
            checksum: |size| work::expected(size.tasks * size.repeats, FLOOD_MICROS),
            once: true,
            ..job("flood", InTask(patterns::flood), (2_000_000, 1), "ns per task")
        },
        job("sleepers", InTask(bursts::sleepers), (100_000, 1), "ms"),
        job("sleepers-main", InMain(bursts::sleepers), (100_000, 1), "ms"),
        job("rwlock", InTask(patterns::rwlock), (64, 100_000), "ns per lock"),
        job("barrier", InTask(patterns::barrier), (1_000, 1_000), "ns per arrival"),
        job("tail", InTask(tail::run), (1_000, 10), "ms late"),
    ],
};

const START: Section = Section {
    name: "start",
    heading: "Start and memory",
    columns: &[Gopark, Unshared, Go, Tokio, May, Threads],
    ratios: &[("cost of not sharing", Unshared, Gopark)],
    jobs: &[
        job("start-100", Program::Start, (100, 1), "ms"),
        job("start-1k", Program::Start, (1_000, 1), "ms"),
        job("start-10k", Program::Start, (10_000, 1), "ms"),
        job("start-100k", Program::Start, (100_000, 1), "ms"),
        job("parked-10k", Program::Workload(Workload::Parked), (10_000, 1), "bytes per task"),
    ],
};

const BLOCKING: Section = Section {
    name: "blocking",
    heading: "Ordinary blocking calls",
    columns: &[Gopark, Marked, Threads],
    ratios: &[("gopark / threads", Gopark, Threads), ("`blocking` / threads", Marked, Threads)],
    jobs: &[
        job("std-sleep", Program::Blocking(Call::Sleep), (1_000, 1), "ms"),
        job("std-barrier", Program::Blocking(Call::Barrier), (1_000, 1), "ms"),
        job("std-socket", Program::Blocking(Call::Socket), (1_000, 5), "ms"),
    ],
};

const HTTP: Section = Section {
    name: "http",
    heading: "HTTP",
    columns: &[Gopark, Tokio, Example, Go],
    ratios: &[("gopark / tokio", Gopark, Tokio)],
    jobs: &[job("http", Program::Http, (64, 2), "requests per second")],
};

/// The jobs of all sections.
pub fn jobs() -> Vec<Job> {
    ALL.iter().flat_map(|section| section.jobs).copied().collect()
}
