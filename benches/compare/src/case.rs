//! What can be measured: a job, on a runtime, with a number of processors.

use std::fmt;

use gopark_benches::child::Failure;
use gopark_benches::figures::number;

use crate::blocking::Call;
use crate::patterns::{FLOOD_MICROS, fibonacci};
use crate::work;
use crate::workloads::{Size, Workload};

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

/// The code that a job runs. [`crate::in_process`] leads to each, where its size is explained.
#[derive(Clone, Copy, PartialEq)]
pub enum Program {
    Workload(Workload),
    Cold,
    Bursts,
    Warm,
    Crawl,
    Cache,
    Proxy,
    FanOut,
    Idle,
    Alloc,
    Fib,
    Tree,
    Flood,
    Sleepers,
    SleepersFromMain,
    RwLock,
    Barrier,
    Tail,
    /// From the launch of the process until `tasks` tasks are parked.
    Start,
    Blocking(Call),
    /// `wrk` with `tasks` connections, for `repeats` seconds.
    Http,
}

/// A row of a table.
#[derive(Clone, Copy, PartialEq)]
pub struct Job {
    pub name: &'static str,
    pub program: Program,
    pub size: Size,
    pub unit: &'static str,
}

impl Job {
    /// The right checksum, which is the same in every runtime.
    fn expected(self) -> u64 {
        let Size { tasks, repeats } = self.size;
        match self.program {
            Program::Workload(workload) => workload.expected(self.size),
            Program::Fib | Program::Tree => fibonacci(tasks),
            Program::Flood => work::expected(tasks, FLOOD_MICROS),
            Program::Start | Program::Crawl => tasks,
            Program::Bursts | Program::Warm => tasks * (repeats + 1),
            _ => tasks * repeats,
        }
    }

    /// What a run's reading is divided by, to give the figure in the job's unit.
    fn divisor(self) -> u64 {
        let Size { tasks, repeats } = self.size;
        match self.program {
            Program::Workload(workload) => workload.operations(self.size),
            Program::Fib => fibonacci(tasks + 1) - 1,
            Program::Tree => 2 * (fibonacci(tasks + 1) - 1),
            Program::Flood => tasks,
            Program::RwLock | Program::Barrier => tasks * repeats,
            // The others are in milliseconds.
            _ => 1_000_000,
        }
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
    /// The peak of resident memory in MiB, or for `http` the server's CPU ns per request.
    pub aside: f64,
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
        match (self.runtime, self.job.program) {
            (Tokio, Program::Workload(Workload::Queue)) => Some("no Cond"),
            (May, Program::Workload(Workload::Mpmc | Workload::Select)) => {
                Some("no bounded channel")
            }
            (Tokio, Program::RwLock | Program::Barrier) => Some("not written"),
            (Threads | Unshared, Program::Start) if self.job.size.tasks > MAX_THREADS => {
                Some("too many")
            }
            _ => None,
        }
    }

    /// Checks a run's result, and works out its figures.
    pub fn sample(self, totals: Totals) -> Result<Sample, Failure> {
        let expected = self.job.expected();
        if totals.checksum != expected {
            let message = format!("the result was {} instead of {expected}", totals.checksum);
            return Err(Failure::Failed(message));
        }
        let figure = totals.reading as f64 / self.job.divisor() as f64;
        Ok(Sample { figure, aside: totals.peak_bytes as f64 / f64::from(1 << 20) })
    }

    /// A sample's figures with their units.
    pub fn describe(self, sample: Sample) -> String {
        let is_http = self.job.program == Program::Http;
        let aside = if is_http { "CPU ns per request" } else { "MiB at the peak" };
        format!("{} {}, {} {aside}", number(sample.figure), self.job.unit, number(sample.aside))
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Size { tasks, repeats } = self.job.size;
        write!(f, "{} on {} ", self.job.name, self.runtime.name())?;
        write!(f, "(tasks {tasks}, repeats {repeats}, procs {})", self.procs)
    }
}
