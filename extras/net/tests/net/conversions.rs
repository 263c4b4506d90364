//! What every socket has: conversions to and from std's types and `OwnedFd`, and buffer sizes.

use crate::*;
use gopark::net::{Pollable, UdpSocket, UnixDatagram, UnixListener, UnixStream};
use gopark_testing::everywhere;
use socket2::SockRef;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net as unix;

macro_rules! suite {
    ($name:ident, $ours:ty, $std:ty, $socket:expr) => {
        #[test]
        fn $name() {
            let socket: $ours = $socket;
            let number = socket.as_raw_fd();
            socket.set_recv_buffer_size(10_000).and(socket.set_send_buffer_size(20_000)).unwrap();

            let plain = <$std>::try_from(socket).unwrap();
            assert!(!SockRef::from(&plain).nonblocking().unwrap());
            let fd = OwnedFd::try_from(<$ours>::try_from(plain).unwrap()).unwrap();
            assert!(!SockRef::from(&fd).nonblocking().unwrap());
            let socket = <$ours>::try_from(fd).unwrap();
            assert!(SockRef::from(&socket).nonblocking().unwrap());

            assert_eq!(socket.as_raw_fd(), number);
            assert!((10_000..=20_000).contains(&socket.recv_buffer_size().unwrap()));
            assert!((20_000..=40_000).contains(&socket.send_buffer_size().unwrap()));
            socket.close().unwrap();
            fails(socket.set_recv_buffer_size(1), ErrorKind::NotConnected);
        }
    };
}

suite!(a_tcp_listener_converts, TcpListener, std::net::TcpListener, listener());
suite!(a_tcp_stream_converts, TcpStream, std::net::TcpStream, tcp_pair().0);
suite!(a_udp_socket_converts, UdpSocket, std::net::UdpSocket, {
    UdpSocket::bind("127.0.0.1:0").unwrap()
});
suite!(a_unix_listener_converts, UnixListener, unix::UnixListener, {
    UnixListener::bind_addr(&abstract_address("converts")).unwrap()
});
suite!(a_unix_stream_converts, UnixStream, unix::UnixStream, UnixStream::pair().unwrap().0);
suite!(a_unix_datagram_converts, UnixDatagram, unix::UnixDatagram, {
    UnixDatagram::unbound().unwrap()
});

#[test]
fn timeouts_come_from_std_and_go_back() {
    // Whole ticks of every kernel, which rounds up to those.
    let (read, write) = (Some(Duration::from_millis(20)), Some(Duration::from_secs(7)));
    everywhere(|| {
        let (a, _b) = tcp_pair();
        let a = a.into_std().unwrap();
        a.set_read_timeout(read).and(a.set_write_timeout(write)).unwrap();
        let mut a = TcpStream::from_std(a).unwrap();
        assert_eq!((a.read_timeout().unwrap(), a.write_timeout().unwrap()), (read, write));
        fails(a.read(&mut [0]), ErrorKind::TimedOut);

        a.set_read_timeout(write).and(a.set_write_timeout(None)).unwrap();
        let a = a.into_std().unwrap();
        assert_eq!((a.read_timeout().unwrap(), a.write_timeout().unwrap()), (write, None));
        assert_eq!(Pollable::new(a).unwrap().read_timeout().unwrap(), write);
    });
}
