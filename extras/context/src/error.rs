//! Why a context ended.

use std::sync::Arc;
use std::{fmt, io};

/// How a context ended.
///
/// ```
/// use gopark::context::{Context, Error};
/// use std::time::Duration;
///
/// let (ctx, _) = Context::background().with_timeout(Duration::ZERO);
/// assert_eq!(ctx.err(), Some(Error::DeadlineExceeded));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Error {
    /// It, or an ancestor, was cancelled.
    Canceled,
    /// Its deadline, or an ancestor's, passed.
    DeadlineExceeded,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Error::Canceled => "context canceled",
            Error::DeadlineExceeded => "context deadline exceeded",
        })
    }
}

impl std::error::Error for Error {}

/// A deadline is [`TimedOut`](io::ErrorKind::TimedOut). A cancel is [`Other`](io::ErrorKind::Other),
/// because std's loops would retry after `Interrupted`.
impl From<Error> for io::Error {
    fn from(error: Error) -> io::Error {
        match error {
            Error::Canceled => io::Error::other(error),
            Error::DeadlineExceeded => io::Error::new(io::ErrorKind::TimedOut, error),
        }
    }
}

/// What was given to [`Cancel::cancel_with`](crate::Cancel::cancel_with), or else an [`Error`].
pub type Cause = Arc<dyn std::error::Error + Send + Sync>;

/// What a cancel hands down the tree.
#[derive(Clone)]
pub(crate) struct Ending {
    pub(crate) error: Error,
    pub(crate) cause: Option<Cause>,
}

impl From<Error> for Ending {
    fn from(error: Error) -> Ending {
        Ending { error, cause: None }
    }
}
