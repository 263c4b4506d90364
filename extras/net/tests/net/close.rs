//! `close` against calls in progress, and what it leaves behind.
//!
//! Tests that count on a port or a descriptor number run isolated: other tests would take them, and
//! a fork in another test holds a copy of every descriptor until it execs.

use crate::*;
use gopark::net::UdpSocket;
use gopark::{scope, yield_now};
use gopark_testing::{Outcomes, everywhere, on_each_runtime, passes_isolated, until_parked};
use std::io::ErrorKind::*;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

#[test]
fn close_races_accept_and_the_port_can_be_bound_again_at_once() {
    passes_isolated(&[], || {
        let accept_first = Outcomes::of("an accept began before the close");
        everywhere(|| {
            // No other test takes ports at this address.
            let mut listener = TcpListener::bind("127.0.0.77:0").unwrap();
            let address = listener.local_addr().unwrap();
            for round in 0..200 {
                let began = AtomicBool::new(false);
                listener = scope(|s| {
                    for _ in 0..3 {
                        s.spawn(|| {
                            began.store(true, SeqCst);
                            fails(listener.accept(), NotConnected);
                        });
                    }
                    (0..round % 4).for_each(|_| yield_now());
                    accept_first.note(began.load(SeqCst));
                    listener.close().unwrap();
                    TcpListener::bind(address).unwrap()
                });
            }
        });
        accept_first.skip_unless_both();
    });
}

#[test]
fn whichever_of_two_closes_returns_the_port_is_free() {
    passes_isolated(&[], || {
        everywhere(|| {
            for _ in 0..200 {
                let socket = UdpSocket::bind("127.0.0.78:0").unwrap();
                let address = socket.local_addr().unwrap();
                socket.set_nonblocking(true).unwrap();
                scope(|s| {
                    s.spawn(|| while socket.recv(&mut [0]).unwrap_err().kind() == WouldBlock {});
                    s.spawn(|| socket.close().unwrap());
                    socket.close().unwrap();
                    UdpSocket::bind(address).unwrap();
                });
            }
        });
    });
}

#[test]
fn close_races_read_and_the_peer_sees_the_end() {
    let read_first = Outcomes::of("the read began before the close");
    everywhere(|| {
        for round in 0..100 {
            let ((a, b), began) = (tcp_pair(), AtomicBool::new(false));
            scope(|s| {
                s.spawn(|| {
                    began.store(true, SeqCst);
                    fails((&a).read(&mut [0]), NotConnected);
                });
                (0..round % 3).for_each(|_| yield_now());
                read_first.note(began.load(SeqCst));
                a.close().unwrap();
                assert_eq!((&b).read(&mut [0]).unwrap(), 0);
            });
        }
    });
    read_first.skip_unless_both();
}

#[test]
fn a_closed_socket_keeps_its_number_from_strangers_until_it_is_dropped() {
    passes_isolated(&[], || {
        let closed = listener();
        let number = closed.as_raw_fd();
        closed.close().unwrap();
        let other = listener();
        assert_ne!(other.as_raw_fd(), number);
        drop(closed);
        assert_eq!(listener().as_raw_fd(), number);
    });
}

#[test]
fn a_reused_descriptor_number_gets_no_stale_event() {
    passes_isolated(&[], || {
        on_each_runtime(|| {
            for _ in 0..20 {
                let (old, mut old_peer) = gopark::net::UnixStream::pair().unwrap();
                let (number, copy) = (old.as_raw_fd(), socket2::SockRef::from(&old).try_clone());
                // One event is on its way, and the copy keeps the file alive for more.
                old_peer.write_all(b"stale").unwrap();
                drop(old);

                let new = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
                assert_eq!(new.as_raw_fd(), number);
                let new = gopark::net::Pollable::new(new).unwrap();
                new.set_read_timeout(Some(MOMENT)).unwrap();
                old_peer.write_all(b"stale").unwrap();
                let mut calls = 0;
                let result = new.read_with(|socket| {
                    calls += 1;
                    socket.recv(&mut [0])
                });
                fails(result, TimedOut);
                assert!(calls <= 2, "one before the wait and one after, but there were {calls}");
                drop(copy);
            }
        });
    });
}

#[test]
fn dropping_the_last_handle_closes() {
    on_each_runtime(|| {
        let (a, b) = tcp_pair();
        let clone = a.try_clone().unwrap();
        drop(a);
        carries(&clone, &b);
        scope(|s| {
            s.spawn(|| assert_eq!((&b).read(&mut [0]).unwrap(), 0));
            until_parked(1);
            drop(clone);
        });
    });
}
