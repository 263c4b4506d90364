//! A miniature Go-style runtime: lightweight tasks, channels and select, in plain blocking Rust.
//!
//! A *task* is gopark's goroutine: a function with a small stack of its own. Where a thread would
//! block, a task *parks*, and the thread under it runs another task. So a few threads carry a million
//! tasks, and there is no `async`. Every call that waits works from a plain thread too, so `main` needs
//! no setup.
//!
//! # A tour
//!
//! [`spawn`] starts a task, as Go's `go` does. Tasks talk over [channels](chan):
//!
//! ```
//! use gopark::{chan, spawn};
//!
//! let (tx, squares) = chan::bounded(0);
//! for n in 1..=3 {
//!     let tx = tx.clone();
//!     spawn(move || tx.send(n * n));
//! }
//! drop(tx); // The channel closes with its last sender.
//! assert_eq!(squares.iter().sum::<i32>(), 14);
//! ```
//!
//! The tasks of a [`scope`] may borrow, and share state behind a [lock](sync):
//!
//! ```
//! use gopark::{scope, sync::Mutex};
//!
//! let (words, letters) = (["park", "and", "ready"], Mutex::new(0));
//! scope(|s| {
//!     for word in &words {
//!         s.spawn(|| *letters.lock() += word.len());
//!     }
//! });
//! assert_eq!(letters.into_inner(), 12);
//! ```
//!
//! [`select!`] waits for the first of several channels. [Timers](timer) are channels too:
//!
//! ```
//! use gopark::{chan, select, timer};
//! use std::time::Duration;
//!
//! let (_tx, replies) = chan::bounded::<String>(0);
//! let reply = select! {
//!     recv(replies) -> reply => reply.ok(),
//!     recv(timer::after(Duration::from_millis(5))) -> _ => None,
//! };
//! assert_eq!(reply, None);
//! ```
//!
//! A wait can be cancelled from outside, by [`JoinHandle::abort`] or by a [context](mod@context). Here
//! the wait is for a [socket](net):
//!
//! ```
//! use gopark::{context::Context, net::TcpListener};
//! use std::time::Duration;
//!
//! let listener = TcpListener::bind("127.0.0.1:0")?;
//! let (ctx, _) = Context::background().with_timeout(Duration::from_millis(5));
//! assert!(ctx.run(|| listener.accept()).is_err(), "nobody came in time");
//! # std::io::Result::Ok(())
//! ```
//!
//! A [simulation](sim) runs the same code, sockets included, in many orders, and finds the one in
//! which it hangs:
//!
//! ```
//! use gopark::{scope, sim, sync::Mutex};
//!
//! let verdict = sim::check(0..100, || {
//!     let (a, b) = (Mutex::new(()), Mutex::new(()));
//!     scope(|s| {
//!         s.spawn(|| drop((a.lock(), b.lock())));
//!         s.spawn(|| drop((b.lock(), a.lock())));
//!     });
//! });
//! assert!(verdict.unwrap_err().to_string().contains("a lock cycle"));
//! ```
//!
//! # Two things to know
//!
//! **Only gopark's own calls park.** Anything else that waits, such as std's `Mutex` or a file read,
//! holds up a thread, until gopark notices after a few milliseconds and starts another. Wrap such a call
//! in [`blocking`], which tells gopark beforehand. [`block_on`] waits for a future, and with the feature
//! `tokio-io`, `net::Async` lets crates such as hyper use gopark's sockets.
//!
//! **To Rust, a task is a thread.** It takes its thread-local storage, its *lane*, along when it moves
//! between threads, which is why [`spawn`] is safe. Up to 1,024 live tasks from one call of `spawn` each
//! have a lane to themselves. Further ones share with the others from that call, and so see their
//! `thread_local!`s; [`task_local!`] stays private. Sharing starts sooner past 4,000 lanes, or where
//! threads are scarce. [`RuntimeBuilder::share_lanes`] says what it can break, and switches it off.
//!
//! # Where to look
//!
//! | to | use |
//! |---|---|
//! | start, join and abort tasks | [`spawn`], [`scope`], [`run`], [`task`] |
//! | pass values | [`chan`], [`select!`] |
//! | share state | [`sync`] |
//! | wait for a time | [`timer`] |
//! | stop work on a timeout, an error or Ctrl-C | [`context`](mod@context), [`signal`] |
//! | use sockets | [`net`] |
//! | run other programs | [`process`] |
//! | choose the settings | [`Runtime::builder`] |
//! | find a bug | [`sim`], [`dump`], [`stats`] |
//!
//! Many of Go's names, such as `RWMutex` or `errgroup`, work in the search box. The manual is in the
//! `docs` folder of the source.

#![forbid(unsafe_code)]

pub use gopark_chan::{select, select_biased};
pub use gopark_runtime::{
    Dump, Handle, JoinHandle, Runtime, RuntimeBuilder, Scope, ScopedJoinHandle, Stats, block_on,
    blocking, dump, dump_with_backtraces, run, scope, spawn, stats, task_local, yield_now,
};

pub mod chan;
pub mod context;
pub mod net;
pub mod process;
pub mod signal;
pub mod sim;
pub mod sync;
pub mod task;
pub mod timer;

/// The code in the README and the manual is tested. That of other-crates.md is in tests/crates.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../README.md")]
    struct Readme;
    #[doc = include_str!("../docs/from-go.md")]
    struct FromGo;
    #[doc = include_str!("../docs/safety.md")]
    struct Safety;
    #[doc = include_str!("../docs/debugging.md")]
    struct Debugging;
}
