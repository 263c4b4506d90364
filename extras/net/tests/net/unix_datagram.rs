//! Unix datagrams, whose senders wait for their receiver.

use crate::*;
use gopark::net::{Pollable, UnixDatagram};
use gopark::{scope, stats};
use gopark_testing::{everywhere, on_each_runtime, on_procs, until_parked};
use std::io::ErrorKind::*;
use std::os::unix::net::{self, SocketAddr};

/// A receiver that has no room, its address, and how many datagrams it holds.
fn full_receiver(name: &str) -> (UnixDatagram, SocketAddr, usize) {
    let address = abstract_address(name);
    let receiver = UnixDatagram::bind_addr(&address).unwrap();
    // Each from a new sender, so that it is not the sender's buffer that fills.
    let send = || {
        let sender = net::UnixDatagram::unbound().unwrap();
        sender.set_nonblocking(true).and_then(|()| sender.send_to_addr(b"x", &address)).ok()
    };
    let count = std::iter::from_fn(send).count();
    (receiver, address, count)
}

#[test]
fn datagrams_go_by_path_and_keep_their_bounds() {
    let [here, there] = ["here", "there"].map(|name| std::env::temp_dir().join(unique(name)));
    everywhere(|| {
        let (a, b) = (UnixDatagram::bind(&here).unwrap(), UnixDatagram::bind(&there).unwrap());
        a.send_to(b"one", &there).unwrap();
        a.connect(&there).and_then(|()| a.send(b"three")).unwrap();
        let (count, sender) = b.recv_from(&mut [0; 16]).unwrap();
        assert_eq!((count, sender.as_pathname()), (3, Some(&*here)));
        assert_eq!(b.recv(&mut [0; 16]).unwrap(), 5);
        std::fs::remove_file(&here).and(std::fs::remove_file(&there)).unwrap();
    });
}

#[test]
fn a_sender_to_a_full_receiver_sleeps() {
    let timeout = Some(Duration::from_millis(100));
    on_procs(1, || {
        let (_receiver, address, _) = full_receiver("sleeps");
        let ours = UnixDatagram::unbound().unwrap();
        let [unconnected, connected] =
            [(); 2].map(|()| Pollable::new(net::UnixDatagram::unbound().unwrap()).unwrap());
        connected.get_ref().connect_addr(&address).unwrap();
        ours.set_write_timeout(timeout).unwrap();

        // The pauses double and never end early, so a dozen fill the timeout on any machine.
        let before = stats().turns;
        fails(ours.send_to_addr(b"x", &address), TimedOut);
        assert!(stats().turns - before <= 20);
        for sender in [unconnected, connected] {
            sender.set_write_timeout(timeout).unwrap();
            let mut calls = 0;
            let send = |socket: &net::UnixDatagram| {
                calls += 1;
                socket.send_to_addr(b"x", &address)
            };
            fails(sender.write_with(send), TimedOut);
            assert!(calls <= 20, "{calls} calls");
        }
    });
}

#[test]
fn waiting_senders_go_on_when_there_is_room_and_fail_when_closed() {
    // Tests that start processes hold copies of the sockets for a moment, so no name is used twice.
    let round = std::sync::atomic::AtomicUsize::new(0);
    on_each_runtime(|| {
        let round = round.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        let (receiver, address, count) = full_receiver(&format!("room-{round}"));
        let [connected, unconnected, closed] = [(); 3].map(|()| UnixDatagram::unbound().unwrap());
        connected.connect_addr(&address).unwrap();
        scope(|s| {
            s.spawn(|| connected.send(b"x").unwrap());
            s.spawn(|| unconnected.send_to_addr(b"x", &address).unwrap());
            s.spawn(|| fails(closed.send_to_addr(b"x", &address), NotConnected));
            until_parked(3);
            closed.close().unwrap();
            (0..count + 2).for_each(|_| assert_eq!(receiver.recv(&mut [0]).unwrap(), 1));
        });
    });
}
