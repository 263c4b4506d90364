//! The sending end.

use crate::channel::{Kind, SENDERS, TimedOut};
use crate::error::{SendError, SendTimeoutError, TrySendError};
use crate::handle::Handle;
use crate::timeout::Timeout;
use gopark_runtime::layer::{poll_point, sync_point};
use std::time::{Duration, Instant};

/// The sending end of a channel. Clones send on the same channel, and dropping the last closes it.
///
/// Senders that wait are served in the order in which they came. A send that fails gives its value
/// back.
///
/// ```
/// use gopark::{chan, spawn};
///
/// let (tx, rx) = chan::bounded(1);
/// for n in 1..=3 {
///     let tx = tx.clone();
///     spawn(move || tx.send(n).unwrap());
/// }
/// drop(tx);
/// assert_eq!(rx.iter().sum::<i32>(), 6);
/// ```
///
/// It is `Send` and `Sync` only if the values are `Send`:
///
/// ```compile_fail,E0277
/// fn is_send(_: impl Send) {}
/// is_send(gopark::chan::bounded::<std::rc::Rc<u8>>(1).0);
/// ```
///
/// ```compile_fail,E0277
/// fn is_sync(_: impl Sync) {}
/// is_sync(gopark::chan::bounded::<std::rc::Rc<u8>>(1).0);
/// ```
///
/// It takes no value that lives less long than its receivers expect:
///
/// ```compile_fail
/// use gopark::chan::Sender;
/// fn shorten<'a>(tx: Sender<&'static str>) -> Sender<&'a str> { tx }
/// ```
pub struct Sender<T>(pub(crate) Handle<T, SENDERS>);

/// The body of each kind of send. It is a macro because a function would copy a large value once more
/// on the way in and on the way out, at least in a debug build.
macro_rules! send {
    ($sender:ident, $value:ident, $timeout:expr, $closed:path, $timed_out:path) => {{
        let mut slot = Some($value);
        let ended = $sender.send_from(&mut slot, $timeout);
        match slot {
            None => Ok(()),
            Some(value) => match ended {
                Ok(()) => Err($closed(value)),
                Err(TimedOut) => Err($timed_out(value)),
            },
        }
    }};
}

impl<T> Sender<T> {
    /// Sends `value`, waiting for room or for a receiver. It is Go's `ch <- value`.
    ///
    /// ```
    /// let (tx, rx) = gopark::chan::bounded(1);
    /// assert!(tx.send("kept").is_ok());
    /// drop(rx);
    /// assert_eq!(tx.send("returned").unwrap_err().into_inner(), "returned");
    /// ```
    ///
    /// # Errors
    ///
    /// If the channel is closed, or closes during the wait. The error holds the value.
    ///
    /// # Abort
    ///
    /// An [abort](gopark_runtime::JoinHandle::abort) ends the wait and drops the value. If a receiver has
    /// taken that already, the call returns and the abort takes effect at the next wait.
    #[doc(alias = "chansend")]
    #[inline]
    #[track_caller]
    pub fn send(&self, value: T) -> Result<(), SendError<T>> {
        send!(self, value, Timeout::Forever, SendError, SendError)
    }

    /// Sends `value` if that needs no wait.
    ///
    /// # Errors
    ///
    /// If the channel is full or closed. The error holds the value.
    #[inline]
    #[track_caller]
    pub fn try_send(&self, value: T) -> Result<(), TrySendError<T>> {
        send!(self, value, Timeout::NONE, TrySendError::Disconnected, TrySendError::Full)
    }

    /// As [`send`](Self::send), but gives up after `timeout`.
    #[inline]
    #[track_caller]
    pub fn send_timeout(&self, value: T, timeout: Duration) -> Result<(), SendTimeoutError<T>> {
        send!(
            self,
            value,
            Timeout::For(timeout),
            SendTimeoutError::Disconnected,
            SendTimeoutError::Timeout
        )
    }

    /// As [`send`](Self::send), but gives up at `deadline`.
    #[inline]
    #[track_caller]
    pub fn send_deadline(&self, value: T, deadline: Instant) -> Result<(), SendTimeoutError<T>> {
        send!(
            self,
            value,
            Timeout::Until(deadline),
            SendTimeoutError::Disconnected,
            SendTimeoutError::Timeout
        )
    }

    /// Closes the channel for all its senders and receivers, and returns whether it was open.
    ///
    /// Sends fail from now on, those that wait included. Receivers get what is buffered, then fail.
    #[track_caller]
    pub fn close(&self) -> bool {
        self.sync_unless_sealed("close");
        self.0.close()
    }

    /// Whether the channel is closed: by `close`, or because every receiver was dropped.
    #[track_caller]
    pub fn is_closed(&self) -> bool {
        self.sync_unless_sealed("is_closed");
        let is_closed = self.0.is_closed();
        if self.0.kind == Kind::Sealed { is_closed } else { poll_point(is_closed) }
    }

    #[inline]
    #[track_caller]
    fn send_from(&self, slot: &mut Option<T>, timeout: Timeout) -> Result<(), TimedOut> {
        timeout.begin_call("send", std::panic::Location::caller());
        self.0.send(slot, timeout).inspect_err(|_| _ = poll_point(false))
    }

    /// The sender of a sealed channel is a context's, which uses it in destructors, in timers and
    /// under locks. A simulation must not switch tasks there.
    #[inline]
    #[track_caller]
    fn sync_unless_sealed(&self, call: &'static str) {
        if self.0.kind != Kind::Sealed {
            sync_point(call);
        }
    }

    /// How many values are buffered. Those of senders who wait do not count.
    #[track_caller]
    pub fn len(&self) -> usize {
        sync_point("len");
        // Whatever the length is, the caller may be waiting for another.
        poll_point(false);
        self.0.len()
    }

    /// Whether nothing is buffered. A rendezvous channel is always empty.
    #[track_caller]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether the buffer has no room. A rendezvous channel is always full.
    #[track_caller]
    pub fn is_full(&self) -> bool {
        Some(self.len()) == self.capacity()
    }

    /// How many values the channel can hold, or `None` if it is unbounded.
    #[doc(alias = "cap")]
    pub fn capacity(&self) -> Option<usize> {
        self.0.capacity()
    }

    /// Whether both send on one channel.
    pub fn same_channel(&self, other: &Sender<T>) -> bool {
        self.0 == other.0
    }
}

impl<T> Clone for Sender<T> {
    #[inline]
    fn clone(&self) -> Self {
        Sender(self.0.clone())
    }
}

gopark_runtime::opaque_debug!(Sender<T>);
