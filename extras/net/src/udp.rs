//! UDP, over IPv4 and IPv6.

use crate::address::{ToSocketAddrs, no_address, resolve, try_each};
use crate::macros::{forward, socket, timeouts};
use crate::sim::{Kind, Simulated};
use crate::socket::Socket;
use crate::source::Source;
use crate::{READ, WRITE};
use gopark_runtime::layer::in_simulation;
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
pub struct UdpSocket(Arc<Socket<net::UdpSocket>>);

socket!(UdpSocket, net::UdpSocket);

impl UdpSocket {
    /// Binds the first of the addresses that can be bound. Port 0 asks for any free one.
    #[doc(alias = "ListenUDP")]
    #[track_caller]
    pub fn bind<A: ToSocketAddrs>(address: A) -> io::Result<UdpSocket> {
        try_each!(address in address => UdpSocket::bind_one(address))
    }

    #[track_caller]
    fn bind_one(address: SocketAddr) -> io::Result<UdpSocket> {
        if in_simulation() {
            return Ok(UdpSocket(Socket::simulated(Simulated::bind(Kind::Udp, address)?)));
        }
        Source::available()?;
        UdpSocket::from_std(net::UdpSocket::bind(address)?)
    }

    /// Makes the first of the addresses that will do the only peer: [`send`](Self::send) goes
    /// there, and datagrams from elsewhere are dropped.
    #[track_caller]
    pub fn connect<A: ToSocketAddrs>(&self, address: A) -> io::Result<()> {
        self.0.begin("connect")?;
        try_each!(address in address => {
            self.0.attempt(|socket| socket.connect(address), |socket| socket.connect_udp(address))
        })
    }

    /// Sends a datagram to the peer.
    #[track_caller]
    pub fn send(&self, buf: &[u8]) -> io::Result<usize> {
        self.0.begin("send")?.perform(&WRITE, || match &*self.0 {
            Socket::Real(socket) => socket.io.send(buf),
            Socket::Simulated(socket) => socket.send_datagram(buf, None),
        })
    }

    /// Sends a datagram to the first of the addresses.
    #[track_caller]
    pub fn send_to<A: ToSocketAddrs>(&self, buf: &[u8], address: A) -> io::Result<usize> {
        let address = resolve(&address)?.next().ok_or_else(no_address)?;
        self.0.begin("send")?.perform(&WRITE, || match &*self.0 {
            Socket::Real(socket) => socket.io.send_to(buf, address),
            Socket::Simulated(socket) => socket.send_datagram(buf, Some(address)),
        })
    }

    /// Waits for a datagram.
    #[track_caller]
    pub fn recv(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.begin("recv")?.perform(&READ, || match &*self.0 {
            Socket::Real(socket) => socket.io.recv(buf),
            Socket::Simulated(socket) => {
                socket.receive_datagram(buf, false).map(|(count, _)| count)
            }
        })
    }

    /// Waits for a datagram, and says who sent it.
    #[track_caller]
    pub fn recv_from(&self, buf: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.0.begin("recv")?.perform(&READ, || match &*self.0 {
            Socket::Real(socket) => socket.io.recv_from(buf),
            Socket::Simulated(socket) => socket.receive_datagram(buf, false),
        })
    }

    /// As [`recv`](Self::recv), but leaves the datagram to be received again.
    #[track_caller]
    pub fn peek(&self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.begin("peek")?.perform(&READ, || match &*self.0 {
            Socket::Real(socket) => socket.io.peek(buf),
            Socket::Simulated(socket) => socket.receive_datagram(buf, true).map(|(count, _)| count),
        })
    }

    /// As [`recv_from`](Self::recv_from), but leaves the datagram to be received again.
    #[track_caller]
    pub fn peek_from(&self, buf: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.0.begin("peek")?.perform(&READ, || match &*self.0 {
            Socket::Real(socket) => socket.io.peek_from(buf),
            Socket::Simulated(socket) => socket.receive_datagram(buf, true),
        })
    }

    forward! {
        /// The address that it is bound to.
        fn local_addr() -> SocketAddr = |socket| socket.local_addr();
        /// The address that it is connected to.
        fn peer_addr() -> SocketAddr = |socket| socket.peer_addr();
        /// Allows sending to broadcast addresses, `SO_BROADCAST`.
        fn set_broadcast(broadcast: bool) -> () = |socket| socket.options(|it| it.broadcast = broadcast);
        /// Whether it may send to broadcast addresses.
        fn broadcast() -> bool = |socket| socket.options(|it| it.broadcast);
        /// Sets the time to live of its packets, `IP_TTL`.
        fn set_ttl(ttl: u32) -> () = |socket| socket.set_ttl(ttl);
        /// The time to live of its packets.
        fn ttl() -> u32 = |socket| socket.options(|it| it.ttl);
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
