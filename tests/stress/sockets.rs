//! Loopback sockets.

use crate::rng::Rng;
use crate::round::Round;
use gopark::net::{TcpListener, TcpStream};
use gopark::{spawn, timer};
use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

/// Every byte comes back, although reads time out.
pub fn echo(round: &Arc<Round>, rng: &mut Rng) {
    let listener = Arc::new(round.expect(TcpListener::bind("127.0.0.1:0")));
    let (shared, count) = (Arc::clone(&listener), rng.between(1, 4));
    // The clients hold the listener, so that its port stays ours while they may connect.
    let clients = round.start(rng, count, move |round, rng| {
        let stream = round.expect(shared.local_addr().and_then(TcpStream::connect));
        round.expect(stream.set_nodelay(true));
        for _ in 0..10 {
            let message = rng.next().to_le_bytes().repeat(rng.between(1, 200));
            round.expect((&stream).write_all(&message));
            assert_eq!(read_with_deadlines(round, rng, &stream, message.len()), message);
        }
    });
    for _ in 0..count {
        let (stream, _) = round.expect(listener.accept());
        round.expect(stream.set_nodelay(true));
        let round = Arc::clone(round);
        spawn(move || round.expect(io::copy(&mut &stream, &mut &stream)));
    }
    clients.join();
}

fn read_with_deadlines(
    round: &Round,
    rng: &mut Rng,
    mut stream: &TcpStream,
    len: usize,
) -> Vec<u8> {
    let (mut bytes, mut filled) = (vec![0; len], 0);
    while filled < len {
        rng.dally();
        // Nothing would wake a plain thread whose connection is never accepted.
        let timed = gopark::task::current().is_none() || rng.one_in(2);
        round.expect(stream.set_read_deadline(timed.then(|| timer::now() + rng.moment())));
        filled += round.expect(match stream.read(&mut bytes[filled..]) {
            Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if timed && error.kind() == ErrorKind::TimedOut => Ok(0),
            result => result,
        });
        round.leave_if_cut();
    }
    bytes
}
