//! An HTTP/1.1 server in plain blocking code, with one task for each connection.
//!
//! ```text
//! cargo run --release --example http [ADDRESS]
//! curl http://127.0.0.1:8080/
//! ```
//!
//! Ctrl-C or `SIGTERM` shuts it down: it stops accepting, hangs up on idle clients, and answers
//! the requests that have begun. A second one ends it at once.

#![forbid(unsafe_code)]

use gopark::context::Context;
use gopark::net::{TcpListener, TcpStream};
use gopark::signal::{self, Signal};
use gopark::sync::WaitGroup;
use gopark::timer;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::time::Duration;

/// The most bytes in a request's line and headers: ample for cookies, yet cheap for each client.
const HEAD_LIMIT: u64 = 8 * 1024;
/// How long a client may stay silent between requests. It is long, as a parked task costs little.
const IDLE_TIME: Duration = Duration::from_secs(300);
/// How long it may take to send a request and receive the answer. A shutdown may wait this long.
const REQUEST_TIME: Duration = Duration::from_secs(5);
const STOP_SIGNALS: [Signal; 2] = [Signal::Interrupt, Signal::Terminate];

fn main() -> io::Result<()> {
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:8080".into());
    let listener = TcpListener::bind(address)?;
    let (running, _) = signal::context(&Context::background(), &STOP_SIGNALS)?;
    running.after_func(|| match signal::reset(&STOP_SIGNALS) {
        Ok(()) => eprintln!("shutting down; press Ctrl-C again to end at once"),
        Err(error) => eprintln!("cannot reset the signals: {error}"),
    });

    println!("listening on http://{}", listener.local_addr()?);
    gopark::run(|| serve(&listener, &running))?;
    println!("all connections are closed");
    Ok(())
}

/// Serves until `running` ends. `tests/http.rs` runs this in a simulation too.
pub(crate) fn serve(listener: &TcpListener, running: &Context) -> io::Result<()> {
    let closer = listener.try_clone()?;
    running.after_func(move || drop(closer.close()));

    let connections = WaitGroup::new();
    loop {
        match listener.accept() {
            Ok((stream, _)) => {
                let running = running.clone();
                // A connection's error is its client's business.
                connections.spawn(move || drop(attend(&stream, &running)));
            }
            Err(_) if running.err().is_some() => break,
            Err(error) => {
                // Most likely out of descriptors: give some connection the time to end.
                eprintln!("cannot accept: {error}");
                timer::sleep(Duration::from_millis(100));
            }
        }
    }
    connections.wait();
    Ok(())
}

fn attend(stream: &TcpStream, running: &Context) -> io::Result<()> {
    stream.set_nodelay(true)?;
    // Shutdown cuts short the wait for a request, by moving its deadline to now.
    let clone = stream.try_clone()?;
    let interrupt = running.after_func(move || drop(clone.set_read_deadline(Some(timer::now()))));
    let result = converse(stream, running);
    interrupt.stop();
    result
}

fn converse(mut stream: &TcpStream, running: &Context) -> io::Result<()> {
    let mut reader = BufReader::with_capacity(1024, stream);
    let (mut head, mut response) = (Vec::new(), Vec::new());
    loop {
        stream.set_read_deadline(Some(timer::now() + IDLE_TIME))?;
        // Asked after setting the deadline, which may have overwritten that of the shutdown.
        let is_done = reader.buffer().is_empty() && running.err().is_some();
        if is_done || reader.fill_buf()?.is_empty() {
            return Ok(());
        }

        let (status, body, keep_alive) = match read_head(&mut reader, &mut head)? {
            true => route(&String::from_utf8_lossy(&head)),
            false => ("431 Request Header Fields Too Large", "too large\n", false),
        };
        let keep_alive = keep_alive && running.err().is_none();
        let (length, close) = (body.len(), if keep_alive { "" } else { "Connection: close\r\n" });
        response.clear();
        write!(response, "HTTP/1.1 {status}\r\nContent-Type: text/plain\r\n")?;
        write!(response, "Content-Length: {length}\r\n{close}\r\n")?;
        // The answer to HEAD is that to GET, its length included, without the body.
        if !head.trim_ascii_start().starts_with(b"HEAD ") {
            response.extend_from_slice(body.as_bytes());
        }
        stream.write_all(&response)?;

        if !keep_alive {
            // Closing with bytes unread would reset the connection, and could lose the answer.
            stream.shutdown(Shutdown::Write)?;
            return io::copy(&mut reader, &mut io::sink()).map(drop);
        }
    }
}

/// Reads up to the empty line that ends a request's head. Gives `false` if it is too long.
fn read_head(reader: &mut BufReader<&TcpStream>, head: &mut Vec<u8>) -> io::Result<bool> {
    let (stream, deadline) = (*reader.get_ref(), timer::now() + REQUEST_TIME);
    stream.set_deadline(Some(deadline))?;
    let mut reader = reader.take(HEAD_LIMIT);
    head.clear();
    while !head.ends_with(b"\n\r\n") && !head.ends_with(b"\n\n") {
        match reader.read_until(b'\n', head) {
            Ok(0) if reader.limit() == 0 => return Ok(false),
            Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
            Ok(_) => {}
            // Shutdown moved the deadline, but a request that has begun gets its full time.
            Err(error) if error.kind() == ErrorKind::TimedOut && timer::now() < deadline => {
                stream.set_read_deadline(Some(deadline))?;
            }
            Err(error) => return Err(error),
        }
    }
    Ok(true)
}

/// The status and body that answer `head`, and whether the connection can carry another request.
fn route(head: &str) -> (&'static str, &'static str, bool) {
    let mut lines = head.trim_start().lines();
    let mut words = lines.next().unwrap_or("").split(' ');
    let (Some(method), Some(target), Some(version @ ("HTTP/1.0" | "HTTP/1.1")), None) =
        (words.next(), words.next(), words.next(), words.next())
    else {
        return ("400 Bad Request", "bad request\n", false);
    };
    // We read no bodies, so after one we would not find the next request.
    let is_last = lines.filter_map(|line| line.split_once(':')).any(|(name, value)| {
        let is = |text: &str, wanted| text.trim().eq_ignore_ascii_case(wanted);
        is(name, "connection") && value.split(',').any(|option| is(option, "close"))
            || is(name, "content-length") && !is(value, "0")
            || is(name, "transfer-encoding")
    });
    let keep_alive = version == "HTTP/1.1" && !is_last;
    let path = target.split_once('?').map_or(target, |(path, _query)| path);
    match (method, path) {
        ("GET" | "HEAD", "/") => ("200 OK", "hello\n", keep_alive),
        ("GET" | "HEAD", _) => ("404 Not Found", "not found\n", keep_alive),
        _ => ("501 Not Implemented", "", false),
    }
}
