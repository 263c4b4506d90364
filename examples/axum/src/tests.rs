//! The service in a simulation, where its time limits take no time.

use super::*;
use gopark::context::{Cancel, Error::DeadlineExceeded};
use gopark::{scope, sim};
use gopark_testing::Outcomes;
use std::io::{Read, Write, read_to_string};
use std::net::SocketAddr;

const TEA: &str = "corner: 18\nmarket: 18\nharbour: 21\n";

/// Runs `clients` beside the service, which is shut down when they end, if they have not done that.
fn beside_the_service(clients: impl Fn(SocketAddr, &Cancel)) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let (running, shutdown) = Context::background().with_cancel();
    scope(|s| {
        s.spawn(|| serve(&listener, &router(), &running).unwrap());
        let _shut_down_at_the_end = shutdown.clone().drop_guard();
        clients(address, &shutdown);
    });
}

/// Unlike under `sim::check`, no time passes while a task can run. So times are exact.
fn with_exact_times(clients: impl Fn(SocketAddr, &Cancel) + Send + Sync) {
    gopark_testing::explore(0..20, || beside_the_service(&clients));
}

fn send(address: SocketAddr, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(text.as_bytes()).unwrap();
    stream
}

fn get(address: SocketAddr, path: &str) -> String {
    let request = format!("GET {path} HTTP/1.1\r\nConnection: close\r\n\r\n");
    read_to_string(send(address, &request)).unwrap()
}

/// Any timeout may pass here, as on a machine that is overloaded.
#[test]
fn whenever_the_shutdown_comes_an_answer_is_whole_and_no_task_is_left() {
    let answered = Outcomes::of("a client got its prices");
    let client = |address| -> io::Result<String> {
        let mut stream = TcpStream::connect(address)?;
        stream.write_all(b"GET /prices/tea HTTP/1.1\r\n\r\n")?;
        read_to_string(stream)
    };
    let clients = |address, shutdown: &Cancel| {
        scope(|s| {
            for _ in 0..2 {
                s.spawn(|| {
                    let answer = client(address).unwrap_or_default();
                    let is_late = answer.ends_with(&format!("{DeadlineExceeded}\n"));
                    assert!(answered.note(answer.ends_with(TEA)) || is_late || answer.is_empty());
                });
            }
            timer::sleep(Duration::from_millis(10));
            shutdown.cancel();
        });
    };
    let _watchdog = gopark_testing::watchdog();
    sim::check(0..200, || beside_the_service(clients)).unwrap();
    answered.assert_both();
}

#[test]
fn a_slow_shop_holds_up_only_its_own_request() {
    with_exact_times(|address, _| {
        let start = timer::now();
        scope(|s| {
            s.spawn(|| assert!(get(address, "/prices/caviar").starts_with("HTTP/1.1 504 ")));
            assert!(get(address, "/prices/tea").ends_with(TEA));
            assert!(timer::now() - start < SHOP_TIME);
        });
        assert!((SHOP_TIME..2 * SHOP_TIME).contains(&(timer::now() - start)));
    });
}

#[test]
fn a_client_that_dribbles_its_head_or_body_is_cut_off() {
    with_exact_times(|address, _| {
        for opening in ["GET /", "POST /echo HTTP/1.1\r\nContent-Length: 1000\r\n\r\n"] {
            let start = timer::now();
            let mut stream = send(address, opening);
            while stream.write_all(b"x").is_ok() {
                timer::sleep(CLIENT_TIME / 8);
            }
            assert!((CLIENT_TIME..2 * CLIENT_TIME).contains(&(timer::now() - start)));
        }
    });
}

#[test]
fn a_client_that_takes_no_answers_is_cut_off() {
    let request = format!("POST /echo HTTP/1.1\r\nContent-Length: 50000\r\n\r\n{:50000}", "");
    with_exact_times(|address, _| {
        let start = timer::now();
        let mut stream = send(address, "");
        while stream.write_all(request.as_bytes()).is_ok() {}
        assert!(timer::now() - start >= CLIENT_TIME);
    });
}

#[test]
fn a_shutdown_hangs_up_on_the_idle_and_answers_the_rest() {
    with_exact_times(|address, shutdown| {
        let start = timer::now();
        let mut idle = send(address, "GET /prices/tea HTTP/1.1\r\n\r\n");
        idle.read_exact(&mut [0]).unwrap();
        let busy = send(address, "GET /prices/caviar HTTP/1.1\r\n\r\n");
        timer::sleep(SHOP_TIME / 2);
        shutdown.cancel();
        assert!(read_to_string(idle).unwrap().ends_with("harbour: 21\n"));
        assert!(timer::now() - start < SHOP_TIME);
        assert!(read_to_string(busy).unwrap().starts_with("HTTP/1.1 504 "));
        assert!(timer::now() - start < CLIENT_TIME);
    });
}
