//! How a simulation went wrong.

use super::Plan;
use super::history::History;
use crate::debug::dump::Dump;
use std::fmt;

/// The way in which a simulation failed. [`Failure`] has the example.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FailureKind {
    /// Every task was blocked, with no timer pending.
    Deadlock,
    /// A task panicked.
    Panic,
    /// The run did not end in time.
    StepLimit,
    /// The first task returned, and another that is not a [daemon](crate::Builder::daemon) could not end.
    /// Only [`check`](crate::simulation::check) looks for this.
    Leak,
}

/// A simulation that failed. It displays the cause, the steps that led to it, the tasks at that
/// moment, and how to replay it.
///
/// ```
/// use gopark::sim::{self, FailureKind};
///
/// let failure = sim::explore(0..100, || {
///     let task = gopark::spawn(|| {});
///     assert!(!task.is_finished(), "it was quicker than we thought");
/// })
/// .unwrap_err();
/// assert_eq!(failure.kind(), FailureKind::Panic);
/// assert!(failure.to_string().contains(&format!("GOPARK_SEED={}", failure.seed())));
/// ```
#[derive(Clone)]
pub struct Failure {
    pub(super) seed: u64,
    pub(super) kind: FailureKind,
    pub(super) plan: Plan,
    pub(super) report: Box<Report>,
}

#[derive(Clone)]
pub(super) struct Report {
    pub(super) cause: String,
    pub(super) history: History,
    pub(super) dump: Dump,
    /// The open sockets, if the run had a network.
    pub(super) sockets: Option<String>,
}

impl Failure {
    /// The seed that repeats it.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// What happened.
    pub fn kind(&self) -> FailureKind {
        self.kind
    }

    /// The tasks at that moment.
    pub fn dump(&self) -> &Dump {
        &self.report.dump
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seed = self.seed;
        let Report { cause, history, dump, sockets } = &*self.report;
        write!(f, "the simulation failed with seed {seed}: {cause}\n\n{history}\n\n{dump}\n\n")?;
        if let Some(sockets) = sockets {
            write!(f, "{sockets}\n\n")?;
        }
        f.write_str("To replay it, call sim::")?;
        if self.plan.step_limit != Plan::DEFAULT_STEP_LIMIT {
            write!(f, "Builder::new().step_limit({}).", self.plan.step_limit)?;
        }
        match self.plan.strict {
            true => {
                write!(f, "check({seed}..{}, ..), or set GOPARK_SEED={seed}.", u128::from(seed) + 1)
            }
            false => write!(f, "run({seed}, ..), or set GOPARK_SEED={seed} for sim::explore."),
        }
    }
}

/// As `Display`, so that `unwrap` prints a report that one can read.
impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Failure {}
