//! Servers and their clients.

use crate::{finds, says};
use gopark::net::{TcpListener, TcpStream, UnixStream};
use gopark::sim::{self, FailureKind::*};
use gopark::{scope, spawn};
use std::io::{self, BufRead, BufReader, Read, Write, read_to_string};

const ADDRESS: &str = "127.0.0.1:7000";

fn one_read(fixed: bool) {
    let listener = TcpListener::bind(ADDRESS).unwrap();
    spawn(move || {
        let (mut stream, mut name) = (listener.accept()?.0, String::new());
        if fixed {
            BufReader::new(&stream).read_line(&mut name)?;
        } else {
            let mut buf = [0; 64];
            let count = stream.read(&mut buf)?;
            name = String::from_utf8_lossy(&buf[..count]).into_owned();
        }
        write!(stream, "hello, {name}")
    });
    let mut client = TcpStream::connect(ADDRESS).unwrap();
    client.write_all(b"world\n").unwrap();
    assert_eq!(read_to_string(client).unwrap_or_default(), "hello, world\n");
}

#[test]
fn one_read_taken_for_one_message() {
    let report = finds(Panic, one_read);
    says(
        &report,
        &["task 2: read on TCP 127.0.0.1:7000 (peer 127.0.0.1:32768) at", "of the 6 bytes"],
    );
    assert!(sim::check(0..10, || one_read(false)).is_err());
}

#[test]
fn a_new_buffered_reader_for_each_message() {
    finds(Panic, |fixed| {
        let (mut near, far) = UnixStream::pair().unwrap();
        spawn(move || near.write_all(b"one\n").and_then(|()| near.write_all(b"two\n")));
        let mut kept = BufReader::new(&far);
        for expected in ["one\n", "two\n"] {
            let mut fresh = BufReader::new(&far);
            let (reader, mut line) = (if fixed { &mut kept } else { &mut fresh }, String::new());
            reader.read_line(&mut line).unwrap();
            assert_eq!(line, expected, "the reader that was dropped had read ahead");
        }
    });
}

#[test]
fn two_peers_that_both_write_first() {
    let report = finds(Deadlock, |fixed| {
        let exchange = |mut stream: &TcpStream| {
            stream.set_send_buffer_size(2048).and(stream.set_recv_buffer_size(2048)).unwrap();
            scope(|s| {
                let writer = s.spawn(move || stream.write_all(&[0; 1 << 14]).unwrap());
                if !fixed {
                    writer.join().unwrap();
                }
                stream.read_exact(&mut [0; 1 << 14]).unwrap();
            });
        };
        let listener = TcpListener::bind(ADDRESS).unwrap();
        scope(|s| {
            s.spawn(|| exchange(&listener.accept().unwrap().0));
            exchange(&TcpStream::connect(ADDRESS).unwrap());
        });
    });
    let sockets = [
        "TCP 127.0.0.1:32768 (peer 127.0.0.1:7000);",
        "TCP 127.0.0.1:7000 (peer 127.0.0.1:32768);",
    ];
    says(&report, &sockets);
    says(&report, &["parked on socket write", "found no room to write"]);
}

#[test]
fn a_shutdown_that_forgets_the_listener() {
    let report = finds(Leak, |fixed| {
        let listener = TcpListener::bind(ADDRESS).unwrap();
        let closer = listener.try_clone().unwrap();
        spawn(move || while listener.accept().is_ok() {});
        TcpStream::connect(ADDRESS).unwrap();
        if fixed {
            closer.close().unwrap();
        }
    });
    says(
        &report,
        &["parked on socket accept", "TCP listener 127.0.0.1:7000; task 2 found nothing"],
    );
}

#[test]
fn a_reader_that_keeps_its_own_connection_open() {
    let report = finds(Leak, |fixed| {
        let (near, far) = UnixStream::pair().unwrap();
        let reading = near.try_clone().unwrap();
        spawn(move || io::copy(&mut &far, &mut &far));
        spawn(move || io::copy(&mut &reading, &mut io::sink()));
        if fixed {
            near.shutdown(std::net::Shutdown::Write).unwrap();
        }
    });
    says(
        &report,
        &["parked on socket read", "Unix socket 1 (peer 2); task 3 found nothing to read"],
    );
}
