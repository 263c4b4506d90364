//! Sockets as their users see them, on loopback only.

mod close;
mod conformance;
mod faults;
mod foreign;
mod names;
mod pollable;
mod runtimes;
mod tcp;
mod udp;
mod unix;

use gopark::net::{Pollable, TcpListener, TcpStream};
use std::fmt::Debug;
use std::io::{self, ErrorKind, Read, Write};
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

/// Returns once the poller has seen the events that are pending. The kernel reports events in the
/// order of their coming, so this causes one more and waits for it.
fn let_events_pass() {
    let (reader, writer) = io::pipe().unwrap();
    let mut written = false;
    let write_and_wait = |_: &io::PipeReader| {
        if std::mem::replace(&mut written, true) {
            return Ok(());
        }
        (&writer).write_all(b"x")?;
        Err(ErrorKind::WouldBlock.into())
    };
    Pollable::new(reader).unwrap().read_with(write_and_wait).unwrap();
}

/// Writes until that fails.
fn flood(mut to: impl Write) -> io::Result<()> {
    let chunk = vec![0; 1 << 16];
    loop {
        to.write_all(&chunk)?;
    }
}
