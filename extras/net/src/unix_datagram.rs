//! Unix datagram sockets.

use crate::backoff::Backoff;
use crate::macros::{forward, socket, timeouts};
use crate::socket::Socket;
use crate::source::{Retry, Source};
use crate::{READ, WRITE, sys};
use std::io;
use std::net::Shutdown;
use std::os::unix::net::{self, SocketAddr};
use std::path::Path;
use std::sync::Arc;

/// A Unix datagram socket. What does not fit the buffer that receives a datagram is lost. A simulation
/// refuses this kind of socket.
///
/// Unlike with UDP, a full receiver loses nothing. On Linux the sender then waits. macOS and FreeBSD may
/// fail the call with `ENOBUFS` instead.
///
/// ```
/// use gopark::net::UnixDatagram;
///
/// let (near, far) = UnixDatagram::pair()?;
/// gopark::spawn(move || near.send(b"ping"));
/// let mut buf = [0; 16];
/// let count = far.recv(&mut buf)?;
/// assert_eq!(&buf[..count], b"ping");
/// # std::io::Result::Ok(())
/// ```
#[doc(alias = "unixgram")]
pub struct UnixDatagram(Arc<Socket<net::UnixDatagram>>);

socket!(UnixDatagram, net::UnixDatagram);

impl UnixDatagram {
    /// A socket at `path`, which must not exist. As with std's, its file outlives it.
    #[doc(alias = "ListenUnixgram")]
    pub fn bind<P: AsRef<Path>>(path: P) -> io::Result<UnixDatagram> {
        UnixDatagram::bind_addr(&SocketAddr::from_pathname(path)?)
    }

    /// As [`bind`](Self::bind), at a path or an abstract name.
    pub fn bind_addr(address: &SocketAddr) -> io::Result<UnixDatagram> {
        Source::available()?;
        UnixDatagram::from_std(net::UnixDatagram::bind_addr(address)?)
    }

    /// A socket without an address.
    pub fn unbound() -> io::Result<UnixDatagram> {
        UnixDatagram::from_std(net::UnixDatagram::unbound()?)
    }

    /// Two sockets that are connected to each other.
    pub fn pair() -> io::Result<(UnixDatagram, UnixDatagram)> {
        let (a, b) = net::UnixDatagram::pair()?;
        Ok((UnixDatagram::from_std(a)?, UnixDatagram::from_std(b)?))
    }

    /// Makes the socket at `path` the only peer: [`send`](Self::send) goes there, and no other socket
    /// may send here.
    pub fn connect<P: AsRef<Path>>(&self, path: P) -> io::Result<()> {
        self.connect_addr(&SocketAddr::from_pathname(path)?)
    }

    /// Sends a datagram to the peer, on Linux waiting for room.
    #[track_caller]
    pub fn send(&self, buf: &[u8]) -> io::Result<usize> {
        let socket = self.begin()?;
        self.source().perform(&WRITE, || sys::send(socket, buf))
    }

    /// Sends a datagram to the socket at `path`, on Linux waiting for room.
    ///
    /// The kernel announces room only to a connected sender. So while the receiver is full, this
    /// sleeps and tries again, after pauses that grow from 0.1 to 50 ms. [`send`](Self::send) goes on
    /// as soon as there is room.
    #[track_caller]
    pub fn send_to<P: AsRef<Path>>(&self, buf: &[u8], path: P) -> io::Result<usize> {
        self.send_to_addr(buf, &SocketAddr::from_pathname(path)?)
    }

    /// As [`send_to`](Self::send_to), to a path or an abstract name.
    #[track_caller]
    pub fn send_to_addr(&self, buf: &[u8], address: &SocketAddr) -> io::Result<usize> {
        // Waiting for an event would spin: a send that fails frees its copy of the datagram, and the
        // kernel reports that as room to write.
        let mut backoff = Backoff::new();
        let retry = || Retry::After(backoff.next_pause());
        let socket = self.begin()?;
        self.source().perform_with(&WRITE, retry, || socket.send_to_addr(buf, address))
    }

    /// Waits for a datagram.
    #[track_caller]
    pub fn recv(&self, buf: &mut [u8]) -> io::Result<usize> {
        let socket = self.begin()?;
        self.source().perform(&READ, || socket.recv(buf))
    }

    /// Waits for a datagram, and says who sent it.
    #[track_caller]
    pub fn recv_from(&self, buf: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        let socket = self.begin()?;
        self.source().perform(&READ, || socket.recv_from(buf))
    }

    forward! {
        /// As [`connect`](Self::connect), to a path or an abstract name.
        fn connect_addr(address: &SocketAddr) -> ();
        /// The address that it is bound to.
        fn local_addr() -> SocketAddr;
        /// The address that it is connected to.
        fn peer_addr() -> SocketAddr;
        /// Ends receiving, sending or both. Only [`close`](Self::close) ends a wait to receive.
        fn shutdown(how: Shutdown) -> ();
    }

    timeouts!();

    /// Fails in a simulation.
    fn begin(&self) -> io::Result<&net::UnixDatagram> {
        self.0.begin("a datagram")?;
        self.0.only_real("a `UnixDatagram`")
    }
}
