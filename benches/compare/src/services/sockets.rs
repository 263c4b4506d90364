//! Services on loopback TCP, with their clients in the same process.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::time::{Duration, Instant};

use gopark::net::{TcpListener, TcpStream};
use gopark::{scope, spawn, timer};

use crate::in_process::record;
use crate::patterns::on_tasks;
use crate::workloads::{MESSAGE_LEN, Size, TOTAL, echo_client};

/// Both ends of a new connection.
fn connect(listener: &TcpListener) -> (TcpStream, TcpStream) {
    let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let (server, _) = listener.accept().unwrap();
    client.set_nodelay(true).unwrap();
    server.set_nodelay(true).unwrap();
    (client, server)
}

/// Echoes messages of `len` bytes, and allows the client a minute for each.
fn echo(mut stream: TcpStream, len: usize) -> io::Result<()> {
    let mut message = vec![0; len];
    loop {
        stream.set_read_deadline(Some(timer::now() + Duration::from_secs(60)))?;
        stream.read_exact(&mut message)?;
        stream.write_all(&message)?;
    }
}

/// `tasks` clients make `repeats` round trips each, through a proxy that copies each way in a task.
pub fn proxy(Size { tasks, repeats }: Size) -> u64 {
    const LEN: usize = 16 * 1024;
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    scope(|scope| {
        for _ in 0..tasks {
            let (mut client, front) = connect(&listener);
            let (back, server) = connect(&listener);
            let (to_client, to_server) = (front.try_clone().unwrap(), back.try_clone().unwrap());
            scope.spawn(move || copy(front, to_server).unwrap());
            scope.spawn(move || copy(back, to_client).unwrap());
            scope.spawn(move || echo(server, LEN));
            scope.spawn(move || {
                let (mut message, mut reply) = (vec![1; LEN], vec![0; LEN]);
                for trip in 0..repeats {
                    message[..8].copy_from_slice(&trip.to_le_bytes());
                    client.write_all(&message).unwrap();
                    client.read_exact(&mut reply).unwrap();
                    TOTAL.add(u64::from(reply == message));
                }
            });
        }
    });
    TOTAL.take()
}

/// `io::copy` has a buffer of 8 KiB, and so would take twice the system calls for each message.
fn copy(mut from: TcpStream, mut to: TcpStream) -> io::Result<()> {
    let mut buffer = vec![0; 32 * 1024];
    loop {
        match from.read(&mut buffer)? {
            0 => return to.shutdown(Shutdown::Write),
            len => to.write_all(&buffer[..len])?,
        }
    }
}

/// `tasks` clients make `repeats` round trips each, beside many connections that stay silent. Only
/// those round trips are timed.
pub fn idle(Size { tasks, repeats }: Size) -> u64 {
    const SILENT: usize = 4_000;
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let open = || {
        let (client, server) = connect(&listener);
        spawn(move || echo(server, MESSAGE_LEN));
        client
    };
    // A round trip on each, before and after, shows that its task has started and still serves.
    let silent: Vec<_> = (0..SILENT).map(|_| open()).collect();
    let greet_all = || {
        for client in &silent {
            echo_client(client, 1);
        }
        assert_eq!(TOTAL.take(), SILENT as u64, "each silent connection is served");
    };
    let active: Vec<_> = (0..tasks).map(|_| open()).collect();

    greet_all();
    let start = Instant::now();
    on_tasks(tasks, |client| echo_client(&active[client as usize], repeats));
    record(start.elapsed());
    let intact = TOTAL.take();
    greet_all();
    intact
}
