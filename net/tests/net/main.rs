//! Sockets as their users see them, on loopback only.

mod close;
mod conformance;
mod conversions;
mod faults;
mod foreign;
mod fork;
mod herds;
mod names;
mod pollable;
mod runtimes;
mod tcp;
mod udp;
mod unix;
mod unix_datagram;
mod writers;

use gopark::net::{Pollable, TcpListener, TcpStream};
use std::fmt::Debug;
use std::io::{self, ErrorKind, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::time::{Duration, Instant};

const MOMENT: Duration = Duration::from_millis(5);

fn listener() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").unwrap()
}

fn tcp_pair() -> (TcpStream, TcpStream) {
    let listener = listener();
    let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    (client, listener.accept().unwrap().0)
}

fn unique(name: &str) -> String {
    format!("gopark-test-{}-{name}", std::process::id())
}

fn abstract_address(name: &str) -> std::os::unix::net::SocketAddr {
    std::os::unix::net::SocketAddr::from_abstract_name(unique(name)).unwrap()
}

/// Reports that the calling test could not reach its case: `return skip("why")`.
#[expect(clippy::explicit_write, reason = "`eprintln!` is shown only if the test fails")]
fn skip(reason: &str) {
    let thread = std::thread::current();
    writeln!(io::stderr(), "skipped: {}: {reason}", thread.name().unwrap_or("a test")).unwrap();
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
    Some(Instant::now())
}

fn noise(length: usize) -> Vec<u8> {
    let next = |state: &u64| Some(state.wrapping_mul(6364136223846793005).wrapping_add(1));
    std::iter::successors(Some(1), next).take(length).map(|state| (state >> 56) as u8).collect()
}

#[track_caller]
fn fails<T: Debug>(result: io::Result<T>, kind: ErrorKind) {
    assert_eq!(result.unwrap_err().kind(), kind);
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
