//! An axum service whose handlers are plain blocking code, with one task for each connection.
//!
//! ```text
//! cargo run --release -p gopark-axum-example [ADDRESS]
//! curl http://127.0.0.1:8080/prices/tea      # asks three shops at once
//! curl http://127.0.0.1:8080/prices/caviar   # one of them misses the deadline
//! curl http://127.0.0.1:8080/echo -d hello
//! ```
//!
//! Ctrl-C or `SIGTERM` shuts it down: it stops accepting, hangs up on idle clients, and answers the
//! requests that have begun. No tokio runtime is started.

#![forbid(unsafe_code)]

#[cfg(test)]
mod tests;

use axum::Router;
use axum::body::Bytes;
use axum::extract::Path;
use axum::http::StatusCode;
use axum::routing::{get, post};
use gopark::context::Context;
use gopark::net::{Async, TcpListener, TcpStream};
use gopark::signal::{self, Signal};
use gopark::sync::WaitGroup;
use gopark::timer;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use std::error::Error;
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

/// How long the shops have to answer.
const SHOP_TIME: Duration = Duration::from_secs(2);
/// How long a client has to take an answer and send the head of its next request, and then again to
/// send the body. axum limits that to 2 MB.
const CLIENT_TIME: Duration = Duration::from_secs(30);

fn main() -> io::Result<()> {
    let address = std::env::args().nth(1).unwrap_or("127.0.0.1:8080".into());
    let listener = TcpListener::bind(address)?;
    let (running, _) =
        signal::context(&Context::background(), &[Signal::Interrupt, Signal::Terminate])?;

    println!("listening on http://{}", listener.local_addr()?);
    gopark::run(|| serve(&listener, &router(), &running))?;
    println!("all connections are closed");
    Ok(())
}

fn router() -> Router {
    Router::new()
        .route("/prices/{item}", get(|Path(item): Path<String>| async move { prices(&item) }))
        .route("/echo", post(|body: Bytes| async { body }))
}

/// Asks all the shops at once. While it is parked, only its own connection waits.
fn prices(item: &str) -> (StatusCode, String) {
    let shops = ["corner", "market", "harbour"];
    let mut answers = shops.map(|_| String::new());
    let (request, cancel) = Context::background().with_timeout(SHOP_TIME);
    let _cancel_at_the_end = cancel.drop_guard();
    let outcome = request.group(|group| {
        for (shop, answer) in shops.into_iter().zip(&mut answers) {
            group.spawn(move |ctx| ctx.run(|| *answer = ask(shop, item)));
        }
    });
    match outcome {
        Ok(()) => (StatusCode::OK, answers.concat()),
        Err(error) => (StatusCode::GATEWAY_TIMEOUT, format!("{error}\n")),
    }
}

/// Stands for a call of another service. It knows nothing of contexts.
fn ask(shop: &str, item: &str) -> String {
    let must_go_fishing = shop == "harbour" && item == "caviar";
    timer::sleep(Duration::from_millis(if must_go_fishing { 3_600_000 } else { 20 }));
    format!("{shop}: {}\n", shop.len() * item.len())
}

/// Accepts connections until `running` ends, and then waits for them.
fn serve(listener: &TcpListener, router: &Router, running: &Context) -> io::Result<()> {
    let closer = listener.try_clone()?;
    running.after_func(move || drop(closer.close()));

    let connections = WaitGroup::new();
    loop {
        match listener.accept() {
            Ok((stream, _)) => {
                let router = router.clone();
                let running = running.clone();
                // A connection's error is its client's business.
                connections.spawn(move || drop(attend(stream, router, &running)));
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

fn attend(stream: TcpStream, router: Router, running: &Context) -> Result<(), Box<dyn Error>> {
    stream.set_nodelay(true)?;
    // Unlike a timeout, a deadline also stops a client that sends or takes one byte at a time.
    let handle = stream.try_clone()?;
    let give_time = || handle.set_deadline(Some(timer::now() + CLIENT_TIME));
    give_time()?;

    let router = TowerToHyperService::new(router);
    let service = service_fn(|request| async {
        give_time()?;
        let Ok(response) = router.call(request).await;
        give_time()?;
        io::Result::Ok(response)
    });
    let stream = TokioIo::new(Async::new(stream));
    let mut connection = pin!(http1::Builder::new().serve_connection(stream, service));

    // A child context, so that `running` keeps nothing of a connection that has ended.
    let (open, cancel) = running.with_cancel();
    let _cancel_at_the_end = cancel.drop_guard();
    gopark::block_on(async {
        let waker = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        open.after_func(|| waker.wake());
        poll_fn(|context| {
            if open.err().is_some() {
                connection.as_mut().graceful_shutdown();
            }
            connection.as_mut().poll(context)
        })
        .await
    })?;
    Ok(())
}
