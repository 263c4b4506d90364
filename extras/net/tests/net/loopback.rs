//! What sockets do on loopback, and so in a simulation: each test runs on both.

use crate::*;
use gopark::context::{Context, Error};
use gopark::net::{UdpSocket, lookup_host};
use gopark::{sim, spawn};
use gopark_testing::{on_procs, until, watchdog};
use std::io::ErrorKind::*;
use std::io::{IoSlice, IoSliceMut, read_to_string};
use std::net::{Ipv4Addr, Shutdown, SocketAddr};

fn on_both(test: impl Fn() + Sync) {
    // The simulation follows Linux, and other kernels differ in details.
    if cfg!(target_os = "linux") {
        on_procs(2, &test);
    }
    let _watchdog = watchdog();
    sim::check(0..20, &test).unwrap();
}

/// Tests beside this one use 127.0.0.1, so a port that is free here stays free.
fn apart(host: u8) -> SocketAddr {
    ([127, 0, 23, host], 0).into()
}

fn udp() -> UdpSocket {
    UdpSocket::bind("127.0.0.1:0").unwrap()
}

#[test]
fn the_two_ends_agree_on_their_addresses() {
    on_both(|| {
        let listener = TcpListener::bind("localhost:0").unwrap();
        let address = listener.local_addr().unwrap();
        assert!(address.ip().is_loopback() && address.port() != 0);
        let client = TcpStream::connect(("localhost", address.port())).unwrap();
        let (server, peer) = listener.accept().unwrap();
        assert_eq!((client.peer_addr().unwrap(), server.local_addr().unwrap()), (address, address));
        assert_eq!((client.local_addr().unwrap(), server.peer_addr().unwrap()), (peer, peer));
        assert_ne!(peer.port(), address.port());

        let (a, _b) = unix_pair();
        assert!(a.local_addr().unwrap().is_unnamed() && a.peer_addr().unwrap().is_unnamed());
        assert!(
            lookup_host("localhost:7").unwrap().all(|it| it.ip().is_loopback() && it.port() == 7)
        );
        fails(lookup_host("localhost"), InvalidInput);
        fails(lookup_host("localhost:http"), InvalidInput);
    });
}

#[test]
fn a_port_is_taken_until_its_listener_is_closed() {
    on_both(|| {
        let listener = TcpListener::bind(apart(1)).unwrap();
        let address = listener.local_addr().unwrap();
        fails(TcpListener::bind(address), AddrInUse);
        let datagrams = UdpSocket::bind(address).unwrap();
        fails(UdpSocket::bind(address), AddrInUse);
        drop(datagrams);

        let client = TcpStream::connect(address).unwrap();
        let (server, _) = listener.accept().unwrap();
        listener.close().unwrap();
        fails(TcpStream::connect(address), ConnectionRefused);
        fails(TcpStream::connect_timeout(&address, Duration::from_secs(3600)), ConnectionRefused);
        let _successor = TcpListener::bind(address).unwrap();
        carries(client, server);
    });
}

#[test]
fn connect_goes_on_to_the_address_that_answers() {
    on_both(|| {
        let (gone, listener) =
            (TcpListener::bind(apart(2)).unwrap().local_addr().unwrap(), listener());
        let addresses = [gone, listener.local_addr().unwrap()];
        assert_eq!(TcpStream::connect(&addresses[..]).unwrap().peer_addr().unwrap(), addresses[1]);
    });
}

#[test]
fn closing_a_listener_resets_its_backlog() {
    on_both(|| {
        let listener = listener();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        drop(listener);
        fails(client.read(&mut [0]), ConnectionReset);
    });
}

#[test]
fn what_was_sent_before_a_close_is_read_and_then_comes_the_end() {
    on_both(|| {
        let (mut a, b) = tcp_pair();
        a.write_all(b"last words").unwrap();
        let clone = a.try_clone().unwrap();
        drop(a);
        (&clone).write_all(b"!").unwrap();
        drop(clone);
        assert_eq!(read_to_string(&b).unwrap(), "last words!");
        assert_eq!((&b).read(&mut [0]).unwrap(), 0);
    });
}

#[test]
fn a_write_to_a_closed_peer_fails_at_once_on_unix_and_the_second_time_on_tcp() {
    on_both(|| {
        let (mut a, _) = unix_pair();
        fails(a.write(b"x"), BrokenPipe);

        let (mut a, _) = tcp_pair();
        assert_eq!(a.read(&mut [0]).unwrap(), 0);
        assert_eq!(a.write(b"x").unwrap(), 1);
        until(|| a.peer_addr().is_err());
        fails(a.write(b"x"), BrokenPipe);
        fails(a.shutdown(Shutdown::Write), NotConnected);
        assert_eq!(a.read(&mut [0]).unwrap(), 0);
    });
}

#[test]
fn a_write_to_a_peer_that_has_shut_down_is_answered_with_a_reset() {
    on_both(|| {
        let (mut a, mut b) = tcp_pair();
        b.shutdown(Shutdown::Both).unwrap();
        assert_eq!(a.read(&mut [0]).unwrap(), 0);
        assert_eq!(a.write(b"x").unwrap(), 1);
        let mut error = None;
        until(|| {
            error = a.take_error().unwrap();
            error.is_some()
        });
        assert_eq!(error.unwrap().kind(), BrokenPipe);
        fails(flood(a), BrokenPipe);
        fails(b.read(&mut [0]), ConnectionReset);
    });
}

#[test]
fn once_both_ends_have_finished_there_is_no_connection() {
    on_both(|| {
        let (mut a, b) = tcp_pair();
        a.shutdown(Shutdown::Write).unwrap();
        assert!(a.peer_addr().is_ok());
        drop(b);
        assert_eq!(a.read(&mut [0]).unwrap(), 0);
        fails(a.shutdown(Shutdown::Both), NotConnected);
        fails(a.peer_addr(), NotConnected);
    });
}

#[test]
fn bytes_that_were_sent_before_a_reset_have_arrived_by_then() {
    on_both(|| {
        let (mut a, mut b) = tcp_pair();
        a.write_all(b"x").unwrap();
        b.peek(&mut [0]).unwrap();
        b.write_all(b"bye").unwrap();
        drop(b);
        until(|| a.peer_addr().is_err());
        a.set_nonblocking(true).unwrap();
        assert_eq!(a.read(&mut [0; 8]).unwrap(), 3);
    });
}

#[test]
fn a_loop_may_poll_for_an_error() {
    on_both(|| {
        let (mut a, b) = tcp_pair();
        a.write_all(b"x").unwrap();
        spawn(move || b.peek(&mut [0]));
        while a.take_error().unwrap().is_none() {}
    });
}

/// Has a task write to `stream` until it has to wait for room, and then go on with `rest`.
fn stalled_writer(
    stream: &UnixStream,
    rest: fn(UnixStream) -> io::Result<()>,
) -> gopark::JoinHandle<io::Result<()>> {
    stream.set_nonblocking(true).unwrap();
    fails(flood(stream), WouldBlock);
    stream.set_nonblocking(false).unwrap();
    let stream = stream.try_clone().unwrap();
    let writer = spawn(move || rest(stream));
    gopark_testing::until_parked(1);
    writer
}

#[test]
fn a_shutdown_wakes_a_writer_that_waits_for_room() {
    on_both(|| {
        let (a, _b) = unix_pair();
        let writer = stalled_writer(&a, flood);
        a.shutdown(Shutdown::Write).unwrap();
        fails(writer.join().unwrap(), BrokenPipe);
    });
}

#[test]
fn a_larger_buffer_wakes_a_writer_that_waits_for_room() {
    on_both(|| {
        let (a, _b) = unix_pair();
        a.set_send_buffer_size(4096).unwrap();
        let writer = stalled_writer(&a, |mut a| a.write_all(&[0; 1 << 16]));
        a.set_send_buffer_size(200 << 10).unwrap();
        writer.join().unwrap().unwrap();
    });
}

#[test]
fn udp_has_no_way_from_one_family_to_the_other() {
    if std::net::UdpSocket::bind("[::1]:0").is_err() {
        return gopark_testing::skip("there is no IPv6");
    }
    on_both(|| {
        let (from, to) = (UdpSocket::bind("[::1]:0").unwrap(), udp());
        fails(from.send_to(b"x", to.local_addr().unwrap()), NetworkUnreachable);
    });
}

#[test]
fn a_close_with_bytes_unread_is_a_reset() {
    on_both(|| {
        let (mut a, b) = tcp_pair();
        a.write_all(b"x").unwrap();
        b.peek(&mut [0]).unwrap();
        drop(b);
        fails(a.read(&mut [0]), ConnectionReset);
        assert_eq!(a.read(&mut [0]).unwrap(), 0);
        fails(a.write(b"x"), BrokenPipe);

        let (mut a, b) = unix_pair();
        a.write_all(b"x").unwrap();
        drop(b);
        fails(a.read(&mut [0]), ConnectionReset);
        assert_eq!(a.read(&mut [0]).unwrap(), 0);
    });
}

#[test]
fn a_writer_that_waits_for_room_learns_that_its_peer_is_gone() {
    on_both(|| {
        let (a, b) = tcp_pair();
        let writer = spawn(move || flood(a));
        b.peek(&mut [0]).unwrap();
        drop(b);
        fails(writer.join().unwrap(), ConnectionReset);
    });
}

#[test]
fn only_a_unix_peer_learns_that_reading_has_ended() {
    on_both(|| {
        let (mut a, b) = unix_pair();
        b.shutdown(Shutdown::Read).unwrap();
        fails(a.write(b"x"), BrokenPipe);

        let (mut a, mut b) = tcp_pair();
        b.shutdown(Shutdown::Read).unwrap();
        assert_eq!(b.read(&mut [0]).unwrap(), 0);
        a.write_all(b"x").unwrap();
    });
}

#[test]
fn peek_leaves_the_bytes_and_vectored_calls_keep_their_order() {
    on_both(|| {
        let (mut a, mut b) = tcp_pair();
        assert_eq!(a.write_vectored(&[b"ab", &b""[..], b"cd"].map(IoSlice::new)).unwrap(), 4);
        let mut buf = [0; 8];
        until(|| b.peek(&mut buf).unwrap() == 4);
        let (mut x, mut y) = ([0; 1], [0; 3]);
        let bufs = &mut [IoSliceMut::new(&mut x), IoSliceMut::new(&mut y)];
        assert_eq!(b.read_vectored(bufs).unwrap(), 4);
        assert_eq!((&buf[..4], &x, &y), (&b"abcd"[..], b"a", b"bcd"));
    });
}

#[test]
fn bytes_between_unix_sockets_are_never_late() {
    on_both(|| {
        let (a, b) = unix_pair();
        b.set_nonblocking(true).unwrap();
        carries(a, b);
    });
}

#[test]
fn options_keep_what_they_are_given() {
    on_both(|| {
        let (a, _b) = tcp_pair();
        assert!(!a.nodelay().unwrap() && !a.keepalive().unwrap());
        a.set_nodelay(true).and(a.set_ttl(7)).and(a.set_recv_buffer_size(10_000)).unwrap();
        a.set_keepalive_time(Duration::from_millis(1500)).and(a.set_keepalive_retries(3)).unwrap();
        a.set_keepalive_interval(Duration::from_secs(4)).and(a.set_send_buffer_size(9000)).unwrap();
        let a = a.try_clone().unwrap();
        assert!(
            a.nodelay().unwrap() && a.keepalive().unwrap() && a.take_error().unwrap().is_none()
        );
        assert_eq!((a.ttl().unwrap(), a.keepalive_retries().unwrap()), (7, 3));
        assert_eq!(
            (a.recv_buffer_size().unwrap(), a.send_buffer_size().unwrap()),
            (20_000, 18_000)
        );
        assert_eq!(a.keepalive_time().unwrap(), Duration::from_secs(2));
        assert_eq!(a.keepalive_interval().unwrap(), Duration::from_secs(4));
        fails(a.set_ttl(256), InvalidInput);
    });
}

#[test]
fn a_context_and_an_abort_end_a_wait() {
    on_both(|| {
        let (listener, (a, b)) = (listener(), tcp_pair());
        let (ctx, _cancel) = Context::background().with_timeout(MOMENT);
        assert_eq!(ctx.run(|| (&a).read(&mut [0])).unwrap_err(), Error::DeadlineExceeded);
        carries(b, a);
        let acceptor = spawn(move || listener.accept());
        acceptor.abort();
        assert!(acceptor.join().is_err());
    });
}

#[test]
fn datagrams_keep_their_bounds_and_name_their_sender() {
    on_both(|| {
        let (a, b, mut buf) = (udp(), udp(), [0; 4]);
        let (from, to) = (a.local_addr().unwrap(), b.local_addr().unwrap());
        for datagram in [&b"too long"[..], b"", b"ok"] {
            assert_eq!(a.send_to(datagram, to).unwrap(), datagram.len());
        }
        assert_eq!(b.peek_from(&mut buf).unwrap(), (4, from));
        assert_eq!((b.recv_from(&mut buf).unwrap(), &buf), ((4, from), b"too "));
        assert_eq!((b.recv(&mut buf).unwrap(), b.recv(&mut buf).unwrap()), (0, 2));
        assert_eq!(a.send_to(&[0; 65_508], to).unwrap_err().raw_os_error(), Some(libc::EMSGSIZE));
        assert_eq!(a.send(b"x").unwrap_err().raw_os_error(), Some(libc::EDESTADDRREQ));
        fails(a.peer_addr(), NotConnected);
    });
}

#[test]
fn a_connected_udp_socket_hears_only_its_peer_and_learns_that_it_is_gone() {
    on_both(|| {
        let (a, stranger, mut buf) = (udp(), udp(), [0; 8]);
        let peer = UdpSocket::bind(apart(3)).unwrap();
        a.connect(peer.local_addr().unwrap()).unwrap();
        stranger.send_to(b"stranger", a.local_addr().unwrap()).unwrap();
        peer.send_to(b"peer", a.local_addr().unwrap()).unwrap();
        assert_eq!(a.recv(&mut buf).unwrap(), 4);
        drop(peer);
        a.send(b"anybody?").unwrap();
        fails(a.recv(&mut buf), ConnectionRefused);
    });
}

#[test]
fn a_full_udp_socket_loses_datagrams() {
    on_both(|| {
        let (a, b) = (udp(), udp());
        b.set_recv_buffer_size(4096).unwrap();
        for _ in 0..50 {
            a.send_to(&[0; 1000], (Ipv4Addr::LOCALHOST, b.local_addr().unwrap().port())).unwrap();
        }
        b.recv(&mut [0]).unwrap();
        b.set_read_timeout(Some(MOMENT)).unwrap();
        assert!(std::iter::from_fn(|| b.recv(&mut [0]).ok()).count() < 20);
    });
}
