//! How many seeds `sim::check` tries in a second of CPU time, beside `sim::explore`.

use gopark::net::{TcpListener, TcpStream};
use gopark::sync::Mutex;
use gopark::{chan, scope, sim};
use gopark_benches::gauges::cpu_time;
use std::io::{self, Read, Write};

/// Three tasks, a lock and a channel: some twenty steps.
fn small_program() {
    let (total, (tx, rx)) = (Mutex::new(0), chan::bounded(1));
    scope(|s| {
        s.spawn(move || (0..3).try_for_each(|n| tx.send(n)));
        s.spawn(|| *total.lock() += 10);
        rx.iter().for_each(|n| *total.lock() += n);
    });
    assert_eq!(total.into_inner(), 13);
}

/// Three round trips to an echo server.
fn echo() {
    let listener = TcpListener::bind("127.0.0.1:7").unwrap();
    scope(|s| {
        s.spawn(|| {
            let (stream, _) = listener.accept().unwrap();
            io::copy(&mut &stream, &mut &stream).unwrap();
        });
        let mut client = TcpStream::connect("127.0.0.1:7").unwrap();
        for _ in 0..3 {
            let mut reply = [0; 5];
            client.write_all(b"hello").unwrap();
            client.read_exact(&mut reply).unwrap();
            assert_eq!(&reply, b"hello");
        }
    });
}

fn report(name: &str, seeds: u64, search: impl Fn(u64) -> Result<(), sim::Failure>) {
    let before = cpu_time();
    search(seeds).unwrap();
    let seconds = (cpu_time() - before).as_secs_f64();
    println!("{name}: {:.0} seeds per CPU-second", seeds as f64 / seconds);
}

fn main() {
    // `cargo test --benches` runs this too, without the flag.
    let seeds = if std::env::args().any(|argument| argument == "--bench") { 2000 } else { 2 };
    report("sim::check", 100 * seeds, |seeds| sim::check(0..seeds, small_program));
    report("sim::check, with sockets", 10 * seeds, |seeds| sim::check(0..seeds, echo));
    report("sim::explore", seeds, |seeds| sim::explore(0..seeds, small_program));
}
