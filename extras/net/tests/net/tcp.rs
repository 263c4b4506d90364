//! What only TCP does.

use crate::*;
use gopark::scope;
use gopark_testing::{everywhere, on_each_runtime, on_procs, until, until_parked};
use socket2::{Domain, SockRef, Socket, Type};
use std::io::ErrorKind::*;
use std::net::{Shutdown, SocketAddr};

/// Holds a port, but does not listen yet.
fn bound_socket() -> (Socket, SocketAddr) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (socket, address)
}

#[test]
fn both_ends_agree_on_their_addresses_over_ipv4_and_ipv6() {
    for address in ["127.0.0.1:0", "[::1]:0"] {
        if let Err(error) = std::net::TcpListener::bind(address) {
            fails(TcpListener::bind(address), error.kind());
            return skip(&format!("this host cannot bind {address}: {error}"));
        }
        everywhere(|| {
            let listener = TcpListener::bind(address).unwrap();
            let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            let (server, peer) = listener.accept().unwrap();
            assert_eq!(peer, client.local_addr().unwrap());
            assert_eq!(server.local_addr().unwrap(), client.peer_addr().unwrap());
            carries(client, server);
        });
    }
}

#[test]
fn a_refusal_is_reported_unless_a_later_address_answers() {
    everywhere(|| {
        let ((_holder, deaf), listener) = (bound_socket(), listener());
        let good = listener.local_addr().unwrap();
        fails(TcpStream::connect(deaf), ConnectionRefused);
        fails(TcpStream::connect(&[deaf, deaf][..]), ConnectionRefused);
        assert_eq!(TcpStream::connect(&[deaf, good][..]).unwrap().peer_addr().unwrap(), good);
        fails(TcpListener::bind(good), AddrInUse);
    });
}

#[test]
fn connecting_to_a_full_backlog_times_out_or_waits_for_room() {
    on_procs(2, || {
        let (socket, address) = bound_socket();
        socket.listen(0).unwrap();
        let first = TcpStream::connect_timeout(&address, Duration::MAX).unwrap();
        assert_eq!(first.write_timeout().unwrap(), None);
        for timeout in [Duration::ZERO, MOMENT] {
            let start = Instant::now();
            fails(TcpStream::connect_timeout(&address, timeout), TimedOut);
            assert!(start.elapsed() >= timeout);
        }
        let listener = TcpListener::from_std(socket.into()).unwrap();
        scope(|s| {
            let second = s.spawn(|| TcpStream::connect(address).unwrap());
            until_parked(1);
            carries(&first, listener.accept().unwrap().0);
            carries(second.join().unwrap(), listener.accept().unwrap().0);
        });
    });
}

/// A listener whose backlog is full, so that it ignores attempts to connect, and the client in there.
fn silent_listener() -> (TcpListener, SocketAddr, TcpStream) {
    let (socket, address) = bound_socket();
    socket.listen(0).unwrap();
    let client = TcpStream::connect(address).unwrap();
    fails(TcpStream::connect_timeout(&address, MOMENT), TimedOut);
    (TcpListener::from_std(socket.into()).unwrap(), address, client)
}

#[test]
fn a_silent_address_does_not_hold_up_the_next() {
    everywhere(|| {
        let ((_silent, silent, _client), (_holder, deaf)) = (silent_listener(), bound_socket());
        let listener = listener();
        let good = listener.local_addr().unwrap();
        let client = TcpStream::connect(&[silent, deaf, good][..]).unwrap();
        carries(client, listener.accept().unwrap().0);
    });
}

#[test]
fn an_earlier_attempt_goes_on_beside_later_ones_and_may_win() {
    on_procs(2, || {
        let ((slow, address, _client), (_holder, deaf)) = (silent_listener(), bound_socket());
        let (_silent, silent, _other) = silent_listener();
        scope(|s| {
            let client = s.spawn(|| TcpStream::connect(&[deaf, address, silent][..]).unwrap());
            // Only the wait after the last attempt has begun needs no timer.
            until(|| gopark::dump().parked() == 1 && gopark::stats().timers == 0);
            slow.accept().unwrap();
            carries(client.join().unwrap(), slow.accept().unwrap().0);
        });
    });
}

#[test]
fn a_destructor_gives_up_on_silent_addresses_after_the_grace() {
    on_procs(2, || {
        let (_silent, silent, _client) = silent_listener();
        fails(during_the_grace(|| TcpStream::connect(&[silent, silent][..])), TimedOut);
    });
}

#[test]
fn keep_alive_is_off_until_it_is_set_and_counts_whole_seconds() {
    let (a, b) = tcp_pair();
    assert!(!a.keepalive().unwrap() && !b.keepalive().unwrap());
    a.set_keepalive_time(Duration::from_millis(1500)).unwrap();
    a.set_keepalive_interval(Duration::from_millis(1)).and(a.set_keepalive_retries(3)).unwrap();
    assert!(a.keepalive().unwrap());
    assert_eq!(a.keepalive_time().unwrap(), Duration::from_secs(2));
    assert_eq!(a.keepalive_interval().unwrap(), Duration::from_secs(1));
    assert_eq!(a.keepalive_retries().unwrap(), 3);
    fails(a.set_keepalive_time(Duration::MAX), InvalidInput);
    a.set_keepalive(false).unwrap();
    assert!(!a.keepalive().unwrap());
}

#[test]
fn the_backlog_holds_more_than_the_128_of_std() {
    if !gopark_testing::has_proc() {
        return gopark_testing::skip("there is no /proc to read");
    }
    let limit = std::fs::read_to_string("/proc/sys/net/core/somaxconn").unwrap();
    let count = limit.trim().parse::<usize>().unwrap().min(300);
    // A backlog of 128 holds 129.
    if count <= 129 {
        return skip(&format!("net.core.somaxconn is only {count}"));
    }
    on_procs(1, || {
        let listener = listener();
        (0..count).for_each(|_| drop(TcpStream::connect(listener.local_addr().unwrap()).unwrap()));
        assert_eq!(listener.incoming().take(count).map(Result::unwrap).count(), count);
    });
}

#[test]
fn a_deadline_reaches_a_blocked_accept() {
    on_each_runtime(|| {
        let listener = listener();
        scope(|s| {
            s.spawn(|| fails(listener.accept(), TimedOut));
            until_parked(1);
            listener.set_read_deadline(past()).unwrap();
        });
        listener.set_read_deadline(None).unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        carries(client, listener.accept().unwrap().0);
    });
}

#[test]
fn several_tasks_accept_each_connection_once() {
    everywhere(|| {
        let listener = listener();
        scope(|s| {
            let greet = |mut stream: TcpStream| stream.write_all(b"x").ok();
            let listener = &listener;
            let serve = move || listener.incoming().map_while(|stream| greet(stream.ok()?)).count();
            let servers = [(); 4].map(|()| s.spawn(serve));
            for _ in 0..50 {
                let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
                assert_eq!(io::read_to_string(client).unwrap(), "x");
            }
            listener.close().unwrap();
            assert_eq!(servers.map(|server| server.join().unwrap()).iter().sum::<usize>(), 50);
        });
    });
}

#[test]
fn options_reach_the_socket_and_peek_consumes_nothing() {
    everywhere(|| {
        let (mut a, mut b) = tcp_pair();
        a.set_nodelay(true).and(a.set_ttl(7)).unwrap();
        assert_eq!((a.nodelay().unwrap(), a.ttl().unwrap()), (true, 7));
        assert!(!b.nodelay().unwrap() && b.take_error().unwrap().is_none());
        a.write_all(b"xy").unwrap();
        assert_eq!(b.peek(&mut [0; 8]).unwrap(), 2);
        assert_eq!(b.read(&mut [0; 8]).unwrap(), 2);
    });
}

#[test]
fn a_stream_goes_to_std_and_back() {
    everywhere(|| {
        let (a, b) = tcp_pair();
        assert!(a.try_clone().unwrap().into_std().is_err());
        let a = a.into_std().unwrap();
        assert!(!SockRef::from(&a).nonblocking().unwrap());
        carries(&a, &b);
        let a = TcpStream::try_from(a).unwrap();
        assert!(SockRef::from(&a).nonblocking().unwrap());
        carries(&b, &a);
        a.close().unwrap();
        fails(a.into_std(), NotConnected);
    });
}

// After a short read the next one waits for an event first. In the tests below that event has come
// and gone before the short read, or is not yet dispatched.

#[test]
fn the_end_that_came_with_the_last_bytes_is_seen() {
    everywhere(|| {
        let (mut a, mut b) = tcp_pair();
        a.write_all(b"last").and(a.shutdown(Shutdown::Write)).unwrap();
        let_the_poller_catch_up();
        assert_eq!(b.read(&mut [0; 64]).unwrap(), 4);
        assert_eq!(b.read(&mut [0; 64]).unwrap(), 0);
    });
}

#[test]
fn the_bytes_behind_urgent_data_are_seen() {
    everywhere(|| {
        let (mut a, mut b) = tcp_pair();
        a.set_nodelay(true).and(a.write_all(b"before")).unwrap();
        SockRef::from(&a).send_out_of_band(b"!").unwrap();
        a.write_all(b"after").unwrap();
        let_the_poller_catch_up();
        assert_eq!(b.read(&mut [0; 64]).unwrap(), 6);
        assert_eq!(b.read(&mut [0; 64]).unwrap(), 5);
    });
}

#[test]
fn a_read_that_may_not_wait_finds_bytes_that_the_poller_has_not_reported() {
    on_procs(1, || {
        let (mut a, mut b) = tcp_pair();
        a.set_nodelay(true).and(b.set_read_timeout(Some(Duration::ZERO))).unwrap();
        for _ in 0..100 {
            a.write_all(b"x").unwrap();
            until(|| b.peek(&mut [0]).is_ok());
            assert_eq!(b.read(&mut [0; 64]).unwrap(), 1);
        }
    });
}
