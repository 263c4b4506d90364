//! UDP, over IPv4 and IPv6.

use crate::address::{ToSocketAddrs, no_address, resolve, try_each};
use crate::macros::{forward, socket, timeouts};
use crate::source::Source;
use crate::{Pollable, READ, WRITE};
use std::io;
use std::net::{self, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

/// A UDP socket. It is Go's `net.UDPConn`.
///
/// What does not fit the buffer that receives a datagram is lost.
///
/// ```
/// use gopark::net::UdpSocket;
///
/// let (a, b) = (UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.1:0")?);
/// a.send_to(b"ping", b.local_addr()?)?;
/// let mut buf = [0; 16];
/// let (count, sender) = b.recv_from(&mut buf)?;
/// assert_eq!((&buf[..count], sender), (&b"ping"[..], a.local_addr()?));
/// # std::io::Result::Ok(())
/// ```
#[doc(alias = "UDPConn")]
pub struct UdpSocket(Arc<Pollable<net::UdpSocket>>);

socket!(UdpSocket, net::UdpSocket);

impl UdpSocket {
    /// Binds the first of the addresses that can be bound. Port 0 asks for any free one.
    #[doc(alias = "ListenUDP")]
    #[track_caller]
    pub fn bind<A: ToSocketAddrs>(address: A) -> io::Result<UdpSocket> {
        Source::available()?;
        try_each!(address in address => net::UdpSocket::bind(address).and_then(Self::from_std))
    }

    /// Makes the first of the addresses that will do the only peer: [`send`](Self::send) goes
    /// there, and datagrams from elsewhere are dropped.
    #[track_caller]
    pub fn connect<A: ToSocketAddrs>(&self, address: A) -> io::Result<()> {
        try_each!(address in address => self.source().attempt(|| self.0.io.connect(address)))
    }

    /// Sends a datagram to the peer.
    #[track_caller]
    pub fn send(&self, buf: &[u8]) -> io::Result<usize> {
        self.source().perform(&WRITE, || self.0.io.send(buf))
    }

    /// Sends a datagram to the first of the addresses.
    #[track_caller]
    pub fn send_to<A: ToSocketAddrs>(&self, buf: &[u8], address: A) -> io::Result<usize> {
        let address = resolve(&address)?.next().ok_or_else(no_address)?;
        self.source().perform(&WRITE, || self.0.io.send_to(buf, address))
    }

    /// Waits for a datagram.
    #[track_caller]
    pub fn recv(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.source().perform(&READ, || self.0.io.recv(buf))
    }

    /// Waits for a datagram, and says who sent it.
    #[track_caller]
    pub fn recv_from(&self, buf: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.source().perform(&READ, || self.0.io.recv_from(buf))
    }

    /// As [`recv`](Self::recv), but leaves the datagram to be received again.
    #[track_caller]
    pub fn peek(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.source().perform(&READ, || self.0.io.peek(buf))
    }

    /// As [`recv_from`](Self::recv_from), but leaves the datagram to be received again.
    #[track_caller]
    pub fn peek_from(&self, buf: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.source().perform(&READ, || self.0.io.peek_from(buf))
    }

    forward! {
        /// The address that it is bound to.
        fn local_addr() -> SocketAddr;
        /// The address that it is connected to.
        fn peer_addr() -> SocketAddr;
        /// Allows sending to broadcast addresses, `SO_BROADCAST`.
        fn set_broadcast(broadcast: bool) -> ();
        /// Whether it may send to broadcast addresses.
        fn broadcast() -> bool;
        /// Sets the time to live of its packets, `IP_TTL`.
        fn set_ttl(ttl: u32) -> ();
        /// The time to live of its packets.
        fn ttl() -> u32;
        /// Sets the time to live of its IPv4 multicasts, `IP_MULTICAST_TTL`.
        fn set_multicast_ttl_v4(ttl: u32) -> ();
        /// The time to live of its IPv4 multicasts.
        fn multicast_ttl_v4() -> u32;
        /// Has this host receive the socket's IPv4 multicasts too, `IP_MULTICAST_LOOP`.
        fn set_multicast_loop_v4(on: bool) -> ();
        /// Whether this host receives the socket's IPv4 multicasts.
        fn multicast_loop_v4() -> bool;
        /// Has this host receive the socket's IPv6 multicasts too, `IPV6_MULTICAST_LOOP`.
        fn set_multicast_loop_v6(on: bool) -> ();
        /// Whether this host receives the socket's IPv6 multicasts.
        fn multicast_loop_v6() -> bool;
        /// Joins `group` on the interface with that address; the unspecified one lets the system
        /// choose.
        fn join_multicast_v4(group: &Ipv4Addr, interface: &Ipv4Addr) -> ();
        /// Undoes [`join_multicast_v4`](Self::join_multicast_v4).
        fn leave_multicast_v4(group: &Ipv4Addr, interface: &Ipv4Addr) -> ();
        /// Joins `group` on the interface with that index; 0 lets the system choose.
        fn join_multicast_v6(group: &Ipv6Addr, interface: u32) -> ();
        /// Undoes [`join_multicast_v6`](Self::join_multicast_v6).
        fn leave_multicast_v6(group: &Ipv6Addr, interface: u32) -> ();
    }

    timeouts!();
}
