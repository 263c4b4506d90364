//! Making a TCP connection, to one address or to the first of several that answers.

use crate::address::{no_address, try_each};
use crate::sim::Simulated;
use crate::source::SourceSet;
use crate::{CONNECT, TcpStream, socket, sys};
use gopark_runtime::layer::{Deadline, Registration, in_simulation, posix_only};
use socket2::{Domain, SockRef, Socket};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::time::Duration;

/// How long an attempt goes unanswered before the next begins: the value that RFC 8305 recommends.
/// Most handshakes take less, so a host that is well gets one connection.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

#[track_caller]
pub(crate) fn to_one(address: SocketAddr, timeout: Option<Duration>) -> io::Result<TcpStream> {
    if in_simulation() {
        return Ok(TcpStream(socket::Socket::simulated(Simulated::connect(address)?)));
    }
    let stream = TcpStream(socket::Socket::real(begin(address)?)?);
    stream.set_write_timeout(timeout)?;
    stream.0.source().perform(&CONNECT, || look_again(&SockRef::from(&stream), address))?;
    stream.set_write_timeout(None)?;
    Ok(stream)
}

#[track_caller]
pub(crate) fn to_any(mut addresses: impl Iterator<Item = SocketAddr>) -> io::Result<TcpStream> {
    let first = addresses.next().ok_or_else(no_address)?;
    match addresses.next() {
        None => to_one(first, None),
        // There each attempt ends at once.
        Some(second) if in_simulation() => {
            let all = Vec::from_iter([first, second].into_iter().chain(addresses));
            try_each!(address in all.as_slice() => to_one(address, None))
        }
        Some(second) => race(alternate_families([first, second].into_iter().chain(addresses))),
    }
}

/// Puts the first IPv6 address and the first IPv4 one before the second of each, and so on. A family
/// that is unreachable then costs one delay, however many addresses it has.
fn alternate_families(addresses: impl Iterator<Item = SocketAddr>) -> Vec<SocketAddr> {
    let mut seen = [0, 0];
    let mut ranked = Vec::from_iter(addresses.map(|address| {
        let seen = &mut seen[usize::from(address.is_ipv6())];
        *seen += 1;
        (*seen, address)
    }));
    ranked.sort_by_key(|&(rank, _)| rank);
    ranked.into_iter().map(|(_, address)| address).collect()
}

/// A handshake that is under way.
struct Attempt {
    /// Comes first, so that it leaves the poller before the socket is closed.
    _registration: Registration,
    socket: Socket,
    address: SocketAddr,
}

/// Each round begins one attempt, and lasts until any attempt ends or the next is due.
#[track_caller]
fn race(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let (set, mut addresses) = (SourceSet::new()?, addresses.into_iter());
    let (mut attempts, mut last_error) = (Vec::new(), None);
    loop {
        if let Some(address) = addresses.next() {
            let attempt = begin(address).and_then(|socket| {
                Ok(Attempt { _registration: set.add(socket.as_fd())?, socket, address })
            });
            match attempt {
                Ok(attempt) => attempts.push(attempt),
                Err(error) => {
                    last_error = Some(error);
                    continue;
                }
            }
        } else if attempts.is_empty() {
            return Err(last_error.unwrap_or_else(no_address));
        }

        let first_to_end = || {
            let results =
                attempts.iter().map(|attempt| look_again(&attempt.socket, attempt.address));
            let ended = results.enumerate().find(|(_, result)| !is_pending(result));
            ended.ok_or(ErrorKind::WouldBlock.into())
        };
        let is_last = addresses.len() == 0;
        let until = if is_last { Deadline::NEVER } else { Deadline::after(ATTEMPT_DELAY) };
        match set.perform(&CONNECT, until, first_to_end) {
            Ok((index, Ok(()))) => {
                let Attempt { _registration: registration, socket, .. } = attempts.remove(index);
                drop(registration);
                return socket::Socket::real(socket).map(TcpStream);
            }
            Ok((index, Err(error))) => {
                attempts.remove(index);
                last_error = Some(error);
            }
            // In the last round only the end of the caller's grace is a timeout.
            Err(error) if error.kind() == ErrorKind::TimedOut && !is_last => {}
            Err(error) => return Err(error),
        }
    }
}

/// Starts a handshake. That comes before registering: a socket that is not yet connecting polls as
/// hung up.
fn begin(address: SocketAddr) -> io::Result<Socket> {
    let socket = sys::stream_socket(Domain::for_address(address))?;
    match advance(&socket, address) {
        result if is_pending(&result) => Ok(socket),
        result => result.map(|()| socket),
    }
}

fn is_pending(result: &io::Result<()>) -> bool {
    result.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

/// Says how a handshake that has begun stands.
fn look_again(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    // Linux's `connect` gives the cause of a failure. FreeBSD's calls each one refused.
    if !cfg!(target_os = "linux") || posix_only() {
        if let Some(error) = socket.take_error()? {
            return Err(error);
        }
    }
    advance(socket, address)
}

/// The first `connect` starts the handshake, and each later one says how it stands. Not inlined, to
/// keep its large addresses out of the frame that parks.
#[inline(never)]
fn advance(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    socket.connect(&address.into()).or_else(|error| match error.raw_os_error() {
        Some(libc::EISCONN) => Ok(()),
        Some(libc::EINPROGRESS | libc::EALREADY) => Err(ErrorKind::WouldBlock.into()),
        // No event would follow this one.
        Some(libc::EAGAIN) => Err(io::Error::new(ErrorKind::AddrNotAvailable, error)),
        _ => Err(error),
    })?;
    // If nobody has the port that we call, the kernel may pick it as our own. Our SYN then reaches
    // our own socket, and TCP takes that for a simultaneous open.
    let local = socket.local_addr()?.as_socket();
    if local.is_some_and(|local| local.port() == address.port())
        && socket.peer_addr()?.as_socket() == local
    {
        // A reset leaves no TIME_WAIT behind, which would keep the server from binding its port.
        socket.set_linger(Some(Duration::ZERO))?;
        return Err(io::Error::from_raw_os_error(libc::ECONNREFUSED));
    }
    Ok(())
}

#[cfg(all(test, not(gopark_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_socket_that_reaches_itself_is_refused_and_frees_the_port() {
        let _watchdog = gopark_testing::watchdog();
        // Binding makes certain what the kernel's choice of a port does now and then.
        let socket = Socket::new(Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 79], 0)).into()).unwrap();
        let address = socket.local_addr().unwrap().as_socket().unwrap();
        assert_eq!(advance(&socket, address).unwrap_err().kind(), ErrorKind::ConnectionRefused);
        assert_eq!(socket.peer_addr().unwrap().as_socket(), Some(address));
        drop(socket);
        std::net::TcpListener::bind(address).unwrap();
    }

    #[test]
    fn the_families_take_turns_and_the_first_address_stays_first() {
        let [a, b, c, x, y] = ["[::1]:1", "[::1]:2", "[::1]:3", "127.0.0.1:1", "127.0.0.1:2"]
            .map(|address| address.parse().unwrap());
        assert_eq!(alternate_families([a, b, c, x, y].into_iter()), [a, x, b, y, c]);
    }
}
