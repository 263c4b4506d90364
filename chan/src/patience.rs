//! How long a caller will wait.

use gopark_runtime::layer::Deadline;
use std::time::{Duration, Instant};

/// A limit on a wait. It becomes a [`Deadline`], which may read the clock, only once the operation
/// has been found not to be ready.
#[derive(Clone, Copy, Debug)]
pub enum Patience {
    /// No limit.
    Forever,
    /// A timeout.
    For(Duration),
    /// A deadline.
    Until(Instant),
}

impl Patience {
    /// Do not wait.
    pub const NONE: Patience = Patience::For(Duration::ZERO);

    #[inline]
    pub(crate) fn deadline(self) -> Deadline {
        match self {
            Patience::Forever => Deadline::NEVER,
            Patience::For(timeout) => Deadline::after(timeout),
            Patience::Until(instant) => Deadline::at(instant),
        }
    }
}
