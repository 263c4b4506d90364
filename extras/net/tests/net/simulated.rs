//! What only a simulation's sockets do: replay, keep to themselves, and refuse.

use crate::*;
use gopark::net::{UdpSocket, UnixDatagram, UnixListener, lookup_host};
use gopark::sync::Mutex;
use gopark::{scope, sim, timer};
use gopark_testing::{explore, has_proc, passes_isolated, watchdog};
use std::collections::HashSet;
use std::io::ErrorKind::*;
use std::os::fd::AsRawFd;
use std::sync::Barrier;

const FIXED: &str = "127.0.0.1:8080";

#[track_caller]
fn is_refused<T: Debug>(result: io::Result<T>) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), Unsupported);
    assert!(error.to_string().contains("simulation"), "{error}");
}

/// Each read of a server with two clients: from which port, and how many bytes.
fn reads() -> Vec<(u16, usize)> {
    let (listener, log) = (TcpListener::bind(FIXED).unwrap(), Mutex::new(Vec::new()));
    let serve = || {
        let (mut stream, client) = listener.accept().unwrap();
        while let count @ 1.. = stream.read(&mut [0; 100]).unwrap() {
            log.lock().push((client.port(), count));
        }
    };
    let call = || {
        let mut stream = TcpStream::connect(FIXED).unwrap();
        (0..3).for_each(|_| stream.write_all(&[0; 20]).unwrap());
    };
    scope(|s| {
        for _ in 0..2 {
            s.spawn(serve);
            s.spawn(call);
        }
    });
    log.into_inner()
}

fn runs() -> Vec<Vec<(u16, usize)>> {
    Vec::from_iter((0..30).map(|seed| sim::run(seed, reads).unwrap()))
}

#[test]
fn a_seed_splits_and_joins_writes_and_does_so_again_in_another_process() {
    let first = runs();
    let expected = format!("{first:?}");
    passes_isolated(&[("EXPECTED_READS", &expected)], || {
        let expected = std::env::var("EXPECTED_READS").unwrap();
        let same = || assert_eq!(format!("{:?}", runs()), expected);
        std::thread::scope(|s| (0..3).for_each(|_| drop(s.spawn(same))));
    });
    assert!(HashSet::<_>::from_iter(&first).len() > 20);
    let sizes = HashSet::<_>::from_iter(first.iter().flatten().map(|&(_, count)| count));
    assert!(sizes.contains(&1) && sizes.contains(&20) && sizes.iter().any(|&size| size > 20));
}

#[test]
fn the_seed_decides_whether_bytes_have_arrived() {
    let _watchdog = watchdog();
    let has_arrived = || {
        let (mut a, mut b) = tcp_pair();
        b.set_nonblocking(true).and(a.write_all(b"x")).unwrap();
        b.read(&mut [0]).is_ok()
    };
    let seen = HashSet::<_>::from_iter((0..40).map(|seed| sim::run(seed, has_arrived).unwrap()));
    assert_eq!(seen.len(), 2);
}

#[test]
fn a_reader_that_comes_late_leaves_the_rest_to_one_that_waits() {
    explore(0..200, || {
        let (mut near, far) = gopark::net::UnixStream::pair().unwrap();
        let read_one = || (&far).read_exact(&mut [0]).unwrap();
        scope(|s| {
            s.spawn(read_one);
            near.write_all(b"ab").unwrap();
            read_one();
        });
    });
}

#[test]
fn simulations_and_the_kernel_have_ports_of_their_own() {
    let _watchdog = watchdog();
    let (real, both_bound) = (listener(), Barrier::new(2));
    let address = real.local_addr().unwrap();
    let bind = || {
        fails(TcpStream::connect(address), ConnectionRefused);
        let listener = TcpListener::bind(address).unwrap();
        both_bound.wait();
        carries(TcpStream::connect(address).unwrap(), listener.accept().unwrap().0);
    };
    std::thread::scope(|s| (0..2).for_each(|_| drop(s.spawn(|| sim::run(0, bind).unwrap()))));
    real.set_nonblocking(true).unwrap();
    fails(real.accept(), WouldBlock);
}

#[test]
fn a_seed_leaves_no_port_and_no_descriptor_to_the_next() {
    passes_isolated(&[], || {
        let open =
            || if has_proc() { std::fs::read_dir("/proc/self/fd").unwrap().count() } else { 0 };
        let counts = std::sync::Mutex::new(HashSet::new());
        let leak = || {
            let (listener, client) = (TcpListener::bind(FIXED).unwrap(), TcpStream::connect(FIXED));
            assert_eq!(client.as_ref().unwrap().local_addr().unwrap().port(), 32768);
            std::mem::forget((listener, client, unix_pair(), UdpSocket::bind(FIXED).unwrap()));
            counts.lock().unwrap().insert(open());
        };
        sim::check(0..50, leak).unwrap();
        assert_eq!(counts.into_inner().unwrap().len(), 1);
    });
}

#[test]
fn the_unspecified_addresses_take_in_the_others() {
    explore(0..1, || {
        let four = TcpListener::bind("0.0.0.0:80").unwrap();
        fails(TcpListener::bind("127.0.0.1:80"), AddrInUse);
        fails(TcpListener::bind("[::]:80"), AddrInUse);
        fails(TcpStream::connect("[::1]:80"), ConnectionRefused);
        fails(TcpStream::connect("192.0.2.1:80"), ConnectionRefused);
        fails(TcpListener::bind("192.0.2.1:81"), AddrNotAvailable);
        let client = TcpStream::connect(four.local_addr().unwrap()).unwrap();
        assert_eq!(client.peer_addr().unwrap().to_string(), "127.0.0.1:80");

        let both = TcpListener::bind("[::]:81").unwrap();
        for (to, from) in [("127.0.0.1:81", "::ffff:127.0.0.1"), ("[::1]:81", "::1")] {
            let _client = TcpStream::connect(to).unwrap();
            assert_eq!(both.accept().unwrap().1.ip().to_string(), from);
        }
    });
}

#[test]
fn timeouts_take_virtual_time_and_bytes_take_none() {
    explore(0..5, || {
        let ((mut a, b), start, day) = (tcp_pair(), timer::now(), Duration::from_secs(86_400));
        carries(&b, &a);
        a.set_read_timeout(Some(day)).and(a.set_write_deadline(Some(start + 2 * day))).unwrap();
        fails(a.read(&mut [0]), TimedOut);
        assert_eq!(timer::now(), start + day);
        fails(flood(a), TimedOut);
        assert_eq!(timer::now(), start + 2 * day);
    });
}

#[test]
fn what_only_the_kernel_has_is_refused() {
    explore(0..1, || {
        let path = std::env::temp_dir().join(unique("simulated"));
        is_refused(UnixListener::bind(&path));
        is_refused(UnixStream::connect(&path));
        is_refused(UnixDatagram::bind(&path));
        assert!(!path.exists());
        is_refused(UnixDatagram::pair());
        is_refused(Pollable::new(io::pipe().unwrap().0));
        is_refused(UnixStream::from_std(std::os::unix::net::UnixStream::pair().unwrap().0));
        is_refused(lookup_host("gopark.invalid:1"));
        is_refused(listener().into_std());
        is_refused(UdpSocket::bind(FIXED).unwrap().set_multicast_loop_v4(true));
    });
    let failure = sim::run(0, || listener().as_raw_fd()).unwrap_err();
    assert!(failure.to_string().contains("descriptor cannot be used in a simulation"), "{failure}");
}

#[test]
fn a_real_socket_is_refused_inside_even_if_it_need_not_wait() {
    let _watchdog = watchdog();
    let (outside, (stream, mut peer)) = (listener(), tcp_pair());
    let datagrams = UdpSocket::bind("127.0.0.1:0").unwrap();
    peer.write_all(b"x").unwrap();
    stream.peek(&mut [0]).unwrap();
    explore(0..1, || {
        is_refused(outside.accept());
        is_refused((&stream).read(&mut [0]));
        is_refused((&stream).write(b"x"));
        is_refused(stream.shutdown(std::net::Shutdown::Both));
        is_refused(datagrams.send_to(b"x", datagrams.local_addr().unwrap()));
    });
    carries(&stream, peer);
}

#[test]
fn a_simulated_socket_is_refused_outside_and_in_a_later_run() {
    let _watchdog = watchdog();
    let (listener, (a, b)) = sim::run(0, || (listener(), tcp_pair())).unwrap();
    let use_them = || {
        is_refused(listener.accept());
        is_refused(listener.local_addr());
        is_refused((&a).write(b"x"));
        is_refused((&b).read(&mut [0]));
    };
    use_them();
    gopark::run(use_them);
    sim::run(0, use_them).unwrap();

    let kept = std::sync::OnceLock::new();
    let failure = sim::check(0..2, || _ = kept.get_or_init(crate::listener).local_addr().unwrap());
    assert_eq!(failure.unwrap_err().seed(), 1);
}

#[test]
fn sockets_have_the_auto_traits() {
    fn has_them<T: Send + Sync + Unpin + std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    has_them::<(TcpListener, TcpStream, UdpSocket, UnixListener, UnixStream, UnixDatagram)>();
}

#[test]
fn the_steps_show_what_was_closed_reset_and_lost() {
    let _watchdog = watchdog();
    let program = || {
        let (mut client, server) = tcp_pair();
        client.write_all(b"ping").unwrap();
        drop(server);
        let socket = UdpSocket::bind(FIXED).unwrap();
        socket.set_recv_buffer_size(0).unwrap();
        for to in [FIXED, FIXED, "127.0.0.1:9"] {
            socket.send_to(&[0; 8192], to).unwrap();
        }
        socket.recv(&mut [0]).and(socket.recv(&mut [0])).unwrap();
    };
    let report = sim::check(0..1, program).unwrap_err().to_string();
    for step in
        ["with 4 bytes unread", "is reset", "8080 is full", "nobody takes it at 127.0.0.1:9"]
    {
        assert!(report.contains(step), "no {step:?} in {report}");
    }
}

#[test]
fn a_program_that_asks_for_large_buffers_gets_them() {
    explore(0..2, || {
        let (mut near, _far) = tcp_pair();
        near.set_send_buffer_size(1 << 20).unwrap();
        near.write_all(&vec![0; 1 << 20]).unwrap();
    });
}
