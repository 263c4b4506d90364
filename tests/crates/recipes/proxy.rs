//! A proxy's copy loop.

use gopark::{context::Context, net::TcpStream};
use std::io::{self, BufReader};
use std::net::Shutdown;

pub fn relay(a: &TcpStream, b: &TcpStream) -> io::Result<()> {
    Context::background().group(|group| {
        for (from, to) in [(a, b), (b, a)] {
            // An error in one direction ends the other.
            group.spawn(move |ctx| ctx.run(|| pump(from, to)).map_err(io::Error::other)?);
        }
    })
}

fn pump(from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
    io::copy(&mut BufReader::with_capacity(64 * 1024, from), &mut to)?;
    to.shutdown(Shutdown::Write)
}

mod tests {
    use super::*;
    use crate::{pattern, tcp_pair};
    use gopark::scope;
    use gopark_testing::on_each_runtime;
    use std::io::{Read, Write};
    use std::time::Duration;

    #[test]
    fn the_answer_still_passes_after_the_request_has_ended() {
        let request = pattern(4 << 20);
        on_each_runtime(|| {
            let (mut client, front) = tcp_pair();
            let (back, mut server) = tcp_pair();
            scope(|s| {
                s.spawn(|| relay(&front, &back).unwrap());
                s.spawn(move || {
                    let mut received = Vec::new();
                    server.read_to_end(&mut received).unwrap();
                    server.write_all(&received).unwrap();
                });
                client.write_all(&request).unwrap();
                client.shutdown(Shutdown::Write).unwrap();
                let mut answer = Vec::new();
                client.read_to_end(&mut answer).unwrap();
                assert!(answer == request);
            });
        });
    }

    #[test]
    fn a_reset_ends_both_directions() {
        on_each_runtime(|| {
            let (client, front) = tcp_pair();
            let (back, _silent_server) = tcp_pair();
            socket2::SockRef::from(&client).set_linger(Some(Duration::ZERO)).unwrap();
            drop(client);
            assert_eq!(relay(&front, &back).unwrap_err().kind(), io::ErrorKind::ConnectionReset);
        });
    }

    #[test]
    fn copy_reads_8_kib_unless_it_is_given_a_larger_buffer() {
        struct Room(usize);
        impl Read for Room {
            fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
                self.0 = buf.len();
                Ok(0)
            }
        }
        let mut room = Room(0);
        let (mut to, _peer) = tcp_pair();
        io::copy(&mut room, &mut to).unwrap();
        assert_eq!(room.0, 8 * 1024);
        io::copy(&mut BufReader::with_capacity(64 * 1024, &mut room), &mut to).unwrap();
        assert_eq!(room.0, 64 * 1024);
    }
}
