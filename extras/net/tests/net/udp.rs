//! Datagrams.

use crate::*;
use gopark::net::UdpSocket;
use gopark::scope;
use gopark_testing::{everywhere, on_each_runtime, until_parked};
use std::io::ErrorKind::*;

fn pair(address: &str) -> (UdpSocket, UdpSocket) {
    let (a, b) = (UdpSocket::bind(address).unwrap(), UdpSocket::bind(address).unwrap());
    a.connect(b.local_addr().unwrap()).unwrap();
    (a, b)
}

#[test]
fn datagrams_are_echoed_over_ipv4_and_ipv6() {
    for address in ["127.0.0.1:0", "[::1]:0"] {
        if let Err(error) = std::net::UdpSocket::bind(address) {
            fails(UdpSocket::bind(address), error.kind());
            return skip(&format!("this host cannot bind {address}: {error}"));
        }
        everywhere(|| {
            let (a, b) = pair(address);
            scope(|s| {
                s.spawn(|| {
                    let mut buf = [0; 128];
                    while let Ok((count, sender)) = b.recv_from(&mut buf) {
                        b.send_to(&buf[..count], sender).unwrap();
                    }
                });
                let mut buf = [0; 128];
                for sent in (0..100).map(noise) {
                    a.send(&sent).unwrap();
                    let count = a.recv(&mut buf).unwrap();
                    assert_eq!(buf[..count], sent);
                }
                b.close().unwrap();
            });
        });
    }
}

#[test]
fn queued_datagrams_come_one_by_one_and_peek_consumes_none() {
    everywhere(|| {
        let (a, b) = pair("127.0.0.1:0");
        (1..=3).for_each(|length| assert_eq!(a.send(&noise(length)).unwrap(), length));
        let_the_poller_catch_up();
        for length in 1..=3 {
            assert_eq!(b.peek(&mut [0; 8]).unwrap(), length);
            assert_eq!(b.peek_from(&mut [0; 8]).unwrap(), (length, a.local_addr().unwrap()));
            assert_eq!(b.recv(&mut [0; 8]).unwrap(), length);
        }
        b.set_read_timeout(Some(MOMENT)).unwrap();
        fails(b.recv(&mut [0; 8]), TimedOut);
    });
}

#[test]
fn a_refusal_wakes_a_blocked_receiver() {
    on_each_runtime(|| {
        let (a, b) = pair("127.0.0.1:0");
        // Now `b` takes datagrams from itself only, and still holds its port.
        b.connect(b.local_addr().unwrap()).unwrap();
        scope(|s| {
            s.spawn(|| fails(a.recv(&mut [0]), ConnectionRefused));
            until_parked(1);
            a.send(b"x").unwrap();
        });
    });
}

#[test]
fn options_reach_the_socket() {
    let (a, b) = pair("127.0.0.1:0");
    assert_eq!(a.peer_addr().unwrap(), b.local_addr().unwrap());
    a.set_broadcast(true).and(a.set_ttl(7)).unwrap();
    a.set_multicast_ttl_v4(3).and(a.set_multicast_loop_v4(false)).unwrap();
    assert_eq!((a.broadcast().unwrap(), a.ttl().unwrap()), (true, 7));
    assert_eq!((a.multicast_ttl_v4().unwrap(), a.multicast_loop_v4().unwrap()), (3, false));
}
