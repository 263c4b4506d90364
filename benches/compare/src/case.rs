//! What can be measured: a job, on a runtime, with a number of processors.

use std::fmt;

use gopark_benches::child::Failure;
use gopark_benches::figures::number;

use crate::blocking::Call;
use crate::workloads::{Size, Workload};

pub const MIB: f64 = (1 << 20) as f64;
/// Linux allows 32,768 process ids by default, and other programs need some of them.
const MAX_THREADS: u64 = 10_000;

/// A column of a table: a runtime, or another way to use gopark.
#[derive(Clone, Copy, PartialEq)]
pub enum Runtime {
    Gopark,
    Go,
    Tokio,
    May,
    Threads,
    /// gopark with `share_lanes(false)`.
    Unshared,
    /// gopark, with each blocking call inside `blocking`.
    Marked,
    /// gopark's `http` example.
    Example,
}

impl Runtime {
    pub const PLAIN: [Self; 5] = [Self::Gopark, Self::Go, Self::Tokio, Self::May, Self::Threads];

    /// The name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Gopark => "gopark",
            Self::Go => "go",
            Self::Tokio => "tokio",
            Self::May => "may",
            Self::Threads => "threads",
            Self::Unshared => "unshared",
            Self::Marked => "blocking",
            Self::Example => "example",
        }
    }

    /// The name in tables and in the chart.
    pub fn title(self) -> &'static str {
        match self {
            Self::Go => "Go",
            Self::Unshared => "lanes not shared",
            Self::Marked => "in `blocking`",
            Self::Example => "`http` example",
            _ => self.name(),
        }
    }

    /// The one of [`Self::PLAIN`] that runs the tasks.
    pub fn plain(self) -> Self {
        if Self::PLAIN.contains(&self) { self } else { Self::Gopark }
    }
}

/// The code that a job runs.
#[derive(Clone, Copy)]
pub enum Program {
    /// A reference workload, which is written for every runtime.
    Workload(Workload),
    /// `parked`, timed from the launch of the process until its tasks are parked.
    Start,
    /// A function for gopark that returns a checksum, called in a task.
    InTask(fn(Size) -> u64),
    /// The same, called by the main thread before gopark has started.
    InMain(fn(Size) -> u64),
    Blocking(Call),
    /// `wrk` with `tasks` connections, for `repeats` seconds.
    Http,
}

/// A row of a table.
#[derive(Clone, Copy)]
pub struct Job {
    pub name: &'static str,
    pub program: Program,
    pub size: Size,
    /// A unit that starts with "ms" is for a whole run, and any other is for one operation.
    pub unit: &'static str,
    /// The operations in one run and its right checksum. A reference workload knows its own.
    pub operations: fn(Size) -> u64,
    pub checksum: fn(Size) -> u64,
    /// Whether it takes so long that it runs in the first round only.
    pub once: bool,
}

impl PartialEq for Job {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

/// What a child reports of one run, in Rust and in Go.
pub struct Totals {
    pub checksum: u64,
    /// Bytes for `parked`, and nanoseconds for the others.
    pub reading: u64,
    pub peak_bytes: u64,
}

/// The outcome of one run.
#[derive(Clone, Copy)]
pub struct Sample {
    /// In the job's unit.
    pub figure: f64,
    /// The most resident memory that the process has had.
    pub peak_mib: f64,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Case {
    pub runtime: Runtime,
    pub job: Job,
    pub procs: u64,
}

impl Case {
    /// Threads do less where the job's size would take minutes or pass the kernel's limits.
    pub fn new(runtime: Runtime, mut job: Job, procs: u64) -> Self {
        use Workload::{Parked, PingPong, Queue, Skynet, Sleep, Spawn, Yield};
        if let (Runtime::Threads, Program::Workload(workload)) = (runtime, job.program) {
            match workload {
                Spawn | Yield | PingPong | Queue => job.size.repeats /= 50,
                Sleep => job.size.tasks /= 50,
                Parked if job.size.tasks > MAX_THREADS => job.size.tasks /= 50,
                Skynet => job.size.tasks = 1_000,
                _ => {}
            }
        }
        Self { runtime, job, procs }
    }

    /// Why the runtime does not do this job, in words that fit a table's cell.
    pub fn unsupported(self) -> Option<&'static str> {
        use Runtime::{May, Threads, Tokio, Unshared};
        use Workload::{Mpmc, Queue, Select};
        let is_many = self.job.size.tasks > MAX_THREADS;
        match (self.runtime, self.job.program) {
            (Tokio, Program::Workload(Queue)) => Some("no Cond"),
            (May, Program::Workload(Mpmc | Select)) => Some("no bounded channel"),
            (Threads | Unshared, Program::Start) if is_many => Some("too many"),
            _ => None,
        }
    }

    /// Checks a run's result, and works out its figures.
    pub fn sample(self, totals: Totals) -> Result<Sample, Failure> {
        let Job { size, unit, .. } = self.job;
        let (operations, expected) = match self.job.program {
            Program::Workload(workload) => (workload.operations(size), workload.expected(size)),
            Program::Start => (1, size.tasks),
            _ => ((self.job.operations)(size), (self.job.checksum)(size)),
        };
        if totals.checksum != expected {
            let message = format!("the result was {} instead of {expected}", totals.checksum);
            return Err(Failure::Failed(message));
        }
        let divisor = if unit.starts_with("ms") { 1e6 } else { operations as f64 };
        let peak_mib = totals.peak_bytes as f64 / MIB;
        Ok(Sample { figure: totals.reading as f64 / divisor, peak_mib })
    }

    /// A sample's figures with their units.
    pub fn describe(self, Sample { figure, peak_mib }: Sample) -> String {
        format!("{} {}, {} MiB at the peak", number(figure), self.job.unit, number(peak_mib))
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Size { tasks, repeats } = self.job.size;
        write!(f, "{} on {} ", self.job.name, self.runtime.name())?;
        write!(f, "(tasks {tasks}, repeats {repeats}, procs {})", self.procs)
    }
}
