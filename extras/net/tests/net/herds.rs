//! Many wait for what one can have: few wake, and none is stranded.

use crate::*;
use gopark::net::{Pollable, UdpSocket};
use gopark::{chan, scope, stats};
use gopark_testing::{on_each_runtime, on_procs, runtime, until, until_parked, watchdog};
use std::sync::Arc;

/// A socket, and another that is connected to it.
fn udp_pair() -> (UdpSocket, UdpSocket) {
    let [receiver, sender] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    sender.connect(receiver.local_addr().unwrap()).unwrap();
    (receiver, sender)
}

/// A thousand tasks `take`, and twenty things are offered one by one. `close` ends the other waits.
fn wakes_few(take: impl Fn() -> bool + Sync, offer: impl Fn(), close: impl FnOnce()) {
    let (tx, taken) = chan::unbounded();
    let turns = scope(|s| {
        for _ in 0..1000 {
            s.spawn(|| tx.send(take()).unwrap());
        }
        until_parked(1000);
        let before = stats().turns;
        for _ in 0..20 {
            offer();
            assert!(taken.recv().unwrap());
        }
        let turns = stats().turns - before;
        close();
        turns
    });
    // The taker, the next in line and this task, with room for this task's own waits.
    assert!(turns <= 20 * 6, "{turns} turns");
}

#[test]
fn a_datagram_wakes_a_few_of_a_thousand() {
    on_procs(1, || {
        let (receiver, sender) = udp_pair();
        let send = || assert_eq!(sender.send(b"x").unwrap(), 1);
        wakes_few(|| receiver.recv(&mut [0]).is_ok(), send, || receiver.close().unwrap());
    });
}

#[test]
fn a_connection_wakes_a_few_of_a_thousand() {
    on_procs(1, || {
        let listener = listener();
        let connect = || drop(TcpStream::connect(listener.local_addr().unwrap()).unwrap());
        wakes_few(|| listener.accept().is_ok(), connect, || listener.close().unwrap());
    });
}

#[test]
fn one_event_for_many_bytes_serves_as_many_readers() {
    on_each_runtime(|| {
        let (a, b) = tcp_pair();
        scope(|s| {
            let readers = [(); 50].map(|()| s.spawn(|| (&b).read(&mut [0]).unwrap()));
            until_parked(50);
            (&a).write_all(&[0; 50]).unwrap();
            assert_eq!(readers.map(|reader| reader.join().unwrap()), [1; 50]);
        });
    });
}

#[test]
fn a_woken_reader_that_leaves_the_byte_fails_or_unwinds_wakes_the_next() {
    let endings: [fn() -> io::Result<()>; 3] =
        [|| Ok(()), || Err(ErrorKind::Other.into()), || std::panic::resume_unwind(Box::new(()))];
    on_each_runtime(|| {
        for ending in endings {
            let (reader, mut writer) = io::pipe().unwrap();
            let reader = Pollable::new(reader).unwrap();
            scope(|s| {
                let first = s.spawn(|| {
                    let mut results = [|| Err(ErrorKind::WouldBlock.into()), ending].into_iter();
                    reader.read_with(|_| results.next().unwrap()())
                });
                until_parked(1);
                let second = s.spawn(|| (&reader).read(&mut [0]).unwrap());
                until_parked(2);
                writer.write_all(b"x").unwrap();
                assert_eq!(second.join().unwrap(), 1);
                let _ = first.join();
            });
        }
    });
}

#[test]
fn the_first_in_line_is_unwound_and_the_second_gets_the_datagram() {
    let _watchdog = watchdog();
    let (ending, lasting) = (runtime(1), runtime(1));
    let (receiver, sender) = lasting.run(udp_pair);
    let receiver = Arc::new(receiver);
    let [first, second] = [&ending, &lasting].map(|runtime| {
        let receiver = Arc::clone(&receiver);
        let task = runtime.spawn(move || receiver.recv(&mut [0]).unwrap());
        until(|| runtime.dump().parked() == 1);
        task
    });
    drop(ending);
    sender.send(b"x").unwrap();
    assert!(first.join().is_err());
    assert_eq!(second.join().unwrap(), 1);
}
