//! The channels and select of gopark. Depend on `gopark`, which has them as `gopark::chan`.

mod buffer;
mod channel;
mod error;
mod handle;
mod iter;
mod receiver;
mod schedule;
mod select;
mod sender;
mod slot;
mod timeout;

#[doc(hidden)]
pub mod internal;

#[cfg(all(test, gopark_loom))]
mod models;

pub use error::{
    RecvError, RecvTimeoutError, SendError, SendTimeoutError, TryRecvError, TrySendError,
};
pub use iter::{IntoIter, Iter, TryIter};
pub use receiver::Receiver;
pub use select::Select;
pub use sender::Sender;

use channel::{Channel, Kind};

/// Makes a channel that holds up to `capacity` values. It is Go's `make(chan T, capacity)`.
///
/// With a capacity of 0 it is a rendezvous: a send waits for a receive. The buffer is allocated as
/// it fills, so a large capacity costs nothing until it is used.
///
/// ```
/// use gopark::{chan, spawn};
///
/// let (tx, rx) = chan::bounded(0);
/// spawn(move || tx.send("ping").unwrap());
/// assert_eq!(rx.recv(), Ok("ping"));
/// ```
#[doc(alias = "make")]
#[inline]
pub fn bounded<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    ends(Channel::new(Kind::Bounded, capacity))
}

/// Makes a channel that holds any number of values, so that a send never waits. Go has none.
///
/// ```
/// let (tx, rx) = gopark::chan::unbounded();
/// (1..=100).for_each(|n| tx.send(n).unwrap());
/// drop(tx);
/// assert_eq!(rx.iter().sum::<i32>(), 5050);
/// ```
#[inline]
pub fn unbounded<T>() -> (Sender<T>, Receiver<T>) {
    ends(Channel::new(Kind::Unbounded, usize::MAX))
}

/// A receiver that is never ready and never closes, like Go's nil channel. It switches an arm of
/// a [`select!`] off, and allocates nothing.
///
/// ```
/// use gopark::{chan, select};
///
/// let input: Option<chan::Receiver<u8>> = None;
/// select! {
///     recv(input.as_ref().unwrap_or(&chan::never())) -> _ => unreachable!(),
///     default => println!("nothing to read"),
/// }
/// ```
#[doc(alias = "nil")]
#[inline]
pub const fn never<T>() -> Receiver<T> {
    Receiver(None)
}

#[inline]
fn ends<T>(channel: Channel<T>) -> (Sender<T>, Receiver<T>) {
    let (sender, receiver) = handle::pair(channel);
    (Sender(sender), Receiver(Some(receiver)))
}
