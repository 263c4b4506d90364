//! Simulated TCP, and pairs of Unix stream sockets.

use super::addresses::{destination, loopback_like, seen_from};
use super::network::{Id, Kind, Sockets, piece_of};
use super::{Simulated, current_network, os_error};
use crate::source::Direction::{self, Read, Write};
use gopark_runtime::layer::{point_on, random};
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read as _};
use std::net::{Ipv4Addr, Shutdown, SocketAddr};

impl Simulated {
    /// As on loopback, the handshake is over at once, and the connection waits in the backlog.
    #[track_caller]
    pub(crate) fn connect(address: SocketAddr) -> io::Result<Simulated> {
        point_on("connect", &format!("TCP {address}").into());
        let network = current_network();
        let client = network.change(|sockets| {
            let to = destination(address);
            let listener = sockets.find(Kind::Listener, to).ok_or(os_error(libc::ECONNREFUSED))?;
            let from =
                sockets.with_free_port(Kind::Listener, (loopback_like(to.ip()), 0).into())?;
            let listens_at = sockets.get(listener).local;
            let mut add = |viewer, local, remote| {
                let (local, remote) = (seen_from(viewer, local), seen_from(viewer, remote));
                let (id, source) =
                    sockets.add(Kind::Tcp, format!("TCP {local} (peer {remote})"), local);
                sockets.get(id).remote = Some(remote);
                (id, source)
            };
            let client = add(address, from, to);
            let server = add(listens_at, to, from);
            sockets.join(client.0, server.0);
            sockets.get(server.0).options = sockets.get(listener).options.clone();
            sockets.get(listener).backlog.push_back((server, seen_from(listens_at, from)));
            sockets.raise(listener, Read);
            io::Result::Ok(client)
        })?;
        Ok(Simulated::new(&network, client))
    }

    pub(crate) fn pair() -> (Simulated, Simulated) {
        let network = current_network();
        let (a, b) = network.change(|sockets| {
            let nowhere = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
            let (first, second) = (sockets.opened + 1, sockets.opened + 2);
            let a =
                sockets.add(Kind::Unix, format!("Unix socket {first} (peer {second})"), nowhere);
            let b =
                sockets.add(Kind::Unix, format!("Unix socket {second} (peer {first})"), nowhere);
            sockets.join(a.0, b.0);
            (a, b)
        });
        (Simulated::new(&network, a), Simulated::new(&network, b))
    }

    pub(crate) fn accept(&self) -> io::Result<(Simulated, SocketAddr)> {
        let next = |sockets: &mut Sockets| {
            sockets.get(self.id).backlog.pop_front().ok_or(ErrorKind::WouldBlock.into())
        };
        let (connection, client) = self.transfer(Read, next)?;
        Ok((Simulated::new(&self.network, connection), client))
    }

    pub(crate) fn read(&self, bufs: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        self.receive(bufs, false)
    }

    pub(crate) fn peek(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.receive(&mut [IoSliceMut::new(buf)], true)
    }

    fn receive(&self, bufs: &mut [IoSliceMut<'_>], peek: bool) -> io::Result<usize> {
        self.transfer(Read, |sockets| {
            let endpoint = sockets.get(self.id);
            let room: usize = bufs.iter().map(|buf| buf.len()).sum();
            if room == 0 {
                return Ok(0);
            }
            if endpoint.bytes.is_empty() {
                // A reader that has been told of the end of the stream goes on finding that.
                if !endpoint.has_fin {
                    endpoint.take_error()?;
                }
                let has_ended = endpoint.ended[Read as usize];
                return if has_ended { Ok(0) } else { Err(ErrorKind::WouldBlock.into()) };
            }
            // Between Unix sockets nothing is ever late, and programs may count on that.
            if endpoint.arrived == 0 && endpoint.kind == Kind::Unix {
                endpoint.arrived = piece_of(endpoint.bytes.len(), &random);
                // Another reader may have waited for these bytes to arrive.
                sockets.raise(self.id, Read);
            }
            let endpoint = sockets.get(self.id);
            if endpoint.arrived == 0 {
                return Err(ErrorKind::WouldBlock.into());
            }
            let count = room.min(endpoint.arrived);
            // That moves the whole buffer, which is too much to do at every read.
            if endpoint.bytes.as_slices().0.len() < count {
                endpoint.bytes.make_contiguous();
            }
            let count = (&endpoint.bytes.as_slices().0[..count]).read_vectored(bufs)?;
            if !peek {
                endpoint.bytes.drain(..count);
                endpoint.arrived -= count;
                if let Some(peer) = endpoint.peer {
                    sockets.raise(peer, Write);
                }
            }
            Ok(count)
        })
    }

    pub(crate) fn write(&self, bufs: &[IoSlice<'_>]) -> io::Result<usize> {
        self.transfer(Write, |sockets| {
            let length: usize = bufs.iter().map(|buf| buf.len()).sum();
            let endpoint = sockets.get(self.id);
            if endpoint.kind == Kind::Tcp {
                endpoint.take_error()?;
            }
            if endpoint.ended[Write as usize] {
                return Err(os_error(libc::EPIPE));
            }
            if length == 0 {
                return Ok(0);
            }
            let (send_buffer, peer) = (endpoint.options.send_buffer, endpoint.peer);
            let Some(peer) = peer.filter(|&peer| sockets.get(peer).ended != [true, true]) else {
                // TCP learns that its peer is closed, or shut down, from the reset that answers these bytes.
                for id in peer.into_iter().chain([self.id]) {
                    sockets.reset(id);
                }
                return Ok(length.min(send_buffer));
            };
            let receiver = sockets.sending_to(peer);
            // Between Unix sockets, all that is unread counts against the sender.
            let recv_buffer =
                if receiver.kind == Kind::Tcp { receiver.options.recv_buffer } else { 0 };
            let room = (send_buffer + recv_buffer).saturating_sub(receiver.bytes.len());
            if room == 0 {
                return Err(ErrorKind::WouldBlock.into());
            }
            let mut count = 0;
            for buf in bufs {
                let part = &buf[..buf.len().min(room - count)];
                receiver.bytes.extend(part);
                count += part.len();
            }
            Ok(count)
        })
    }

    pub(crate) fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        self.with(|sockets| {
            let endpoint = sockets.get(self.id);
            let (kind, peer) = (endpoint.kind, endpoint.peer);
            if kind == Kind::Tcp && endpoint.remote.is_none() {
                return Err(os_error(libc::ENOTCONN));
            }
            if how != Shutdown::Read {
                sockets.end(self.id, Write);
                if let Some(peer) = peer {
                    sockets.end_of_stream(peer);
                }
            }
            if how != Shutdown::Write {
                sockets.end(self.id, Read);
                // TCP has no way to tell the peer.
                if let (Some(peer), Kind::Unix) = (peer, kind) {
                    sockets.end(peer, Write);
                }
            }
            Ok(())
        })
    }
}

impl Sockets {
    fn join(&mut self, a: Id, b: Id) {
        self.get(a).peer = Some(b);
        self.get(b).peer = Some(a);
    }

    fn end(&mut self, id: Id, direction: Direction) {
        let endpoint = self.get(id);
        endpoint.ended[direction as usize] = true;
        if endpoint.has_fin && endpoint.ended[Write as usize] {
            endpoint.remote = None;
        }
        self.raise(id, direction);
    }

    /// The peer of `id` has ended writing in good order.
    fn end_of_stream(&mut self, id: Id) {
        let endpoint = self.get(id);
        endpoint.has_fin |= endpoint.kind == Kind::Tcp && endpoint.remote.is_some();
        self.end(id, Read);
    }

    /// The peer of `id` is closed. That is a reset if it has `left_unread` what it was sent.
    pub(super) fn hang_up_on(&mut self, id: Id, left_unread: bool) {
        self.get(id).peer = None;
        if left_unread {
            self.reset(id);
        }
        self.end_of_stream(id);
        if self.get(id).kind == Kind::Unix {
            self.end(id, Write);
        }
    }

    fn reset(&mut self, id: Id) {
        let endpoint = self.get(id);
        if endpoint.kind == Kind::Tcp && endpoint.remote.take().is_none() {
            return;
        }
        endpoint.error = Some(if endpoint.has_fin { libc::EPIPE } else { libc::ECONNRESET });
        // It does not overtake what was sent before it.
        endpoint.arrived = endpoint.bytes.len();
        let step = format!("{} is reset", endpoint.name);
        self.steps.push(step);
        self.end(id, Read);
        self.end(id, Write);
    }
}
