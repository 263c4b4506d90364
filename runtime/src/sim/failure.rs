//! How a simulation went wrong.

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
}

/// A simulation that failed. It displays the cause, the tasks at that moment, and how to replay it.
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
    pub(super) cause: String,
    pub(super) dump: Dump,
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
        &self.dump
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Failure { seed, cause, dump, .. } = self;
        write!(f, "the simulation failed with seed {seed}: {cause}\n\n{dump}\n\n")?;
        write!(
            f,
            "To replay it, call sim::run({seed}, ..), or set GOPARK_SEED={seed} for sim::explore."
        )
    }
}

/// As `Display`, so that `unwrap` prints a report that one can read.
impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Failure {}
