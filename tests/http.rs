//! The `http` example, as its clients see it.

#![allow(unsafe_code)]

#[path = "../examples/http.rs"]
#[allow(dead_code, reason = "its `main` runs in a process of its own")]
mod server;

use gopark_testing::{Watchdog, example, skip, until, watchdog};
use std::io::{BufRead, BufReader, Read, Write, read_to_string};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ChildStdout, Stdio};
use std::time::{Duration, Instant};

const GET: &str = "GET / HTTP/1.1\r\nHost: test\r\n\r\n";
const HELLO: &str =
    "HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: 6\r\n\r\nhello\n";

struct Server {
    process: Child,
    output: BufReader<ChildStdout>,
    address: SocketAddr,
    _watchdog: Watchdog,
}

impl Server {
    fn start() -> Server {
        Server::start_with(Stdio::inherit())
    }

    fn start_with(stderr: Stdio) -> Server {
        let _watchdog = watchdog();
        let mut command = example("http");
        command.arg("127.0.0.1:0").stdin(Stdio::null()).stdout(Stdio::piped()).stderr(stderr);
        let mut process = command.spawn().unwrap();
        let mut output = BufReader::new(process.stdout.take().unwrap());
        let mut line = String::new();
        output.read_line(&mut line).unwrap();
        let address = line.strip_prefix("listening on http://").unwrap().trim().parse().unwrap();
        Server { process, output, address, _watchdog }
    }

    fn send(&self, request: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream
    }

    fn signal(&self, signal: libc::c_int) {
        // SAFETY: the call takes no pointers, and the process is our child, not yet reaped.
        assert_eq!(unsafe { libc::kill(self.process.id() as i32, signal) }, 0);
    }

    /// All that the server says to `request` before it hangs up.
    fn last_words(&self, request: &str) -> String {
        read_to_string(self.send(request)).unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

#[track_caller]
fn expect_hello(mut stream: &TcpStream) {
    let mut response = [0; HELLO.len()];
    stream.read_exact(&mut response).unwrap();
    assert_eq!(String::from_utf8_lossy(&response), HELLO);
}

#[test]
fn one_connection_carries_many_requests_pipelined_or_not() {
    let server = Server::start();
    let mut stream = server.send(&GET.repeat(100));
    (0..100).for_each(|_| expect_hello(&stream));
    for _ in 0..100 {
        stream.write_all(GET.as_bytes()).unwrap();
        expect_hello(&stream);
    }
}

#[test]
fn head_is_answered_as_get_is_but_without_the_body() {
    let server = Server::start();
    let last = "HEAD /missing HTTP/1.0\r\n\r\n";
    let answers = server.last_words(&format!("HEAD / HTTP/1.1\r\n\r\n{GET}{last}"));
    let rest = answers.strip_prefix(&format!("{}{HELLO}", HELLO.replace("hello\n", ""))).unwrap();
    assert!(rest.starts_with("HTTP/1.1 404 ") && rest.ends_with("\r\n\r\n"), "{rest}");
}

#[test]
fn a_query_is_no_part_of_the_path() {
    let server = Server::start();
    expect_hello(&server.send("GET /?name=a?b HTTP/1.1\r\n\r\n"));
    assert!(server.last_words("GET /missing?/ HTTP/1.0\r\n\r\n").starts_with("HTTP/1.1 404 "));
}

#[test]
fn the_last_answer_on_a_connection_says_so() {
    let server = Server::start();
    for (request, status) in [
        ("GET / HTTP/1.1\r\nconnection: Close\r\n\r\n", 200),
        ("GET / HTTP/1.0\n\n", 200),
        ("GET /missing HTTP/1.0\r\n\r\n", 404),
        ("POST / HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", 501),
        ("nonsense\r\n\r\n", 400),
        (&format!("GET / HTTP/1.1\r\nContent-Length: {}\r\n\r\n{GET}", GET.len()), 200),
    ] {
        let response = server.last_words(request);
        assert!(response.starts_with(&format!("HTTP/1.1 {status} ")), "{request:?}: {response}");
        assert!(response.contains("\r\nConnection: close\r\n"), "{request:?}: {response}");
        assert_eq!(response.matches("HTTP/1.1").count(), 1, "{request:?}: {response}");
    }
}

#[test]
fn a_head_may_have_8_kib_and_no_more() {
    let server = Server::start();
    let head = |size: usize| format!("{:x<1$}\r\n\r\n", "GET / HTTP/1.1\r\nPadding: ", size - 4);
    expect_hello(&server.send(&head(8192)));
    for size in [8193, 60_000] {
        assert!(server.last_words(&head(size)).starts_with("HTTP/1.1 431 "));
    }
}

#[test]
fn a_client_that_stalls_inside_a_request_is_dropped() {
    let server = Server::start();
    let start = Instant::now();
    assert_eq!(server.last_words("GET / HT"), "");
    assert!(start.elapsed() >= Duration::from_secs(5));
}

#[test]
fn shutdown_drops_idle_clients_and_answers_a_request_that_has_begun() {
    let mut server = Server::start();
    let idle = server.send(GET);
    expect_hello(&idle);
    // Both arrive together, so once the first is answered the server has the start of the second.
    let mut busy = server.send(&format!("{GET}GET / HTTP/1.1\r\n"));
    expect_hello(&busy);

    server.signal(libc::SIGTERM);
    assert_eq!(read_to_string(&idle).unwrap(), "");
    assert!(server.process.try_wait().unwrap().is_none());

    busy.write_all(b"\r\n").unwrap();
    assert!(read_to_string(busy).unwrap().ends_with("Connection: close\r\n\r\nhello\n"));
    assert_eq!(read_to_string(&mut server.output).unwrap(), "all connections are closed\n");
    assert!(server.process.wait().unwrap().success());
}

#[test]
fn a_second_interrupt_ends_it_at_once() {
    let mut server = Server::start_with(Stdio::piped());
    let busy = server.send(&format!("{GET}GET / HTTP/1.1\r\n"));
    expect_hello(&busy);

    server.signal(libc::SIGINT);
    let mut notice = String::new();
    BufReader::new(server.process.stderr.as_mut().unwrap()).read_line(&mut notice).unwrap();
    assert!(notice.contains("Ctrl-C again"), "{notice}");
    server.signal(libc::SIGINT);
    assert_eq!(server.process.wait().unwrap().signal(), Some(libc::SIGINT));
}

/// Raises this process's limit on descriptors, which children inherit, as far as it goes.
fn raise_descriptor_limit() -> usize {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the kernel writes one `rlimit`.
    assert_eq!(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) }, 0);
    limit.rlim_cur = limit.rlim_max;
    // SAFETY: the kernel reads one `rlimit`.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) }, 0);
    limit.rlim_cur as usize
}

#[test]
fn it_answers_while_it_holds_ten_thousand_idle_connections() {
    if !gopark_testing::has_proc() {
        return skip("there is no /proc to read");
    }
    let limit = raise_descriptor_limit();
    let count = (limit - 100).min(10_000);
    if count < 10_000 {
        skip(&format!("only {count} connections: the hard limit on descriptors is {limit}"));
    }
    let server = Server::start();
    let open = || std::fs::read_dir(format!("/proc/{}/fd", server.process.id())).unwrap().count();
    let mut idle = Vec::new();
    while idle.len() < count {
        // In batches, which the listener's backlog holds.
        let batch = Vec::from_iter((idle.len()..count).take(100).map(|_| server.send(GET)));
        batch.iter().for_each(expect_hello);
        idle.extend(batch);
    }
    assert!(open() > count);

    expect_hello(&server.send(GET));
    for mut stream in &idle {
        stream.write_all(GET.as_bytes()).unwrap();
    }
    idle.iter().for_each(expect_hello);
    drop(idle);
    until(|| open() < 50);
}

/// The same server, with its clients in the same simulation.
mod simulated {
    use super::{GET, HELLO, server};
    use gopark::context::Context;
    use gopark::net::{TcpListener, TcpStream};
    use gopark::{scope, sim, timer};
    use gopark_testing::watchdog;
    use std::io::{self, Read, Write, read_to_string};
    use std::time::Duration;

    const ADDRESS: &str = "localhost:8080";
    const REQUEST_TIME: Duration = Duration::from_secs(5);

    /// Serves while `clients` runs, or until it calls the closure that it is given.
    fn serving(clients: impl FnOnce(&(dyn Fn() + Sync))) {
        let listener = TcpListener::bind(ADDRESS).unwrap();
        let (running, stop) = Context::background().with_cancel();
        scope(|s| {
            s.spawn(|| server::serve(&listener, &running).unwrap());
            clients(&|| stop.cancel());
            stop.cancel();
        });
    }

    fn send(request: &str) -> io::Result<TcpStream> {
        let mut stream = TcpStream::connect(ADDRESS)?;
        stream.write_all(request.as_bytes())?;
        Ok(stream)
    }

    fn hello(mut stream: &TcpStream) -> io::Result<()> {
        let mut response = [0; HELLO.len()];
        stream.read_exact(&mut response)?;
        assert_eq!(String::from_utf8_lossy(&response), HELLO);
        Ok(())
    }

    /// `client` must succeed, unless the seed has stalled the machine beyond the server's timeout.
    fn unless_stalled(client: impl FnOnce() -> io::Result<()>) {
        let start = timer::now();
        if let Err(error) = client() {
            assert!(timer::now() - start >= REQUEST_TIME, "{error}");
        }
    }

    #[test]
    fn every_request_is_answered_however_it_is_split() {
        let _watchdog = watchdog();
        let client = || {
            let mut stream = send(&GET.repeat(2))?;
            hello(&stream)?;
            hello(&stream)?;
            stream.write_all(GET.as_bytes())?;
            hello(&stream)
        };
        let clients = || scope(|s| (0..2).for_each(|_| drop(s.spawn(|| unless_stalled(client)))));
        sim::check(0..200, || serving(|_| clients())).unwrap();
    }

    #[test]
    fn silent_clients_are_dropped_on_time() {
        let _watchdog = watchdog();
        let clients = |_: &(dyn Fn() + Sync)| {
            for (request, seconds) in [("GET / HT", 5), ("", 300)] {
                let start = timer::now();
                assert_eq!(read_to_string(send(request).unwrap()).unwrap(), "");
                assert_eq!(timer::now() - start, Duration::from_secs(seconds));
            }
        };
        sim::explore(0..10, || serving(clients)).unwrap();
    }

    #[test]
    fn shutdown_drops_idle_clients_and_answers_a_request_that_has_begun() {
        let _watchdog = watchdog();
        let clients = |stop: &(dyn Fn() + Sync)| {
            unless_stalled(|| {
                let idle = send(GET)?;
                let mut busy = send("GET / HTTP/1.1\r\n")?;
                hello(&idle)?;
                timer::sleep(Duration::from_secs(1));
                stop();
                assert_eq!(read_to_string(&idle)?, "");
                busy.write_all(b"\r\n")?;
                match read_to_string(busy)?.ends_with("Connection: close\r\n\r\nhello\n") {
                    true => Ok(()),
                    false => Err(io::Error::other("the request was not answered")),
                }
            });
        };
        // The sleep lets the server see the request begin, which only a stall could prevent.
        sim::explore(0..50, || serving(clients)).unwrap();
    }

    #[test]
    fn shutdown_at_any_moment_ends_every_task_and_cuts_no_answer_short() {
        let _watchdog = watchdog();
        let client = |request| {
            // It may be refused, or reset before its request is read.
            if let Ok(answer) = send(request).and_then(read_to_string) {
                let is_whole = answer.is_empty() || answer.ends_with("\r\n\r\nhello\n");
                assert!(is_whole, "{answer:?}");
            }
        };
        let clients = |stop: &(dyn Fn() + Sync)| {
            scope(|s| {
                for request in [GET, "GET / HT", ""] {
                    s.spawn(move || client(request));
                }
                // Meanwhile the other clients get anywhere from not connected to answered.
                unless_stalled(|| hello(&send(GET)?));
                stop();
            });
        };
        sim::check(0..300, || serving(clients)).unwrap();
    }
}
