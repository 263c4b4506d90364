//! The receiving end.

use crate::channel::{Channel, Kind, RECEIVE, RECEIVERS, TimedOut};
use crate::error::{RecvError, RecvTimeoutError, TryRecvError};
use crate::handle::Handle;
use crate::iter::{Iter, TryIter};
use crate::timeout::Timeout;
use gopark_runtime::layer::{Deadline, Site, Terms, WaitQueue, poll_point, sync_point};
use std::panic::Location;
use std::time::{Duration, Instant};

/// The receiving end of a channel. Clones share its values: each goes to one of them.
///
/// Receivers that wait are served in the order in which they came, except that a timer's value that is
/// due goes to whoever looks first. Dropping the last receiver closes the channel and drops the
/// buffered values at once.
///
/// ```
/// use gopark::{chan, spawn};
///
/// let (tx, rx) = chan::bounded(8);
/// spawn(move || ["a", "b"].into_iter().try_for_each(|word| tx.send(word)));
/// assert_eq!(rx.recv(), Ok("a"));
/// assert_eq!(rx.recv(), Ok("b"));
/// assert_eq!(rx.recv(), Err(chan::RecvError));
/// ```
///
/// It is `Send` and `Sync` only if the values are `Send`:
///
/// ```compile_fail,E0277
/// fn is_send(_: impl Send) {}
/// is_send(gopark::chan::bounded::<std::rc::Rc<u8>>(1).1);
/// ```
///
/// ```compile_fail,E0277
/// fn is_sync(_: impl Sync) {}
/// is_sync(gopark::chan::bounded::<std::rc::Rc<u8>>(1).1);
/// ```
///
/// It may drop values, so it cannot outlive what they borrow:
///
/// ```compile_fail,E0597
/// let (tx, rx) = gopark::chan::bounded(1);
/// let text = String::new();
/// tx.send(&text).unwrap();
/// drop(tx);
/// ```
pub struct Receiver<T>(
    /// `None` in [`never`](crate::never).
    pub(crate) Option<Handle<T, RECEIVERS>>,
);

/// The body of each kind of receive. It is a macro because a function would copy a large value once
/// more on the way out, at least in a debug build.
macro_rules! recv {
    ($receiver:ident, $timeout:expr, $closed:expr, $timed_out:expr) => {{
        let mut slot = None;
        let ended = $receiver.recv_into(&mut slot, $timeout, Location::caller());
        match slot {
            Some(value) => Ok(value),
            None if ended.is_ok() => Err($closed),
            None => Err($timed_out),
        }
    }};
}

impl<T> Receiver<T> {
    #[inline]
    pub(crate) fn channel(&self) -> Option<&Channel<T>> {
        self.0.as_deref()
    }

    #[inline]
    pub(crate) fn recv_into(
        &self,
        slot: &mut Option<T>,
        timeout: Timeout,
        site: Site,
    ) -> Result<(), TimedOut> {
        timeout.begin_call("recv", site);
        let ended = match self.channel() {
            Some(channel) => channel.recv(slot, timeout, site),
            None => Err(wait_in_vain(timeout, site)),
        };
        ended.inspect_err(|_| _ = poll_point(false))
    }

    /// Receives a value, waiting for one. It is Go's `value, ok := <-ch`.
    ///
    /// ```
    /// let (tx, rx) = gopark::chan::bounded(1);
    /// tx.send("last words").unwrap();
    /// drop(tx);
    /// assert_eq!(rx.recv(), Ok("last words"));
    /// assert!(rx.recv().is_err());
    /// ```
    ///
    /// # Errors
    ///
    /// Once the channel is closed and its buffer is empty.
    ///
    /// # Abort
    ///
    /// An [abort](gopark_runtime::JoinHandle::abort) ends the wait. If a value has been handed over
    /// already, the call returns it and the abort takes effect at the next wait.
    #[doc(alias = "chanrecv")]
    #[inline]
    #[track_caller]
    pub fn recv(&self) -> Result<T, RecvError> {
        recv!(self, Timeout::Forever, RecvError, RecvError)
    }

    /// Receives a value if that needs no wait.
    ///
    /// # Errors
    ///
    /// If there is none. The error says whether the channel is closed.
    #[inline]
    #[track_caller]
    pub fn try_recv(&self) -> Result<T, TryRecvError> {
        recv!(self, Timeout::NONE, TryRecvError::Disconnected, TryRecvError::Empty)
    }

    /// As [`recv`](Self::recv), but gives up after `timeout`.
    #[inline]
    #[track_caller]
    pub fn recv_timeout(&self, timeout: Duration) -> Result<T, RecvTimeoutError> {
        recv!(
            self,
            Timeout::For(timeout),
            RecvTimeoutError::Disconnected,
            RecvTimeoutError::Timeout
        )
    }

    /// As [`recv`](Self::recv), but gives up at `deadline`.
    #[inline]
    #[track_caller]
    pub fn recv_deadline(&self, deadline: Instant) -> Result<T, RecvTimeoutError> {
        recv!(
            self,
            Timeout::Until(deadline),
            RecvTimeoutError::Disconnected,
            RecvTimeoutError::Timeout
        )
    }

    /// Iterates over the values, waiting for each, until the channel is closed and drained.
    #[doc(alias = "range")]
    #[track_caller]
    pub fn iter(&self) -> Iter<'_, T> {
        Iter(self, Location::caller())
    }

    /// Iterates over the values that can be had without waiting.
    #[track_caller]
    pub fn try_iter(&self) -> TryIter<'_, T> {
        TryIter(self, Location::caller())
    }

    /// Closes the channel for all its senders and receivers, and returns whether this call did so.
    ///
    /// Sends fail from now on, those that wait included. Receivers get what is buffered, then fail.
    ///
    /// A timer's channel, a context's `done()` and [`never`](crate::never) are not a receiver's to
    /// close: on those this does nothing, and returns false.
    #[track_caller]
    pub fn close(&self) -> bool {
        sync_point("close");
        let may_close = |channel: &&Channel<T>| !matches!(channel.kind, Kind::Sealed | Kind::Timer);
        self.channel().filter(may_close).is_some_and(Channel::close)
    }

    /// Whether the channel is closed: by `close`, or because every sender was dropped. It may still
    /// hold values.
    #[track_caller]
    pub fn is_closed(&self) -> bool {
        sync_point("is_closed");
        poll_point(self.channel().is_some_and(Channel::is_closed))
    }

    /// How many values are buffered. Those of senders who wait do not count.
    #[track_caller]
    pub fn len(&self) -> usize {
        sync_point("len");
        // Whatever the length is, the caller may be waiting for another.
        poll_point(false);
        self.channel().map_or(0, Channel::len)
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
        self.channel().map_or(Some(0), Channel::capacity)
    }

    /// Whether both receive from one channel.
    pub fn same_channel(&self, other: &Receiver<T>) -> bool {
        self.0 == other.0
    }
}

#[cold]
fn wait_in_vain(timeout: Timeout, site: Site) -> TimedOut {
    let deadline = timeout.deadline();
    if deadline != Deadline::PASSED {
        let nobody: WaitQueue<()> = WaitQueue::new(());
        nobody.lock().wait_on(0, (), Terms { site, ..Terms::new(&RECEIVE, deadline) }).0.woken();
    }
    TimedOut
}

impl<T> Clone for Receiver<T> {
    #[inline]
    fn clone(&self) -> Self {
        Receiver(self.0.clone())
    }
}

gopark_runtime::opaque_debug!(Receiver<T>);
