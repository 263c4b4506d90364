//! Calls that block a thread, as most programs have: on gopark as they are, on gopark inside
//! `blocking`, and on OS threads. The checksum is the calls that ended, and not too early.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use crate::case::Runtime;
use crate::in_process::record;
use crate::patterns::on_tasks;
use crate::workloads::{Size, TOTAL};

/// What each of `tasks` tasks does, `repeats` times.
#[derive(Clone, Copy, PartialEq)]
pub enum Call {
    /// `thread::sleep` for 100 ms.
    Sleep,
    /// Meets the others at std's `Barrier`, then sleeps for 50 ms.
    Barrier,
    /// A round trip on one of std's sockets, to a thread that answers after 20 ms.
    Socket,
}

pub fn run(call: Call, runtime: Runtime, size: Size) -> u64 {
    let delay = Duration::from_millis(match call {
        Call::Sleep => 100,
        Call::Barrier => 50,
        Call::Socket => 20,
    });
    let barrier = Barrier::new(size.tasks as usize);
    let servers = if call == Call::Socket { size.tasks } else { 0 };
    let sockets: Vec<_> = (0..servers).map(|_| start_server(delay)).collect();

    let block = |task: u64| match call {
        Call::Sleep => thread::sleep(delay),
        Call::Barrier => {
            barrier.wait();
            thread::sleep(delay);
        }
        Call::Socket => {
            let mut socket = &sockets[task as usize];
            socket.write_all(&[1]).unwrap();
            socket.read_exact(&mut [0]).unwrap();
        }
    };
    let task = &|task| {
        for _ in 0..size.repeats {
            let start = Instant::now();
            match runtime {
                Runtime::Marked => gopark::blocking(|| block(task)),
                _ => block(task),
            }
            TOTAL.add(u64::from(start.elapsed() >= delay));
        }
    };

    let start = Instant::now();
    if runtime == Runtime::Threads {
        thread::scope(|scope| {
            for index in 0..size.tasks {
                scope.spawn(move || task(index));
            }
        });
    } else {
        gopark::run(|| on_tasks(size.tasks, task));
    }
    record(start.elapsed());
    TOTAL.take()
}

/// Returns a socket to a thread that echoes each byte after `delay`, once that thread runs.
fn start_server(delay: Duration) -> UnixStream {
    let (mut client, mut server) = UnixStream::pair().unwrap();
    thread::spawn(move || {
        let mut byte = [0];
        while server.write_all(&byte).is_ok() && server.read_exact(&mut byte).is_ok() {
            thread::sleep(delay);
        }
    });
    client.read_exact(&mut [0]).unwrap();
    client
}
