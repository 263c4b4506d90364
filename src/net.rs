//! Sockets: std's, except that a call which would block parks only its task.
//!
//! They are [`Read`](std::io::Read) and [`Write`](std::io::Write), so `BufReader`, rustls and their like
//! work on them. They work from plain threads too.
//!
//! | for | use | in Go's `net` |
//! |---|---|---|
//! | TCP | [`TcpListener`], [`TcpStream`] | `Listen`, `Dial` |
//! | UDP | [`UdpSocket`] | `ListenUDP` |
//! | Unix sockets | [`UnixListener`], [`UnixStream`], [`UnixDatagram`] | `ListenUnix`, `DialUnix`, `ListenUnixgram` |
//! | a pipe, or any other descriptor | [`Pollable`] | `os.NewFile` |
//! | hyper, axum, tokio-postgres | `Async`, with the feature `tokio-io` | |
//! | names | [`lookup_host`] | `LookupHost` |
//!
//! ```
//! use gopark::net::{TcpListener, TcpStream};
//! use std::io::{self, BufRead, BufReader, Write};
//!
//! let listener = TcpListener::bind("127.0.0.1:0")?;
//! let client = TcpStream::connect(listener.local_addr()?)?;
//! gopark::spawn(move || {
//!     for stream in listener.incoming().map_while(Result::ok) {
//!         gopark::spawn(move || io::copy(&mut &stream, &mut &stream));
//!     }
//! });
//!
//! writeln!(&client, "ping")?;
//! assert_eq!(BufReader::new(&client).lines().next().unwrap()?, "ping");
//! # io::Result::Ok(())
//! ```
//!
//! # Ending a wait
//!
//! Beyond std's timeouts, each socket has Go's *deadlines*, which also reach a call that waits already,
//! and `close`, which wakes every such call. An [abort](crate::JoinHandle::abort) ends a wait too. It
//! may come in the middle of a `write_all` or a `read_exact`, so close the stream afterwards.
//!
//! | when | a call fails with |
//! |---|---|
//! | a deadline or timeout has passed | [`TimedOut`](std::io::ErrorKind::TimedOut); the socket stays usable |
//! | `close` was called | [`NotConnected`](std::io::ErrorKind::NotConnected) |
//! | it would wait, or use a deadline or timeout, on a socket from before a `fork` | [`Unsupported`](std::io::ErrorKind::Unsupported) |
//! | a [simulation](crate::sim) has no counterpart for it, or the socket is real and the caller in a simulation, or the reverse | [`Unsupported`](std::io::ErrorKind::Unsupported) |
//!
//! # Sharing a socket
//!
//! Any task or thread may use a socket, and many may wait on one. A datagram or a connection wakes one
//! of them, who wakes one more to see whether another has come.
//!
//! A socket is polled by the runtime of the task that made or accepted it, or by the default runtime if
//! a plain thread did. If that runtime ends, the socket moves to that of the next caller who must wait.
//!
//! A forked child may drop or close the sockets that it inherits, and make the reads and writes that
//! need no wait. None of that harms the parent.

#[cfg(feature = "tokio-io")]
pub use gopark_net::Async;
pub use gopark_net::{
    Incoming, Pollable, TcpListener, TcpStream, ToSocketAddrs, UdpSocket, UnixDatagram,
    UnixListener, UnixStream, lookup_host,
};
