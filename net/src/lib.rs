//! The sockets of gopark: std's, except that a call which would block parks only its task.
//!
//! They work from plain threads too. Beyond std's methods each has deadlines, which reach a call
//! that is already blocked, and `close`, which wakes every blocked call.
//!
//! A socket is polled by the runtime of the task that made or accepted it, or by the default runtime
//! if a plain thread did. Any task or thread may use it.
//!
//! | when | a call fails with |
//! |---|---|
//! | a deadline or timeout has passed | [`TimedOut`](std::io::ErrorKind::TimedOut); the socket stays usable |
//! | `close` was called | [`NotConnected`](std::io::ErrorKind::NotConnected) |
//! | it would wait, and the socket's runtime is gone | [`Other`](std::io::ErrorKind::Other) |
//! | it would make a socket, look up a name or wait, in a simulation | [`Unsupported`](std::io::ErrorKind::Unsupported) |

#![forbid(unsafe_code)]

mod address;
mod incoming;
mod macros;
mod pollable;
mod tcp;
mod udp;
mod unix;

pub use address::{ToSocketAddrs, lookup_host};
pub use incoming::Incoming;
pub use pollable::Pollable;
pub use tcp::{TcpListener, TcpStream};
pub use udp::UdpSocket;
pub use unix::{UnixListener, UnixStream};

use gopark_runtime::layer::{Direction, Operation};

static ACCEPT: Operation = Operation::new(Direction::Read, "socket accept");
static CONNECT: Operation = Operation::new(Direction::Write, "socket connect");
static READ: Operation = Operation::new(Direction::Read, "socket read");
static WRITE: Operation = Operation::new(Direction::Write, "socket write");
