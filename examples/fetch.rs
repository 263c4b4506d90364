//! Fetches from several servers at once: at most three at a time, and all within a deadline.
//!
//! ```text
//! cargo run --example fetch
//! ```
//!
//! `fetch` knows nothing of contexts. `Context::run` stops it all the same, wherever it waits.

#![forbid(unsafe_code)]

use gopark::context::Context;
use gopark::net::{TcpListener, TcpStream};
use gopark::timer;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::Duration;

fn main() -> io::Result<()> {
    let quick = |number| start_server(format!("page {number}"), Duration::from_millis(20));
    let mut servers = (1..=6).map(quick).collect::<io::Result<Vec<_>>>()?;
    println!("six quick servers: {:?}", fetch_all(&servers, Duration::from_secs(30))?);

    servers.insert(2, start_server("too late".into(), Duration::from_secs(3600))?);
    match fetch_all(&servers, Duration::from_millis(300)) {
        Ok(pages) => println!("with a slow one: {pages:?}"),
        Err(error) => println!("with a slow one: {error}"),
    }
    Ok(())
}

/// The first failure stops the other fetches, and is the result.
fn fetch_all(servers: &[SocketAddr], timeout: Duration) -> io::Result<Vec<String>> {
    let (ctx, _) = Context::background().with_timeout(timeout);
    let mut pages = vec![String::new(); servers.len()];
    ctx.group(|group| {
        group.set_limit(3);
        for (&server, page) in servers.iter().zip(&mut pages) {
            group.spawn(move |ctx| {
                *page = ctx.run(|| fetch(server))??;
                io::Result::Ok(())
            });
        }
    })?;
    Ok(pages)
}

fn fetch(server: SocketAddr) -> io::Result<String> {
    io::read_to_string(TcpStream::connect(server)?)
}

/// A server on loopback that sends `page` to each client, after a `delay`.
fn start_server(page: String, delay: Duration) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?;
    gopark::spawn(move || {
        for mut client in listener.incoming().map_while(Result::ok) {
            timer::sleep(delay);
            // A client that has given up is no error of ours.
            let _ = client.write_all(page.as_bytes());
        }
    });
    Ok(address)
}
