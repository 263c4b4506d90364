//! The outcome of one run, and the line in which a child process reports it.

use std::fmt;

use crate::case::{Case, Job};
use crate::patterns::Pattern;
use crate::workloads::Workload;

/// Holds the Unix time, in nanoseconds, at which the parent launched this process.
pub const LAUNCH_TIME_VAR: &str = "COMPARE_LAUNCH_TIME";

/// The totals of one run. Rust and Go children print them in the same form.
pub struct Totals {
    pub wall_ns: u64,
    pub cpu_ns: u64,
    pub checksum: u64,
    /// Bytes gained for `parked`, and nanoseconds for `cold`, `latency` and `tail`.
    pub reading: u64,
    /// The most resident memory that the process has had.
    pub peak_bytes: u64,
}

impl Totals {
    pub const PREFIX: &str = "totals ";

    /// Reads what follows [`Self::PREFIX`].
    pub fn parse(line: &str) -> Option<Self> {
        let mut fields = line.split(' ');
        let mut next = |name| fields.next()?.strip_prefix(name)?.parse().ok();
        Some(Self {
            wall_ns: next("wall_ns=")?,
            cpu_ns: next("cpu_ns=")?,
            checksum: next("checksum=")?,
            reading: next("reading=")?,
            peak_bytes: next("peak_bytes=")?,
        })
    }

    /// Checks the result and divides the totals by the operations.
    pub fn into_sample(self, case: Case) -> Result<Sample, Failure> {
        if let Some(expected) = case.job.expected(case.size).filter(|&sum| sum != self.checksum) {
            let detail =
                format!("{} gave {} instead of {expected}", case.job.name(), self.checksum);
            return Err(Failure::new("wrong result", detail));
        }
        let operations = case.job.operations(case.size) as f64;
        let (wall_ns, cpu_ns) = (self.wall_ns as f64 / operations, self.cpu_ns as f64 / operations);
        let figure = match case.job {
            Job::Workload(Workload::Sleep) => cpu_ns,
            Job::Workload(Workload::Parked) => self.reading as f64 / operations,
            Job::Pattern(Pattern::Tail) | Job::ColdStart | Job::Latency => {
                self.reading as f64 / 1e6
            }
            _ => wall_ns,
        };
        Ok(Sample { figure, wall_ns, cpu_ns, peak_bytes: self.peak_bytes as f64 })
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { wall_ns, cpu_ns, checksum, reading, peak_bytes } = self;
        f.write_str(Self::PREFIX)?;
        write!(f, "wall_ns={wall_ns} cpu_ns={cpu_ns} checksum={checksum} reading={reading} ")?;
        write!(f, "peak_bytes={peak_bytes}")
    }
}

/// One run's figure, in [`Job::unit`], its times per operation, and its peak memory.
#[derive(Clone, Copy)]
pub struct Sample {
    pub figure: f64,
    pub wall_ns: f64,
    pub cpu_ns: f64,
    /// Zero for `http`, which does not measure it.
    pub peak_bytes: f64,
}

/// Why a run gave no sample.
pub struct Failure {
    /// Short enough for a table's cell.
    pub label: &'static str,
    pub detail: String,
}

impl Failure {
    pub fn new(label: &'static str, detail: impl ToString) -> Self {
        let detail = detail.to_string();
        Self { label, detail }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}: {}", self.label, self.detail)
    }
}
