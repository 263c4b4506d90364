//! TCP, over IPv4 and IPv6.

use crate::address::{ToSocketAddrs, try_each};
use crate::macros::{forward, socket, stream, timeouts};
use crate::{ACCEPT, CONNECT, Incoming, Pollable, READ};
use gopark_runtime::layer::{Direction, Source};
use socket2::{Domain, SockAddr, SockRef, Socket, Type};
use std::io::{self, ErrorKind, Read};
use std::net::{self, Shutdown, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

/// A TCP socket that listens for connections.
///
/// ```
/// use gopark::net::{TcpListener, TcpStream};
/// use std::io::{Write, read_to_string};
///
/// let listener = TcpListener::bind("127.0.0.1:0")?;
/// let address = listener.local_addr()?;
/// gopark::spawn(move || {
///     while let Ok((mut stream, _)) = listener.accept() {
///         gopark::spawn(move || stream.write_all(b"hello"));
///     }
/// });
/// assert_eq!(read_to_string(TcpStream::connect(address)?)?, "hello");
/// # std::io::Result::Ok(())
/// ```
#[doc(alias = "TCPListener")]
pub struct TcpListener(Arc<Pollable<net::TcpListener>>);

/// A TCP connection.
///
/// Several tasks may read and write it at once, through references. As with threads, the parts of
/// two long `write_all`s may then interleave. Writing never raises `SIGPIPE`. Nagle's algorithm is
/// on, as in std and unlike in Go, until [`set_nodelay`](Self::set_nodelay).
///
/// ```
/// use gopark::net::{TcpListener, TcpStream};
/// use std::io::{ErrorKind, Read};
/// use std::time::{Duration, Instant};
///
/// let silent = TcpListener::bind("127.0.0.1:0")?;
/// let mut stream = TcpStream::connect(silent.local_addr()?)?;
/// stream.set_read_deadline(Some(Instant::now() + Duration::from_millis(10)))?;
/// assert_eq!(stream.read(&mut [0; 16]).unwrap_err().kind(), ErrorKind::TimedOut);
/// # std::io::Result::Ok(())
/// ```
#[doc(alias = "TCPConn")]
pub struct TcpStream(Arc<Pollable<net::TcpStream>>);

socket!(TcpListener, net::TcpListener);
socket!(TcpStream, net::TcpStream);
stream!(TcpStream);

fn open(address: SocketAddr) -> io::Result<Socket> {
    Source::permitted()?;
    Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)
}

impl TcpListener {
    /// Listens on the first of the addresses that can be bound, with `SO_REUSEADDR` and the longest
    /// backlog that the system allows (`net.core.somaxconn`). Port 0 asks for any free one.
    #[doc(alias = "Listen")]
    #[track_caller]
    pub fn bind<A: ToSocketAddrs>(address: A) -> io::Result<TcpListener> {
        try_each!(address in address => TcpListener::bind_one(address))
    }

    fn bind_one(address: SocketAddr) -> io::Result<TcpListener> {
        let socket = open(address)?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(i32::MAX)?;
        Ok(TcpListener(Arc::new(Pollable::already_nonblocking(socket.into())?)))
    }

    /// Waits for a connection. After an error such as running out of descriptors the listener is
    /// still good, and the connection stays in its backlog.
    #[track_caller]
    pub fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        Source::permitted()?;
        let (socket, peer) = self.source().perform(&ACCEPT, || self.accept_now())?;
        Ok((TcpStream::register(socket)?, peer))
    }

    /// Not inlined, to keep its large address out of the frame that parks.
    #[inline(never)]
    fn accept_now(&self) -> io::Result<(Socket, SocketAddr)> {
        match SockRef::from(&self.0.io).accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) {
            Ok((socket, peer)) => Ok((socket, peer.as_socket().ok_or(ErrorKind::InvalidInput)?)),
            // That client gave up while it was in the backlog: on to the next.
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {
                Err(ErrorKind::Interrupted.into())
            }
            Err(error) => Err(error),
        }
    }

    /// The results of calling [`accept`](Self::accept) again and again.
    pub fn incoming(&self) -> Incoming<'_> {
        Incoming(self)
    }

    forward! {
        /// The address that it listens on.
        fn local_addr() -> SocketAddr;
        /// Sets the time to live of its packets, `IP_TTL`.
        fn set_ttl(ttl: u32) -> ();
        /// The time to live of its packets.
        fn ttl() -> u32;
    }
}

impl TcpStream {
    /// Connects to each of the addresses in turn, until one answers.
    #[doc(alias = "Dial")]
    #[track_caller]
    pub fn connect<A: ToSocketAddrs>(address: A) -> io::Result<TcpStream> {
        try_each!(address in address => TcpStream::connect_one(address, None))
    }

    /// Connects to `address`, or fails with `TimedOut` after `timeout`.
    #[doc(alias = "DialTimeout")]
    #[track_caller]
    pub fn connect_timeout(address: &SocketAddr, timeout: Duration) -> io::Result<TcpStream> {
        TcpStream::connect_one(*address, Some(timeout))
    }

    #[track_caller]
    fn connect_one(address: SocketAddr, timeout: Option<Duration>) -> io::Result<TcpStream> {
        let (socket, address) = (open(address)?, SockAddr::from(address));
        // Before registering: a socket that is not yet connecting polls as hung up.
        match advance_connection(&socket, &address) {
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
            _ => {}
        }
        let stream = TcpStream::register(socket)?;
        let (source, socket) = (stream.source(), SockRef::from(&stream.0.io));
        source.set_timeout(Direction::Write, timeout);
        source.perform(&CONNECT, || advance_connection(&socket, &address))?;
        source.set_timeout(Direction::Write, None);
        Ok(stream)
    }

    fn register(socket: Socket) -> io::Result<TcpStream> {
        Ok(TcpStream(Arc::new(Pollable::already_nonblocking(socket.into())?)))
    }

    #[inline]
    #[track_caller]
    fn receive(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.source().read_stream(&READ, buf.len(), || (&self.0.io).read(buf))
    }

    /// As `read`, but leaves the bytes to be read again.
    #[track_caller]
    pub fn peek(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.source().perform(&READ, || self.0.io.peek(buf))
    }

    forward! {
        /// The address of this end.
        fn local_addr() -> SocketAddr;
        /// The address of the other end.
        fn peer_addr() -> SocketAddr;
        /// Ends reading, writing or both, and wakes the calls that are blocked on that half.
        #[doc(alias = "CloseRead", alias = "CloseWrite")]
        fn shutdown(how: Shutdown) -> ();
        /// Has small writes sent at once, `TCP_NODELAY`.
        fn set_nodelay(nodelay: bool) -> ();
        /// Whether small writes are sent at once.
        fn nodelay() -> bool;
        /// Sets the time to live of its packets, `IP_TTL`.
        fn set_ttl(ttl: u32) -> ();
        /// The time to live of its packets.
        fn ttl() -> u32;
    }

    timeouts!();
}

/// The first `connect` starts the handshake, and each later one says how it stands.
fn advance_connection(socket: &Socket, address: &SockAddr) -> io::Result<()> {
    socket.connect(address).or_else(|error| match error.raw_os_error() {
        Some(libc::EISCONN) => Ok(()),
        Some(libc::EINPROGRESS | libc::EALREADY) => Err(ErrorKind::WouldBlock.into()),
        // No event would follow this one.
        Some(libc::EAGAIN) => Err(io::Error::new(ErrorKind::AddrNotAvailable, error)),
        _ => Err(error),
    })
}
