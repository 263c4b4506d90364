//! The sockets of gopark: std's, except that a call which would block parks only its task.
//!
//! They work from plain threads too. Beyond std's methods each has deadlines, which reach a call
//! that is already blocked, and `close`, which wakes every blocked call.
//!
//! A socket is polled by the runtime of the task that made or accepted it, or by the default runtime
//! if a plain thread did. Any task or thread may use it. If that runtime ends, the socket moves to
//! the runtime of the next caller that must wait.
//!
//! Many may wait on one socket. A datagram or a connection wakes one of them, who wakes one more to
//! see whether another has come.
//!
//! A forked child may drop or close the sockets that it inherits, and make the reads and writes that
//! need no wait. None of that harms the parent.
//!
//! | when | a call fails with |
//! |---|---|
//! | a deadline or timeout has passed | [`TimedOut`](std::io::ErrorKind::TimedOut); the socket stays usable |
//! | `close` was called | [`NotConnected`](std::io::ErrorKind::NotConnected) |
//! | it would wait, or use a deadline or timeout, on a socket from before a `fork` | [`Unsupported`](std::io::ErrorKind::Unsupported) |
//! | it would make a socket, look up a name or wait, in a simulation | [`Unsupported`](std::io::ErrorKind::Unsupported) |

#![forbid(unsafe_code)]

mod address;
mod backoff;
mod connect;
mod incoming;
mod macros;
mod pollable;
mod sys;
mod tcp;
mod udp;
mod unix;
mod unix_datagram;

pub use address::{ToSocketAddrs, lookup_host};
pub use incoming::Incoming;
pub use pollable::Pollable;
pub use tcp::{TcpListener, TcpStream};
pub use udp::UdpSocket;
pub use unix::{UnixListener, UnixStream};
pub use unix_datagram::UnixDatagram;

use gopark_runtime::layer::{Direction, Operation};

static ACCEPT: Operation = Operation::new(Direction::Read, "socket accept");
static CONNECT: Operation = Operation::new(Direction::Write, "socket connect");
static READ: Operation = Operation::new(Direction::Read, "socket read");
static WRITE: Operation = Operation::new(Direction::Write, "socket write");
