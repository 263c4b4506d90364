//! The socket calls and constants that differ between kernels. `GOPARK_FALLBACKS=posix` takes the
//! portable forms on Linux too.

use crate::source::Source;
use gopark_runtime::layer::posix_only;
use socket2::{Domain, SockAddr, SockRef, Socket, Type};
use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::os::unix::net::SocketAddr;
use std::path::Path;

/// macOS has this flag too. Its `SO_NOSIGPIPE` would not do, as std does not set that on a pair.
const NO_SIGPIPE: libc::c_int = libc::MSG_NOSIGNAL;
/// `IOV_MAX`, on all three systems.
pub(crate) const MOST_BUFFERS: usize = 1024;

/// A new non-blocking stream socket, if a runtime can poll it.
pub(crate) fn stream_socket(domain: Domain) -> io::Result<Socket> {
    Source::available()?;
    if !posix_only() {
        #[cfg(target_os = "linux")]
        return Socket::new(domain, Type::STREAM.nonblocking(), None);
    }
    let socket = Socket::new(domain, Type::STREAM, None)?;
    socket.set_nonblocking(true).map(|()| socket)
}

/// Accepts a connection as a non-blocking socket.
#[inline]
pub(crate) fn accept(listener: &impl AsFd) -> io::Result<(Socket, SockAddr)> {
    if !posix_only() {
        #[cfg(target_os = "linux")]
        return SockRef::from(listener).accept4(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK);
    }
    let (socket, address) = SockRef::from(listener).accept()?;
    socket.set_nonblocking(true).map(|()| (socket, address))
}

/// Writes without raising `SIGPIPE`.
#[inline]
pub(crate) fn send(socket: &impl AsFd, buf: &[u8]) -> io::Result<usize> {
    SockRef::from(socket).send_with_flags(buf, NO_SIGPIPE)
}

/// As [`send`], from at most [`MOST_BUFFERS`] buffers.
pub(crate) fn send_vectored(socket: &impl AsFd, bufs: &[IoSlice<'_>]) -> io::Result<usize> {
    SockRef::from(socket).send_vectored_with_flags(bufs, NO_SIGPIPE)
}

/// Converts a path, or on Linux an abstract name.
pub(crate) fn unix_address(address: &SocketAddr) -> io::Result<SockAddr> {
    #[cfg(target_os = "linux")]
    if let Some(name) = std::os::linux::net::SocketAddrExt::as_abstract_name(address) {
        use std::os::unix::ffi::OsStrExt;
        return SockAddr::unix(std::ffi::OsStr::from_bytes(&[b"\0", name].concat()));
    }
    SockAddr::unix(address.as_pathname().unwrap_or(Path::new("")))
}
