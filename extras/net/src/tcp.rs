//! TCP, over IPv4 and IPv6.

use crate::address::{ToSocketAddrs, resolve, try_each};
use crate::macros::{forward, socket, stream, timeouts};
use crate::sim::{Kind, Simulated};
use crate::socket::Socket;
use crate::source::Source;
use crate::{ACCEPT, Incoming, READ, connect, sys};
use gopark_runtime::layer::in_simulation;
use socket2::{Domain, SockAddr, TcpKeepalive};
use std::io::{self, ErrorKind};
use std::net::{self, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

/// A TCP socket that listens for connections. It is Go's `net.TCPListener`.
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
pub struct TcpListener(Arc<Socket<net::TcpListener>>);

/// A TCP connection. It is Go's `net.TCPConn`.
///
/// Several tasks may read and write it at once, through references. Writers take turns, so the bytes
/// of one `write_all` or `write!` stay together, unless it fails halfway. The wait for a turn is like
/// the wait for room: deadlines, timeouts, non-blocking mode and `close` apply to it. `write!` formats
/// its whole text in memory first. Writing never raises `SIGPIPE`.
///
/// As in std and unlike in Go, Nagle's algorithm is on until [`set_nodelay`](Self::set_nodelay), and
/// keep-alive is off until [`set_keepalive`](Self::set_keepalive).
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
///
/// # Abort
///
/// An [abort](gopark_runtime::JoinHandle::abort) ends a wait to connect, read or write. A single `read`
/// or `write` has then moved no bytes, but a `read_exact` or `write_all` may be halfway through.
#[doc(alias = "TCPConn")]
pub struct TcpStream(pub(crate) Arc<Socket<net::TcpStream>>);

socket!(TcpListener, net::TcpListener);
socket!(TcpStream, net::TcpStream);
stream!(TcpStream);

impl TcpListener {
    /// Listens on the first of the addresses that can be bound, with `SO_REUSEADDR` and the longest
    /// backlog that the system allows (`net.core.somaxconn`). Port 0 asks for any free one.
    ///
    /// # Errors
    ///
    /// That of the last address, such as `AddrInUse`, or of looking up the name.
    #[doc(alias = "Listen")]
    #[track_caller]
    pub fn bind<A: ToSocketAddrs>(address: A) -> io::Result<TcpListener> {
        try_each!(address in address => TcpListener::bind_one(address))
    }

    #[track_caller]
    fn bind_one(address: SocketAddr) -> io::Result<TcpListener> {
        if in_simulation() {
            return Ok(TcpListener(Socket::simulated(Simulated::bind(Kind::Listener, address)?)));
        }
        let socket = sys::stream_socket(Domain::for_address(address))?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(i32::MAX)?;
        Socket::real(socket).map(TcpListener)
    }

    /// Waits for a connection, and gives it with the peer's address.
    ///
    /// # Errors
    ///
    /// `NotConnected` after [`close`](Self::close), `TimedOut` after a deadline, or the kernel's. After
    /// one such as running out of descriptors the listener is still good, and the connection stays in
    /// its backlog. It also stays there if the caller is aborted.
    #[track_caller]
    pub fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let source = self.0.begin("accept")?;
        match &*self.0 {
            Socket::Real(listener) => {
                Source::available()?;
                let (socket, peer) = source.perform(&ACCEPT, || accept_now(&listener.io))?;
                Ok((TcpStream(Socket::real(socket)?), peer))
            }
            Socket::Simulated(listener) => {
                let (socket, peer) = source.perform(&ACCEPT, || listener.accept())?;
                Ok((TcpStream(Socket::simulated(socket)), peer))
            }
        }
    }

    /// The results of calling [`accept`](Self::accept) again and again.
    pub fn incoming(&self) -> Incoming<'_> {
        Incoming(self)
    }

    forward! {
        /// The address that it listens on.
        fn local_addr() -> SocketAddr = |socket| socket.local_addr();
        /// Sets the time to live of its packets, `IP_TTL`.
        fn set_ttl(ttl: u32) -> () = |socket| socket.set_ttl(ttl);
        /// The time to live of its packets.
        fn ttl() -> u32 = |socket| socket.options(|it| it.ttl);
    }
}

impl TcpStream {
    /// Connects to whichever of the addresses answers first, or gives the last error.
    ///
    /// The attempts are staggered, as in RFC 8305: the next begins when one fails, or after 250 ms
    /// without an answer, and IPv6 and IPv4 addresses take turns. A connection that the kernel makes
    /// from a socket to itself, as it may when nobody listens on a local port, counts as refused.
    #[doc(alias = "Dial", alias = "happy eyeballs")]
    #[track_caller]
    pub fn connect<A: ToSocketAddrs>(address: A) -> io::Result<TcpStream> {
        connect::to_any(resolve(&address)?)
    }

    /// Connects to `address`, or fails with `TimedOut` after `timeout`.
    #[doc(alias = "DialTimeout")]
    #[track_caller]
    pub fn connect_timeout(address: &SocketAddr, timeout: Duration) -> io::Result<TcpStream> {
        connect::to_one(*address, Some(timeout))
    }

    #[inline]
    #[track_caller]
    fn receive(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.begin("read")?.read_stream(&READ, buf.len(), || self.read_now(buf))
    }

    /// As `read`, but leaves the bytes to be read again.
    #[track_caller]
    pub fn peek(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.begin("peek")?.perform(&READ, || match &*self.0 {
            Socket::Real(socket) => socket.io.peek(buf),
            Socket::Simulated(socket) => socket.peek(buf),
        })
    }

    forward! {
        /// The address of this end.
        fn local_addr() -> SocketAddr = |socket| socket.local_addr();
        /// The address of the other end.
        fn peer_addr() -> SocketAddr = |socket| socket.peer_addr();
        /// Has small writes sent at once, `TCP_NODELAY`.
        fn set_nodelay(nodelay: bool) -> () = |socket| socket.options(|it| it.nodelay = nodelay);
        /// Whether small writes are sent at once.
        fn nodelay() -> bool = |socket| socket.options(|it| it.nodelay);
        /// Sets the time to live of its packets, `IP_TTL`.
        fn set_ttl(ttl: u32) -> () = |socket| socket.set_ttl(ttl);
        /// The time to live of its packets.
        fn ttl() -> u32 = |socket| socket.options(|it| it.ttl);
    }

    /// Has the kernel probe a silent peer, and fail the connection if it is gone: `SO_KEEPALIVE`.
    ///
    /// ```
    /// use gopark::net::{TcpListener, TcpStream};
    /// use std::time::Duration;
    ///
    /// let listener = TcpListener::bind("127.0.0.1:0")?;
    /// let stream = TcpStream::connect(listener.local_addr()?)?;
    /// stream.set_keepalive_time(Duration::from_secs(15))?;
    /// assert!(stream.keepalive()?);
    /// stream.set_keepalive(false)?;
    /// # std::io::Result::Ok(())
    /// ```
    #[doc(alias = "SetKeepAlive")]
    pub fn set_keepalive(&self, keepalive: bool) -> io::Result<()> {
        self.option(|socket| socket.set_keepalive(keepalive), |it| it.keepalive = keepalive)
    }

    /// Whether a silent peer is probed.
    pub fn keepalive(&self) -> io::Result<bool> {
        self.option(socket2::Socket::keepalive, |it| it.keepalive)
    }

    /// Turns keep-alive on, with the first probe after a silence of `time`, rounded up to whole
    /// seconds. Linux's default is two hours.
    #[doc(alias = "SetKeepAlivePeriod", alias = "TCP_KEEPIDLE")]
    pub fn set_keepalive_time(&self, time: Duration) -> io::Result<()> {
        let setting = TcpKeepalive::new().with_time(whole_seconds(time));
        self.option(
            |socket| socket.set_tcp_keepalive(&setting),
            |it| it.keeping_alive().keepalive_time = whole_seconds(time),
        )
    }

    /// The silence after which the first probe is sent.
    pub fn keepalive_time(&self) -> io::Result<Duration> {
        self.option(socket2::Socket::tcp_keepalive_time, |it| it.keepalive_time)
    }

    /// Turns keep-alive on, with `interval`, rounded up to whole seconds, between unanswered probes.
    #[doc(alias = "TCP_KEEPINTVL")]
    pub fn set_keepalive_interval(&self, interval: Duration) -> io::Result<()> {
        let setting = TcpKeepalive::new().with_interval(whole_seconds(interval));
        self.option(
            |socket| socket.set_tcp_keepalive(&setting),
            |it| it.keeping_alive().keepalive_interval = whole_seconds(interval),
        )
    }

    /// The time between unanswered probes.
    pub fn keepalive_interval(&self) -> io::Result<Duration> {
        self.option(socket2::Socket::tcp_keepalive_interval, |it| it.keepalive_interval)
    }

    /// Turns keep-alive on, and has the connection fail after so many unanswered probes.
    #[doc(alias = "TCP_KEEPCNT")]
    pub fn set_keepalive_retries(&self, retries: u32) -> io::Result<()> {
        self.option(
            |socket| socket.set_tcp_keepalive(&TcpKeepalive::new().with_retries(retries)),
            |it| it.keeping_alive().keepalive_retries = retries,
        )
    }

    /// The number of unanswered probes after which the connection fails.
    pub fn keepalive_retries(&self) -> io::Result<u32> {
        self.option(socket2::Socket::tcp_keepalive_retries, |it| it.keepalive_retries)
    }

    timeouts!();
}

/// Not inlined, to keep its large address out of the frame that parks.
#[inline(never)]
fn accept_now(listener: &net::TcpListener) -> io::Result<(socket2::Socket, SocketAddr)> {
    unless_client_left(sys::accept(listener))
}

/// Gives `Interrupted`, to go on to the next, for a client that gave up while it was in the backlog.
fn unless_client_left<S>(accepted: io::Result<(S, SockAddr)>) -> io::Result<(S, SocketAddr)> {
    match accepted {
        // macOS accepts an IPv6 client that has reset, and gives no address.
        Ok((socket, peer)) => Ok((socket, peer.as_socket().ok_or(ErrorKind::Interrupted)?)),
        Err(error) if error.kind() == ErrorKind::ConnectionAborted => {
            Err(ErrorKind::Interrupted.into())
        }
        Err(error) => Err(error),
    }
}

/// Rounds up: the kernel counts in seconds, and refuses zero.
fn whole_seconds(time: Duration) -> Duration {
    Duration::from_secs(time.as_secs().saturating_add(u64::from(time.subsec_nanos() > 0)))
}

#[cfg(all(test, not(gopark_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_connection_without_an_address_is_skipped() {
        let no_ip = SockAddr::unix("").unwrap();
        assert_eq!(unless_client_left(Ok(((), no_ip))).unwrap_err().kind(), ErrorKind::Interrupted);
    }
}
