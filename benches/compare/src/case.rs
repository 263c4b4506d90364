//! What can be measured: a job, on a runtime, at a size, with a number of processors.

use std::fmt;

use crate::apps::App;
use crate::patterns::Pattern;
use crate::workloads::{Size, Workload};

/// Linux allows 32,768 process ids by default, and other programs need some of them.
const MAX_THREADS: u64 = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Runtime {
    Gopark,
    Go,
    Tokio,
    May,
    Threads,
}

impl Runtime {
    pub const ALL: [Self; 5] = [Self::Gopark, Self::Go, Self::Tokio, Self::May, Self::Threads];

    /// The name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Gopark => "gopark",
            Self::Go => "go",
            Self::Tokio => "tokio",
            Self::May => "may",
            Self::Threads => "threads",
        }
    }

    /// The name in tables and in the chart.
    pub fn title(self) -> &'static str {
        match self {
            Self::Go => "Go",
            _ => self.name(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Job {
    Workload(Workload),
    Pattern(Pattern),
    App(App),
    /// From the launch of the process until `tasks` tasks are parked.
    ColdStart,
    /// The 99th percentile of `repeats` sleeps of 2 ms, while `tasks` tasks compute.
    Latency,
    /// `wrk` with `tasks` connections, for `repeats` seconds.
    Http,
}

impl Job {
    pub fn all() -> Vec<Self> {
        [Self::rows(), vec![Self::ColdStart, Self::Latency, Self::Http]].concat()
    }

    /// The jobs that are rows of a table, and not sections of their own.
    pub fn rows() -> Vec<Self> {
        let workloads = Workload::ALL.into_iter().map(Self::Workload);
        workloads.chain(Pattern::ALL.map(Self::Pattern)).chain(App::ALL.map(Self::App)).collect()
    }

    /// The number of operations in one run, which its cost is divided by.
    pub fn operations(self, size: Size) -> u64 {
        match self {
            Self::Workload(workload) => workload.operations(size),
            Self::Pattern(pattern) => pattern.operations(size),
            Self::App(app) => app.operations(size),
            Self::ColdStart | Self::Latency | Self::Http => 1,
        }
    }

    /// The right checksum, if the job computes one.
    pub fn expected(self, size: Size) -> Option<u64> {
        match self {
            Self::Workload(workload) => Some(workload.expected(size)),
            Self::Pattern(pattern) => Some(pattern.expected(size)),
            Self::App(app) => Some(app.expected(size)),
            Self::ColdStart => Some(Workload::Parked.expected(size)),
            Self::Latency | Self::Http => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Workload(workload) => workload.name(),
            Self::Pattern(pattern) => pattern.name(),
            Self::App(app) => app.name(),
            Self::ColdStart => "cold",
            Self::Latency => "latency",
            Self::Http => "http",
        }
    }

    /// The unit of the job's figure.
    pub fn unit(self) -> &'static str {
        match self {
            Self::Workload(workload) => match workload {
                Workload::Spawn | Workload::Skynet => "ns per task",
                Workload::Yield => "ns per yield",
                Workload::PingPong | Workload::Echo => "ns per round trip",
                Workload::Mpmc | Workload::Select => "ns per message",
                Workload::Mutex => "ns per lock",
                Workload::Queue => "ns per run",
                Workload::Sleep => "CPU ns per sleep",
                Workload::Parked => "bytes per task",
            },
            Self::Pattern(pattern) => pattern.unit(),
            Self::App(_) => "ns per step",
            Self::ColdStart | Self::Latency => "ms",
            Self::Http => "requests per second",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Case {
    pub runtime: Runtime,
    pub job: Job,
    pub size: Size,
    pub procs: usize,
    /// False for gopark with `share_lanes(false)`.
    pub share_lanes: bool,
}

impl Case {
    /// The job at its reference size.
    pub fn new(runtime: Runtime, job: Job, procs: usize) -> Self {
        let size = match job {
            Job::Workload(workload) if runtime == Runtime::Threads => size_on_threads(workload),
            Job::Workload(workload) => reference_size(workload),
            Job::Pattern(pattern) if runtime == Runtime::Threads => pattern.size_on_threads(),
            Job::Pattern(pattern) => pattern.size(),
            Job::App(app) => app.size(),
            Job::ColdStart => Size::new(100, 1),
            Job::Latency => Size::new(procs as u64, 200),
            Job::Http => Size::new(64, 2),
        };
        Self { runtime, job, size, procs, share_lanes: true }
    }

    /// Why the runtime does not do this job, in words that fit a table's cell.
    pub fn unsupported(self) -> Option<&'static str> {
        use Runtime::{May, Threads, Tokio};
        match (self.runtime, self.job) {
            (Tokio, Job::Workload(Workload::Queue)) => Some("no Cond"),
            (May, Job::Workload(Workload::Mpmc | Workload::Select)) => Some("no bounded channel"),
            (Tokio | May | Threads, Job::Pattern(Pattern::Context)) => Some("no context"),
            (Threads, Job::Pattern(pattern)) if pattern.is_for_memory() => Some("too many"),
            (Threads, Job::ColdStart) if self.size.tasks > MAX_THREADS => Some("too many"),
            (Tokio | May | Threads, Job::App(_)) => Some("not written"),
            (Tokio | May, Job::Latency) => Some("no preemption"),
            (May | Threads, Job::Http) => Some("no server"),
            _ => None,
        }
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Size { tasks, repeats } = self.size;
        let (job, runtime, procs) = (self.job.name(), self.runtime.title(), self.procs);
        let lanes = if self.share_lanes { "" } else { ", lanes not shared" };
        write!(f, "{job} on {runtime} (tasks {tasks}, repeats {repeats}, procs {procs}{lanes})")
    }
}

fn reference_size(workload: Workload) -> Size {
    match workload {
        Workload::Spawn => Size::new(1_000, 1_000),
        Workload::Yield => Size::new(100, 20_000),
        Workload::PingPong => Size::new(2, 1_000_000),
        Workload::Mpmc => Size::new(4, 1_000_000),
        Workload::Select => Size::new(4, 500_000),
        Workload::Mutex => Size::new(64, 100_000),
        Workload::Queue => Size::new(10, 10_000),
        Workload::Sleep => Size::new(10_000, 50),
        Workload::Skynet => Size::new(1_000_000, 1),
        Workload::Echo => Size::new(64, 1_000),
        Workload::Parked => Size::new(200_000, 1),
    }
}

/// Threads do less where the reference size would take minutes or pass the kernel's limits.
fn size_on_threads(workload: Workload) -> Size {
    let Size { tasks, repeats } = reference_size(workload);
    match workload {
        Workload::Spawn | Workload::Yield | Workload::PingPong | Workload::Queue => {
            Size::new(tasks, repeats / 50)
        }
        Workload::Sleep | Workload::Parked => Size::new(tasks / 50, repeats),
        Workload::Skynet => Size::new(1_000, repeats),
        _ => Size::new(tasks, repeats),
    }
}
