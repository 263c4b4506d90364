//! Simulated UDP. As on loopback, datagrams keep their order, and only a full receiver loses any.

use super::addresses::{destination, loopback_like, seen_from};
use super::network::Kind;
use super::{Simulated, os_error, unsupported};
use crate::source::Direction::Read;
use std::io::{self, ErrorKind, Read as _};
use std::net::{Ipv4Addr, SocketAddr};

/// What a datagram takes of a buffer beside its bytes, so that empty ones fill it too.
const OVERHEAD: usize = 256;
/// The most bytes in one, over IPv4 and over IPv6.
const LONGEST: [usize; 2] = [65_507, 65_527];

/// Where a socket at `local` sends from, and where to, if it is given `address`.
fn route(local: SocketAddr, address: SocketAddr) -> io::Result<(SocketAddr, SocketAddr)> {
    if local.is_ipv4() && address.is_ipv6() {
        return Err(os_error(libc::EAFNOSUPPORT));
    }
    let to = destination(address);
    if to.ip().is_multicast() || to.ip() == Ipv4Addr::BROADCAST {
        return Err(unsupported("a broadcast or multicast address"));
    }
    if !local.ip().is_unspecified() && local.ip().to_canonical().is_ipv4() != to.is_ipv4() {
        return Err(os_error(libc::ENETUNREACH));
    }
    let ip = if local.ip().is_unspecified() { loopback_like(to.ip()) } else { local.ip() };
    Ok(((ip, local.port()).into(), to))
}

impl Simulated {
    pub(crate) fn connect_udp(&self, address: SocketAddr) -> io::Result<()> {
        self.with_endpoint(|endpoint| {
            let (from, to) = route(endpoint.local, address)?;
            endpoint.local = seen_from(endpoint.local, from);
            endpoint.remote = Some(seen_from(endpoint.local, to));
            Ok(())
        })
    }

    /// Sends to `address`, or else to the peer.
    pub(crate) fn send_datagram(
        &self,
        buf: &[u8],
        address: Option<SocketAddr>,
    ) -> io::Result<usize> {
        self.with(|sockets| {
            let endpoint = sockets.get(self.id);
            let address = address.or(endpoint.remote).ok_or(os_error(libc::EDESTADDRREQ))?;
            let (from, to) = route(endpoint.local, address)?;
            if buf.len() > LONGEST[usize::from(to.is_ipv6())] {
                return Err(os_error(libc::EMSGSIZE));
            }
            endpoint.take_error()?;
            let is_to_peer = endpoint.remote.map(destination) == Some(to);

            let listens = |remote: Option<SocketAddr>| {
                remote.is_none_or(|peer| destination(peer) == destination(from))
            };
            match sockets.find(Kind::Udp, to).filter(|&id| listens(sockets.get(id).remote)) {
                Some(id) => {
                    let receiver = sockets.sending_to(id);
                    let sizes = receiver.datagrams.iter().map(|(bytes, _)| bytes.len() + OVERHEAD);
                    if sizes.sum::<usize>() < receiver.options.recv_buffer {
                        receiver
                            .datagrams
                            .push_back((buf.to_vec(), seen_from(receiver.local, from)));
                    } else {
                        sockets.steps.push(format!("a datagram is lost, as {to} is full"));
                    }
                }
                None => {
                    sockets.steps.push(format!("a datagram is lost, as nobody takes it at {to}"));
                    // Only a connected socket hears that.
                    if is_to_peer {
                        sockets.get(self.id).error = Some(libc::ECONNREFUSED);
                        sockets.raise(self.id, Read);
                    }
                }
            }
            Ok(buf.len())
        })
    }

    /// Receives, and if it is to `peek` leaves the datagram.
    pub(crate) fn receive_datagram(
        &self,
        buf: &mut [u8],
        peek: bool,
    ) -> io::Result<(usize, SocketAddr)> {
        self.transfer(Read, |sockets| {
            let endpoint = sockets.get(self.id);
            endpoint.take_error()?;
            if endpoint.arrived == 0 {
                return Err(ErrorKind::WouldBlock.into());
            }
            let (bytes, sender) = &endpoint.datagrams[0];
            let received = (bytes.as_slice().read(buf)?, *sender);
            if !peek {
                endpoint.datagrams.pop_front();
                endpoint.arrived -= 1;
            }
            Ok(received)
        })
    }
}
