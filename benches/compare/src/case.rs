//! What can be measured: a job, on a runtime, at a size, with a number of processors.

use std::fmt;

use crate::workloads::{Size, Workload};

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
    /// From the launch of the process until `tasks` tasks are parked.
    ColdStart,
    /// The 99th percentile of `repeats` sleeps of 2 ms, while `tasks` tasks compute.
    Latency,
    /// `wrk` with `tasks` connections, for `repeats` seconds.
    Http,
}

impl Job {
    pub fn all() -> Vec<Self> {
        let workloads = Workload::ALL.into_iter().map(Self::Workload);
        workloads.chain([Self::ColdStart, Self::Latency, Self::Http]).collect()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Workload(workload) => workload.name(),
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
}

impl Case {
    /// The job at its reference size.
    pub fn new(runtime: Runtime, job: Job, procs: usize) -> Self {
        let size = match job {
            Job::Workload(workload) if runtime == Runtime::Threads => size_on_threads(workload),
            Job::Workload(workload) => reference_size(workload),
            Job::ColdStart => Size::new(100, 1),
            Job::Latency => Size::new(procs as u64, 200),
            Job::Http => Size::new(64, 2),
        };
        Self { runtime, job, size, procs }
    }

    /// Why the runtime does not do this job, in words that fit a table's cell.
    pub fn unsupported(self) -> Option<&'static str> {
        use Runtime::{May, Threads, Tokio};
        match (self.runtime, self.job) {
            (Tokio, Job::Workload(Workload::Queue)) => Some("no Cond"),
            (May, Job::Workload(Workload::Mpmc | Workload::Select)) => Some("no bounded channel"),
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
        write!(f, "{job} on {runtime} (tasks {tasks}, repeats {repeats}, procs {procs})")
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
