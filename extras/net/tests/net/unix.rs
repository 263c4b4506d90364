//! What only Unix sockets do.

use crate::*;
use gopark::net::{UnixListener, UnixStream};
use gopark::scope;
use gopark_testing::{everywhere, on_procs, until_parked};
use socket2::{MsgHdr, SockRef};
use std::io::ErrorKind::*;
use std::os::fd::AsRawFd;

#[test]
fn a_listener_is_reached_by_its_path() {
    let path = std::env::temp_dir().join(unique("path"));
    everywhere(|| {
        fails(UnixStream::connect(&path), NotFound);
        let listener = UnixListener::bind(&path).unwrap();
        fails(UnixListener::bind(&path), AddrInUse);
        scope(|s| {
            let server = s.spawn(|| listener.incoming().next().unwrap().unwrap());
            let client = UnixStream::connect(&path).unwrap();
            assert_eq!(client.peer_addr().unwrap().as_pathname(), Some(&*path));
            carries(client, server.join().unwrap());
        });
        std::fs::remove_file(&path).unwrap();
    });
}

#[test]
fn a_path_that_is_too_long_or_holds_a_nul_is_refused() {
    for path in ["x".repeat(200), "a\0b".to_owned()] {
        fails(UnixStream::connect(&path), InvalidInput);
        fails(UnixListener::bind(&path), InvalidInput);
    }
}

#[test]
fn connecting_to_a_full_backlog_waits_for_room() {
    on_procs(1, || {
        let address = abstract_address("backlog");
        let listener = UnixListener::bind_addr(&address).unwrap();
        SockRef::from(&listener).listen(0).unwrap();
        let first = UnixStream::connect_addr(&address).unwrap();
        scope(|s| {
            let second = s.spawn(|| UnixStream::connect_addr(&address).unwrap());
            until_parked(1);
            carries(&first, listener.accept().unwrap().0);
            carries(second.join().unwrap(), listener.accept().unwrap().0);
        });
    });
}

#[test]
fn a_destructor_gives_up_on_a_full_backlog_after_the_grace() {
    on_procs(2, || {
        let address = abstract_address("grace");
        let listener = UnixListener::bind_addr(&address).unwrap();
        SockRef::from(&listener).listen(0).unwrap();
        let _first = UnixStream::connect_addr(&address).unwrap();
        fails(during_the_grace(|| UnixStream::connect_addr(&address)), TimedOut);
    });
}

#[test]
fn the_bytes_behind_a_passed_descriptor_are_seen() {
    everywhere(|| {
        let (mut a, mut b) = UnixStream::pair().unwrap();
        // A `cmsghdr` of 16 bytes, and one descriptor.
        let fields = [libc::SOL_SOCKET, libc::SCM_RIGHTS, a.as_raw_fd(), 0].map(i32::to_ne_bytes);
        let control = [&20u64.to_ne_bytes(), fields.as_flattened()].concat();
        let buffers = [io::IoSlice::new(b"before")];
        let message = MsgHdr::new().with_buffers(&buffers).with_control(&control);
        SockRef::from(&a).sendmsg(&message, 0).unwrap();
        a.write_all(b"after").unwrap();
        let_the_poller_catch_up();
        assert_eq!(b.read(&mut [0; 64]).unwrap(), 6);
        assert_eq!(b.read(&mut [0; 64]).unwrap(), 5);
    });
}
