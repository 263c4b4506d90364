//! The tables of a comparison: their rows, their columns and the size of each job.

use crate::blocking::Call;
use crate::case::Runtime::{Example, Go, Gopark, Marked, May, Threads, Tokio, Unshared};
use crate::case::{Job, Program, Runtime};
use crate::workloads::{Size, Workload};

pub struct Section {
    /// The name on the command line.
    pub name: &'static str,
    pub heading: &'static str,
    pub columns: &'static [Runtime],
    /// Further columns: a title, and whose figure is divided by whose.
    pub ratios: &'static [(&'static str, Runtime, Runtime)],
    /// Whether a cell also gives [`Sample::aside`](crate::case::Sample::aside).
    pub with_aside: bool,
    pub jobs: &'static [Job],
}

pub const ALL: [&Section; 7] = [&WORKLOADS, &SERVICES, &TREES, &WAITS, &START, &BLOCKING, &HTTP];

const VERSUS_GO: (&str, Runtime, Runtime) = ("vs Go", Go, Gopark);

const fn job(name: &'static str, program: Program, size: (u64, u64), unit: &'static str) -> Job {
    Job { name, program, size: Size::new(size.0, size.1), unit }
}

const fn reference(workload: Workload, size: (u64, u64), unit: &'static str) -> Job {
    job(workload.name(), Program::Workload(workload), size, unit)
}

pub const WORKLOADS: Section = Section {
    name: "workloads",
    heading: "Workloads",
    columns: &Runtime::PLAIN,
    ratios: &[VERSUS_GO],
    with_aside: false,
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

pub const BURSTS: Job = job("bursts", Program::Bursts, (500, 3), "ms");
pub const WARM: Job = job("warm", Program::Warm, (500, 15), "ms");

pub const SERVICES: Section = Section {
    name: "services",
    heading: "Services",
    columns: &[Gopark, Go],
    ratios: &[VERSUS_GO],
    with_aside: false,
    jobs: &[
        job("cold", Program::Cold, (2_000, 1), "ms"),
        BURSTS,
        WARM,
        job("crawl", Program::Crawl, (60_000, 1), "ms"),
        job("cache", Program::Cache, (256, 20_000), "ms"),
        job("proxy", Program::Proxy, (32, 250), "ms"),
        job("fanout", Program::FanOut, (100, 200), "ms"),
        job("idle", Program::Idle, (16, 2_000), "ms"),
        job("alloc", Program::Alloc, (50_000, 1), "ms"),
    ],
};

const TREES: Section = Section {
    name: "trees",
    heading: "Trees and floods: time / peak MiB",
    columns: &[Gopark, Go, Tokio],
    ratios: &[VERSUS_GO],
    with_aside: true,
    jobs: &[
        job("fib", Program::Fib, (28, 1), "ns per task"),
        job("tree", Program::Tree, (32, 1), "ns per task"),
        job("flood", Program::Flood, (2_000_000, 1), "ns per task"),
        job("sleepers", Program::Sleepers, (100_000, 1), "ms"),
        job("sleepers-main", Program::SleepersFromMain, (100_000, 1), "ms"),
    ],
};

const WAITS: Section = Section {
    name: "waits",
    heading: "Locks and timers",
    columns: &[Gopark, Go, Tokio],
    ratios: &[VERSUS_GO],
    with_aside: false,
    jobs: &[
        job("rwlock", Program::RwLock, (64, 100_000), "ns per lock"),
        job("barrier", Program::Barrier, (1_000, 1_000), "ns per arrival"),
        job("tail", Program::Tail, (1_000, 10), "ms late"),
    ],
};

const START: Section = Section {
    name: "start",
    heading: "Start and memory",
    columns: &[Gopark, Unshared, Go, Tokio, May, Threads],
    ratios: &[("cost of not sharing", Unshared, Gopark)],
    with_aside: false,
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
    with_aside: false,
    jobs: &[
        job("std-sleep", Program::Blocking(Call::Sleep), (1_000, 1), "ms"),
        job("std-barrier", Program::Blocking(Call::Barrier), (1_000, 1), "ms"),
        job("std-socket", Program::Blocking(Call::Socket), (1_000, 5), "ms"),
    ],
};

const HTTP: Section = Section {
    name: "http",
    heading: "HTTP: rate / server's CPU ns per request",
    columns: &[Example, Go],
    ratios: &[],
    with_aside: true,
    jobs: &[job("http", Program::Http, (64, 2), "requests per second")],
};

/// The jobs of all sections.
pub fn jobs() -> Vec<Job> {
    ALL.iter().flat_map(|section| section.jobs).copied().collect()
}
