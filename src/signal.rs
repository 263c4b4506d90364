//! The operating system's signals, such as Ctrl-C, without a handler or `unsafe`.
//!
//! | to | use | in Go's `signal` |
//! |---|---|---|
//! | shut down on the first signal | [`context()`] | `NotifyContext` |
//! | act on each one, as to reload | [`notify`] | `Notify` |
//! | let the next one end the process | [`reset`] | `Reset` |
//!
//! A server that stops accepting on Ctrl-C, and aborts its connections so that their destructors run:
//!
//! ```
//! use gopark::signal::{self, Signal};
//! use gopark::{context::Context, net::TcpListener, scope};
//! use std::io;
//!
//! let signals = [Signal::Interrupt, Signal::Terminate];
//! let (running, _stop) = signal::context(&Context::background(), &signals)?;
//! # std::process::Command::new("sh").args(["-c", "kill -TERM $PPID"]).status()?;
//! let listener = TcpListener::bind("127.0.0.1:0")?;
//! let served = running.run(|| {
//!     scope(|s| loop {
//!         let (stream, _) = listener.accept()?;
//!         s.spawn(move || io::copy(&mut &stream, &mut &stream));
//!     })
//! });
//! match served {
//!     Ok(accept_failed) => return accept_failed,
//!     Err(_) => println!("stopped: {}", running.cause().unwrap()),
//! }
//! # io::Result::Ok(())
//! ```
//!
//! To let the requests in flight finish first, see the `http` example, or "Signals" in docs/from-go.md.

pub use gopark_signal::{Signal, context, notify, reset};
