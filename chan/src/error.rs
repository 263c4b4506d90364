//! Why a send or a receive failed. *Disconnected* means closed, in whichever way.
//!
//! The errors that give a value back do not print it, so that `unwrap` works for every `T`.

use std::error::Error;
use std::fmt::{self, Debug, Display, Formatter};

const SEND_CLOSED: &str = "send on a closed channel";
const RECV_CLOSED: &str = "receive from a closed and empty channel";

/// The channel is closed. Holds the value that was not sent.
///
/// ```
/// let (tx, _) = gopark::chan::bounded(1);
/// assert_eq!(tx.send(7), Err(gopark::chan::SendError(7)));
/// ```
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SendError<T>(pub T);

/// Why [`try_send`](crate::Sender::try_send) failed, with the value that was not sent.
///
/// ```
/// let (tx, _rx) = gopark::chan::bounded(0);
/// assert_eq!(tx.try_send(7), Err(gopark::chan::TrySendError::Full(7)));
/// ```
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TrySendError<T> {
    /// There is no room, and no receiver waits.
    Full(T),
    /// The channel is closed.
    Disconnected(T),
}

/// Why a timed send failed, with the value that was not sent.
///
/// ```
/// let (tx, _rx) = gopark::chan::bounded(0);
/// let error = tx.send_timeout(7, std::time::Duration::from_millis(1)).unwrap_err();
/// assert_eq!(error, gopark::chan::SendTimeoutError::Timeout(7));
/// ```
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SendTimeoutError<T> {
    /// The time ran out.
    Timeout(T),
    /// The channel is closed.
    Disconnected(T),
}

/// The channel is closed and empty.
///
/// ```
/// let (_, rx) = gopark::chan::bounded::<u8>(1);
/// assert_eq!(rx.recv(), Err(gopark::chan::RecvError));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecvError;

/// Why [`try_recv`](crate::Receiver::try_recv) failed.
///
/// ```
/// let (_tx, rx) = gopark::chan::bounded::<u8>(1);
/// assert_eq!(rx.try_recv(), Err(gopark::chan::TryRecvError::Empty));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TryRecvError {
    /// Nothing is buffered, and no sender waits.
    Empty,
    /// The channel is closed and empty.
    Disconnected,
}

/// Why a timed receive failed.
///
/// ```
/// let (_tx, rx) = gopark::chan::bounded::<u8>(1);
/// let error = rx.recv_timeout(std::time::Duration::from_millis(1)).unwrap_err();
/// assert_eq!(error, gopark::chan::RecvTimeoutError::Timeout);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecvTimeoutError {
    /// The time ran out.
    Timeout,
    /// The channel is closed and empty.
    Disconnected,
}

impl<T> SendError<T> {
    /// The value that was not sent.
    pub fn into_inner(self) -> T {
        self.0
    }
}

impl<T> Debug for SendError<T> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.pad("SendError(..)")
    }
}

impl<T> Display for SendError<T> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.pad(SEND_CLOSED)
    }
}

impl<T> Error for SendError<T> {}

impl Display for RecvError {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.pad(RECV_CLOSED)
    }
}

impl Error for RecvError {}

/// What the errors with two variants share. `$other` is the one that is not `Disconnected`.
macro_rules! closed_or {
    ($error:ident $(<$T:ident>)?, $closed:expr, $other:ident, $is_other:ident, $text:literal) => {
        impl$(<$T>)? $error$(<$T>)? {
            #[doc = concat!("Whether this is [`", stringify!($other), "`](Self::", stringify!($other), ").")]
            pub fn $is_other(&self) -> bool {
                matches!(self, Self::$other { .. })
            }

            /// Whether the channel is closed.
            pub fn is_disconnected(&self) -> bool {
                !self.$is_other()
            }
        }

        impl$(<$T>)? Display for $error$(<$T>)? {
            fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
                f.pad(if self.$is_other() { $text } else { $closed })
            }
        }

        impl$(<$T>)? Error for $error$(<$T>)? {}
    };
}

macro_rules! send_error {
    ($error:ident, $other:ident, $is_other:ident, $text:literal) => {
        closed_or!($error<T>, SEND_CLOSED, $other, $is_other, $text);

        impl<T> $error<T> {
            /// The value that was not sent.
            pub fn into_inner(self) -> T {
                let (Self::$other(value) | Self::Disconnected(value)) = self;
                value
            }
        }

        impl<T> Debug for $error<T> {
            fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
                f.pad(match self {
                    Self::$other(_) => concat!(stringify!($other), "(..)"),
                    Self::Disconnected(_) => "Disconnected(..)",
                })
            }
        }

        impl<T> From<SendError<T>> for $error<T> {
            fn from(error: SendError<T>) -> Self {
                Self::Disconnected(error.0)
            }
        }
    };
}

macro_rules! recv_error {
    ($error:ident, $other:ident, $is_other:ident, $text:literal) => {
        closed_or!($error, RECV_CLOSED, $other, $is_other, $text);

        impl From<RecvError> for $error {
            fn from(_: RecvError) -> Self {
                Self::Disconnected
            }
        }
    };
}

send_error!(TrySendError, Full, is_full, "send on a full channel");
send_error!(SendTimeoutError, Timeout, is_timeout, "channel send timed out");
recv_error!(TryRecvError, Empty, is_empty, "receive from an empty channel");
recv_error!(RecvTimeoutError, Timeout, is_timeout, "channel receive timed out");
