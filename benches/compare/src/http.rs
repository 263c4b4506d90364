//! Serves one axum router on gopark or on tokio, and loads a server on loopback with `wrk`.

use std::io;
use std::process::Command;

use axum::Router;
use axum::routing::get;
use gopark::net::{Async, TcpListener};
use gopark_benches::child::{Child, Failure};
use gopark_benches::gauges::peak_memory_of;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::case::{Case, MIB, Runtime, Sample};
use crate::on_tokio;
use crate::workloads::Size;

/// Serves on a free loopback port, with a task for each connection, until the process ends.
pub fn serve(case: Case) -> io::Result<()> {
    let router = Router::new().route("/", get(|| async { "hello\n" }));
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    println!("listening on http://{}", listener.local_addr()?);
    if case.runtime == Runtime::Tokio {
        return on_tokio::start(case.procs as usize).block_on(async {
            listener.set_nonblocking(true)?;
            let listener = tokio::net::TcpListener::from_std(listener)?;
            loop {
                let (stream, _) = listener.accept().await?;
                stream.set_nodelay(true)?;
                tokio::spawn(converse(stream, router.clone()));
            }
        });
    }
    let listener = TcpListener::from_std(listener)?;
    loop {
        let (stream, _) = listener.accept()?;
        stream.set_nodelay(true)?;
        let router = router.clone();
        gopark::spawn(move || gopark::block_on(converse(Async::new(stream), router)));
    }
}

async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin, router: Router) {
    let service = TowerToHyperService::new(router);
    // wrk ends by resetting its connections, and reports any error that it sees itself.
    let _ = http1::Builder::new().serve_connection(TokioIo::new(stream), service).await;
}

/// Gives the server's requests per second.
pub fn measure(mut server: Child, size: Size) -> Result<Sample, Failure> {
    let address = server.line_after("listening on http://")?;
    let mut command = Command::new("wrk");
    command.args(["--threads", "1", "--connections", &size.tasks.to_string()]);
    command.args(["--duration", &size.repeats.to_string(), &format!("http://{address}/")]);
    let mut wrk = Child::spawn(command)?;

    loop {
        let line = wrk.line_after("")?;
        if line.starts_with("Socket errors") || line.starts_with("Non-2xx") {
            return Err(Failure::Failed(line));
        }
        if let Some(rate) = line.strip_prefix("Requests/sec:") {
            let figure = rate.trim().parse().ok().filter(|&rate| rate > 0.0);
            let figure = figure.ok_or(Failure::Failed("the server answered no request".into()))?;
            let peak_mib = peak_memory_of(server.id()).unwrap_or(0) as f64 / MIB;
            return Ok(Sample { figure, peak_mib });
        }
    }
}
