//! The outcome of one run, and the line in which a child process reports it.

use std::fmt;

use crate::case::{Case, Job};
use crate::workloads::Workload;

/// Holds the Unix time, in nanoseconds, at which the parent launched this process.
pub const LAUNCH_TIME_VAR: &str = "COMPARE_LAUNCH_TIME";

/// The totals of one run. Rust and Go children print them in the same form.
pub struct Totals {
    pub wall_ns: u64,
    pub cpu_ns: u64,
    pub checksum: u64,
    /// Bytes gained for `parked`, and nanoseconds for `cold` and `latency`.
    pub reading: u64,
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
        })
    }

    /// Checks the result and divides the totals by the operations.
    pub fn into_sample(self, case: Case) -> Result<Sample, Failure> {
        let wrong = |detail| Failure::new("wrong result", detail);
        let mut operations = 1.0;
        if let Job::Workload(workload) = case.job {
            workload.check(case.size, self.checksum).map_err(wrong)?;
            operations = workload.operations(case.size) as f64;
        } else if case.job == Job::ColdStart {
            Workload::Parked.check(case.size, self.checksum).map_err(wrong)?;
        }
        let (wall_ns, cpu_ns) = (self.wall_ns as f64 / operations, self.cpu_ns as f64 / operations);
        let figure = match case.job {
            Job::Workload(Workload::Sleep) => cpu_ns,
            Job::Workload(Workload::Parked) => self.reading as f64 / operations,
            Job::Workload(_) => wall_ns,
            _ => self.reading as f64 / 1e6,
        };
        Ok(Sample { figure, wall_ns, cpu_ns })
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { wall_ns, cpu_ns, checksum, reading } = self;
        f.write_str(Self::PREFIX)?;
        write!(f, "wall_ns={wall_ns} cpu_ns={cpu_ns} checksum={checksum} reading={reading}")
    }
}

/// One run's figure, in [`Job::unit`], and its times per operation.
#[derive(Clone, Copy)]
pub struct Sample {
    pub figure: f64,
    pub wall_ns: f64,
    pub cpu_ns: f64,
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
