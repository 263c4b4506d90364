//! Deterministic simulation, to find concurrency bugs in a test.
//!
//! A simulation runs your unchanged code on one thread. A number, the *seed*, decides which task goes
//! next at each call of gopark, so each seed is another order of events, and the same seed always
//! gives the same one. Time is virtual: an hour's sleep takes no time.
//!
//! | to | use |
//! |---|---|
//! | test for deadlocks, panics and leaked tasks, over many seeds | [`check`] |
//! | run one seed and get its result, with exact times | [`run`] |
//! | do that for many seeds, when tasks may be left behind | [`explore`] |
//! | set another limit on the steps | [`Builder`] |
//!
//! ```
//! use gopark::sync::Mutex;
//! use gopark::{scope, sim};
//!
//! let verdict = sim::check(0..100, || {
//!     let count = Mutex::new(0);
//!     let add_one = || {
//!         let read = *count.lock();
//!         *count.lock() = read + 1; // Another task may have come in between.
//!     };
//!     scope(|s| {
//!         s.spawn(add_one);
//!         s.spawn(add_one);
//!     });
//!     assert_eq!(count.into_inner(), 2, "an update was lost");
//! });
//! assert!(verdict.unwrap_err().to_string().contains("an update was lost"));
//! ```
//!
//! In a test, call `unwrap` on the verdict: a [`Failure`] prints what happened and how to replay it.
//!
//! Go's nearest counterpart is `testing/synctest`, which has the clock but does not vary the order.
//!
//! # Sockets
//!
//! Each seed has a network of its own, in memory. `TcpListener`, `TcpStream`, `UdpSocket` and
//! `UnixStream::pair` behave as on Linux's loopback, so a server and its clients run unchanged, and
//! every test can bind the same port. The seed decides when bytes arrive, and how they are split into
//! reads. This server takes one read for one message:
//!
//! ```
//! use gopark::net::{TcpListener, TcpStream};
//! use std::io::{Read, Write, read_to_string};
//!
//! fn serve(listener: TcpListener) -> std::io::Result<()> {
//!     let (mut stream, _) = listener.accept()?;
//!     let mut name = [0; 64];
//!     let count = stream.read(&mut name)?; // The bug: this may be only a part of the line.
//!     stream.write_all(&[b"hello, ", &name[..count]].concat())
//! }
//!
//! let verdict = gopark::sim::check(0..200, || {
//!     let listener = TcpListener::bind("localhost:8080").unwrap();
//!     gopark::spawn(move || serve(listener));
//!     let mut client = TcpStream::connect("localhost:8080").unwrap();
//!     client.write_all(b"world\n").unwrap();
//!     assert_eq!(read_to_string(client).unwrap(), "hello, world\n");
//! });
//! assert!(verdict.unwrap_err().to_string().contains("of the 6 bytes in flight"));
//! ```
//!
//! What only the kernel has fails with `Unsupported`: a socket that was opened outside, descriptors, Unix
//! sockets with an address, multicast, names other than `localhost`, signals and child processes. So does
//! a simulated socket that is used after its seed has ended.

pub use gopark_runtime::simulation::{Builder, Failure, FailureKind, check, explore, run};
