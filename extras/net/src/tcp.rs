//! TCP, over IPv4 and IPv6.

use crate::address::{ToSocketAddrs, resolve, try_each};
use crate::macros::{forward, socket, stream, timeouts};
use crate::source::Source;
use crate::{ACCEPT, Incoming, Pollable, READ, connect, sys};
use socket2::{Domain, Socket, TcpKeepalive};
use std::io::{self, ErrorKind, Read};
use std::net::{self, Shutdown, SocketAddr};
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
pub struct TcpListener(Arc<Pollable<net::TcpListener>>);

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
pub struct TcpStream(pub(crate) Arc<Pollable<net::TcpStream>>);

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

    fn bind_one(address: SocketAddr) -> io::Result<TcpListener> {
        let socket = sys::stream_socket(Domain::for_address(address))?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(i32::MAX)?;
        Pollable::shared(socket).map(TcpListener)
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
        Source::available()?;
        let (socket, peer) = self.source().perform(&ACCEPT, || self.accept_now())?;
        Ok((TcpStream(Pollable::shared(socket)?), peer))
    }

    /// Not inlined, to keep its large address out of the frame that parks.
    #[inline(never)]
    fn accept_now(&self) -> io::Result<(Socket, SocketAddr)> {
        match sys::accept(&self.0.io) {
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
        self.option(|socket| socket.set_keepalive(keepalive))
    }

    /// Whether a silent peer is probed.
    pub fn keepalive(&self) -> io::Result<bool> {
        self.option(Socket::keepalive)
    }

    /// Turns keep-alive on, with the first probe after a silence of `time`, rounded up to whole
    /// seconds. Linux's default is two hours.
    #[doc(alias = "SetKeepAlivePeriod", alias = "TCP_KEEPIDLE")]
    pub fn set_keepalive_time(&self, time: Duration) -> io::Result<()> {
        let setting = TcpKeepalive::new().with_time(whole_seconds(time));
        self.option(|socket| socket.set_tcp_keepalive(&setting))
    }

    /// The silence after which the first probe is sent.
    pub fn keepalive_time(&self) -> io::Result<Duration> {
        self.option(Socket::tcp_keepalive_time)
    }

    /// Turns keep-alive on, with `interval`, rounded up to whole seconds, between unanswered probes.
    #[doc(alias = "TCP_KEEPINTVL")]
    pub fn set_keepalive_interval(&self, interval: Duration) -> io::Result<()> {
        let setting = TcpKeepalive::new().with_interval(whole_seconds(interval));
        self.option(|socket| socket.set_tcp_keepalive(&setting))
    }

    /// The time between unanswered probes.
    pub fn keepalive_interval(&self) -> io::Result<Duration> {
        self.option(Socket::tcp_keepalive_interval)
    }

    /// Turns keep-alive on, and has the connection fail after so many unanswered probes.
    #[doc(alias = "TCP_KEEPCNT")]
    pub fn set_keepalive_retries(&self, retries: u32) -> io::Result<()> {
        self.option(|socket| socket.set_tcp_keepalive(&TcpKeepalive::new().with_retries(retries)))
    }

    /// The number of unanswered probes after which the connection fails.
    pub fn keepalive_retries(&self) -> io::Result<u32> {
        self.option(Socket::tcp_keepalive_retries)
    }

    timeouts!();
}

/// Rounds up: the kernel counts in seconds, and refuses zero.
fn whole_seconds(time: Duration) -> Duration {
    Duration::from_secs(time.as_secs().saturating_add(u64::from(time.subsec_nanos() > 0)))
}
