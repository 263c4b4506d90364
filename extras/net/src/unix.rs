//! Unix stream sockets.

use crate::backoff::Backoff;
use crate::macros::{forward, socket, stream, timeouts};
use crate::sim::Simulated;
use crate::socket::Socket;
use crate::source::Source;
use crate::{ACCEPT, Incoming, READ, sys};
use gopark_runtime::layer::{Deadline, end_of_grace, in_simulation, sleep};
use socket2::Domain;
use std::io::{self, ErrorKind};
use std::os::unix::net::{self, SocketAddr};
use std::path::Path;
use std::sync::Arc;

/// A Unix socket that listens for connections. As with std's, its file outlives it. A simulation
/// refuses it.
///
/// ```
/// use gopark::net::{UnixListener, UnixStream};
/// use std::io::{Write, read_to_string};
///
/// let path = std::env::temp_dir().join(format!("gopark-{}.sock", std::process::id()));
/// let listener = UnixListener::bind(&path)?;
/// gopark::spawn(move || listener.accept()?.0.write_all(b"hello"));
/// assert_eq!(read_to_string(UnixStream::connect(&path)?)?, "hello");
/// std::fs::remove_file(path)?;
/// # std::io::Result::Ok(())
/// ```
pub struct UnixListener(Arc<Socket<net::UnixListener>>);

/// A connection between Unix sockets. Tasks share it as they do a [`TcpStream`](crate::TcpStream).
///
/// ```
/// use gopark::net::UnixStream;
/// use std::io::{Write, read_to_string};
///
/// let (mut near, far) = UnixStream::pair()?;
/// gopark::spawn(move || near.write_all(b"hello"));
/// assert_eq!(read_to_string(far)?, "hello");
/// # std::io::Result::Ok(())
/// ```
#[doc(alias = "UnixConn")]
pub struct UnixStream(pub(crate) Arc<Socket<net::UnixStream>>);

socket!(UnixListener, net::UnixListener);
socket!(UnixStream, net::UnixStream);
stream!(UnixStream);

impl UnixListener {
    /// Listens at `path`, which must not exist, with the longest backlog that the system allows.
    pub fn bind<P: AsRef<Path>>(path: P) -> io::Result<UnixListener> {
        UnixListener::bind_addr(&SocketAddr::from_pathname(path)?)
    }

    /// As [`bind`](Self::bind), at a path or an abstract name.
    pub fn bind_addr(address: &SocketAddr) -> io::Result<UnixListener> {
        Source::available()?;
        let listener = net::UnixListener::bind_addr(address)?;
        socket2::SockRef::from(&listener).listen(i32::MAX)?;
        UnixListener::from_std(listener)
    }

    /// Waits for a connection.
    #[track_caller]
    pub fn accept(&self) -> io::Result<(UnixStream, SocketAddr)> {
        Source::available()?;
        let listener = self.0.only_real("a `UnixListener`")?;
        let (stream, peer) = self.source().perform(&ACCEPT, || listener.accept())?;
        stream.set_nonblocking(true)?;
        Ok((UnixStream(Socket::real(stream)?), peer))
    }

    /// The results of calling [`accept`](Self::accept) again and again.
    pub fn incoming(&self) -> Incoming<'_, UnixListener> {
        Incoming(self)
    }

    forward! {
        /// The address that it listens on.
        fn local_addr() -> SocketAddr;
    }
}

impl<'a> IntoIterator for &'a UnixListener {
    type Item = io::Result<UnixStream>;
    type IntoIter = Incoming<'a, UnixListener>;

    fn into_iter(self) -> Self::IntoIter {
        self.incoming()
    }
}

impl UnixStream {
    /// Connects to the listener at `path`. While its backlog is full, this waits on Linux. macOS and
    /// FreeBSD give `ConnectionRefused`.
    #[track_caller]
    pub fn connect<P: AsRef<Path>>(path: P) -> io::Result<UnixStream> {
        UnixStream::connect_addr(&SocketAddr::from_pathname(path)?)
    }

    /// As [`connect`](Self::connect), to a path or an abstract name.
    #[track_caller]
    pub fn connect_addr(address: &SocketAddr) -> io::Result<UnixStream> {
        let (socket, address) = (sys::stream_socket(Domain::UNIX)?, sys::unix_address(address)?);
        let mut backoff = Backoff::new();
        let mut grace = Deadline::NEVER;
        // The kernel sends no event when the backlog has room again, so we must keep asking.
        while let Err(error) = socket.connect(&address) {
            if error.kind() != ErrorKind::WouldBlock {
                return Err(error);
            }
            grace = grace.min(end_of_grace());
            if grace.has_passed() {
                return Err(ErrorKind::TimedOut.into());
            }
            sleep(Deadline::after(backoff.next_pause()));
        }
        Socket::real(socket).map(UnixStream)
    }

    /// Two sockets that are connected to each other.
    pub fn pair() -> io::Result<(UnixStream, UnixStream)> {
        if in_simulation() {
            let (a, b) = Simulated::pair();
            return Ok((UnixStream(Socket::simulated(a)), UnixStream(Socket::simulated(b))));
        }
        let (a, b) = net::UnixStream::pair()?;
        Ok((UnixStream::from_std(a)?, UnixStream::from_std(b)?))
    }

    /// Unlike TCP's, a short read here may leave bytes behind: it stops where descriptors or
    /// credentials were passed.
    #[inline]
    #[track_caller]
    fn receive(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.begin("read")?.perform(&READ, || self.read_now(buf))
    }

    forward! {
        /// The address of this end.
        fn local_addr() -> SocketAddr = |_| unnamed();
        /// The address of the other end.
        fn peer_addr() -> SocketAddr = |_| unnamed();
    }

    timeouts!();
}

/// The address of either end of a pair.
fn unnamed() -> io::Result<SocketAddr> {
    SocketAddr::from_pathname("")
}
