//! The `http` example, as its clients see it.

#![allow(unsafe_code)]

use gopark_testing::{Watchdog, example, skip, until, watchdog};
use std::io::{BufRead, BufReader, Read, Write, read_to_string};
use std::net::{SocketAddr, TcpStream};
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
        let _watchdog = watchdog();
        let mut command = example("http");
        command.arg("127.0.0.1:0").stdin(Stdio::null()).stdout(Stdio::piped());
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

    // SAFETY: the call takes no pointers, and the process is our child, not yet reaped.
    assert_eq!(unsafe { libc::kill(server.process.id() as i32, libc::SIGTERM) }, 0);
    assert_eq!(read_to_string(&idle).unwrap(), "");
    assert!(server.process.try_wait().unwrap().is_none());

    busy.write_all(b"\r\n").unwrap();
    assert!(read_to_string(busy).unwrap().ends_with("Connection: close\r\n\r\nhello\n"));
    assert_eq!(read_to_string(&mut server.output).unwrap(), "all connections are closed\n");
    assert!(server.process.wait().unwrap().success());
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
