//! Channels, which pass values between tasks and threads.
//!
//! A channel has a [`Sender`] and a [`Receiver`], and both can be cloned. It closes when all clones of
//! either end are dropped, or when one calls `close`. Receivers then still get what is buffered.
//!
//! | to | use | in Go |
//! |---|---|---|
//! | hand each value straight to a receiver | [`bounded(0)`](bounded) | `make(chan T)` |
//! | let senders get `n` values ahead | [`bounded(n)`](bounded) | `make(chan T, n)` |
//! | never make a sender wait | [`unbounded`] | |
//! | wait on several channels | [`select!`] | `select` |
//! | do so for a list that is made at run time | [`Select`] | `reflect.Select` |
//! | switch an arm of a select off | [`never()`] | a nil channel |
//!
//! ```
//! use gopark::{chan, spawn};
//!
//! let (jobs_tx, jobs) = chan::bounded(8);
//! let (results_tx, results) = chan::unbounded();
//! for _ in 0..4 {
//!     let (jobs, results_tx) = (jobs.clone(), results_tx.clone());
//!     spawn(move || jobs.iter().try_for_each(|n: u32| results_tx.send(n * n)));
//! }
//! (1..=10).for_each(|n| jobs_tx.send(n).unwrap());
//! drop((jobs_tx, results_tx)); // The workers end, and with them the results.
//! assert_eq!(results.iter().sum::<u32>(), 385);
//! ```
//!
//! Names, signatures and errors are those of `crossbeam-channel`, except for [`Select`]. Order and
//! fairness are Go's.

pub use gopark_chan::{
    IntoIter, Iter, Receiver, RecvError, RecvTimeoutError, Select, SendError, SendTimeoutError,
    Sender, TryIter, TryRecvError, TrySendError, bounded, never, select, select_biased, unbounded,
};
