//! Sockets as their users see them, on loopback only.

#![allow(clippy::incompatible_msrv, reason = "the tests use the pipes of std")]

#[cfg(feature = "tokio-io")]
mod asynchronous;
mod close;
mod conformance;
mod conversions;
mod faults;
mod foreign;
mod fork;
mod herds;
mod lookups;
mod loopback;
mod names;
mod pollable;
mod runtimes;
mod simulated;
mod tcp;
mod udp;
mod unix;
mod unix_datagram;
mod writers;

use gopark::net::{Pollable, TcpListener, TcpStream, UnixStream};
use gopark_testing::skip;
use std::fmt::Debug;
use std::io::{self, ErrorKind, Read, Write};
use std::time::{Duration, Instant};

const MOMENT: Duration = Duration::from_millis(5);

#[cfg(not(feature = "tokio-io"))]
#[test]
fn the_tests_of_async() {
    skip("they need `--features tokio-io`");
}

fn listener() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").unwrap()
}

fn tcp_pair() -> (TcpStream, TcpStream) {
    let listener = listener();
    let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    (client, listener.accept().unwrap().0)
}

fn unix_pair() -> (UnixStream, UnixStream) {
    UnixStream::pair().unwrap()
}

/// Stands in for the functions of `gopark_testing` that run a test on real runtimes.
mod in_simulations {
    pub use everywhere as on_each_runtime;

    pub fn everywhere(test: impl Fn() + Sync) {
        let _watchdog = gopark_testing::watchdog();
        gopark::sim::check(0..4, &test).unwrap();
    }
}

fn unique(name: &str) -> String {
    format!("gopark-test-{}-{name}", std::process::id())
}

/// Only Linux has abstract names. Elsewhere it is a path that is free.
fn abstract_address(name: &str) -> std::os::unix::net::SocketAddr {
    #[cfg(target_os = "linux")]
    return <std::os::unix::net::SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(unique(name)).unwrap();
    #[cfg(not(target_os = "linux"))]
    {
        let path = format!("/tmp/{}", unique(name));
        let _ = std::fs::remove_file(&path);
        std::os::unix::net::SocketAddr::from_pathname(path).unwrap()
    }
}

/// Returns once the caller's poller has dispatched the events so far. It takes them in order, so this
/// causes one more and waits for that.
fn let_the_poller_catch_up() {
    let (reader, writer) = io::pipe().unwrap();
    let mut writer = Some(writer);
    let hang_up = |_: &_| writer.take().map_or(Ok(()), |_| Err(ErrorKind::WouldBlock.into()));
    Pollable::new(reader).unwrap().read_with(hang_up).unwrap();
}

fn past() -> Option<Instant> {
    Some(gopark::timer::now())
}

fn noise(length: usize) -> Vec<u8> {
    let next = |state: &u64| Some(state.wrapping_mul(6364136223846793005).wrapping_add(1));
    std::iter::successors(Some(1), next).take(length).map(|state| (state >> 56) as u8).collect()
}

#[track_caller]
fn fails<T: Debug>(result: io::Result<T>, kind: ErrorKind) {
    assert_eq!(result.unwrap_err().kind(), kind);
}

/// Makes `call` in the destructor of a task whose context has ended.
fn during_the_grace<T: Send>(call: impl FnOnce() -> T + Send) -> T {
    struct OnDrop<F: FnOnce()>(Option<F>);
    impl<F: FnOnce()> Drop for OnDrop<F> {
        fn drop(&mut self) {
            self.0.take().unwrap()();
        }
    }
    let (ctx, cancel) = gopark::context::Context::background().with_cancel();
    let mut result = None;
    let ended = ctx.run(|| {
        let _guard = OnDrop(Some(|| result = Some(call())));
        cancel.cancel();
        gopark::chan::never::<()>().recv()
    });
    assert!(ended.is_err());
    result.unwrap()
}

/// Sends a few bytes from one end to the other.
#[track_caller]
fn carries(mut from: impl Write, mut to: impl Read) {
    from.write_all(b"ping").unwrap();
    let mut buf = [0; 4];
    to.read_exact(&mut buf).unwrap();
    assert_eq!(&buf, b"ping");
}

/// Writes until that fails.
fn flood(mut to: impl Write) -> io::Result<()> {
    let chunk = vec![0; 1 << 16];
    loop {
        to.write_all(&chunk)?;
    }
}
