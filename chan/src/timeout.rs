//! How long a caller will wait.

use gopark_runtime::layer::{Deadline, Site, point_at};
use std::time::{Duration, Instant};

/// A limit on a wait. It becomes a [`Deadline`], which may read the clock, only once the operation
/// has been found not to be ready.
#[derive(Clone, Copy, Debug)]
pub enum Timeout {
    /// No limit.
    Forever,
    /// A timeout.
    For(Duration),
    /// A deadline.
    Until(Instant),
}

impl Timeout {
    /// Lets the scheduler step in before a call with this timeout.
    #[inline]
    pub(crate) fn begin_call(self, call: &'static str, site: Site) {
        point_at(call, site, !matches!(self, Timeout::For(Duration::ZERO)));
    }

    /// Do not wait.
    pub const NONE: Timeout = Timeout::For(Duration::ZERO);

    #[inline]
    pub(crate) fn deadline(self) -> Deadline {
        match self {
            Timeout::Forever => Deadline::NEVER,
            Timeout::For(timeout) => Deadline::after(timeout),
            Timeout::Until(instant) => Deadline::at(instant),
        }
    }
}
