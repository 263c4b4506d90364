//! The recipes of docs/other-crates.md, each with its tests, and hyper's protocols on `Async`.
//!
//! `.ci/servers` starts the databases. Without it, the tests that need one are skipped.

mod client;
mod database;
mod files;
mod processes;
mod protocols;
mod proxy;
mod redis_pool;
mod server;
#[path = "../../../runtime/tests/support/mod.rs"]
mod support;

use gopark::net::{TcpListener, TcpStream};
use gopark_testing::skip;
use std::net::SocketAddr;
use std::path::Path;
use std::{env, fs};

#[test]
fn all_code_on_the_page_is_code_of_these_tests() {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    let page = fs::read_to_string(package.join("../../docs/other-crates.md")).unwrap();
    let read = |entry: std::io::Result<fs::DirEntry>| fs::read_to_string(entry?.path());
    let files = fs::read_dir(package.join("recipes")).unwrap();
    let sources: Vec<String> = files.map(|entry| read(entry).unwrap()).collect();
    assert!(page.contains("```rust\n"));
    for rest in page.split("```rust").skip(1) {
        let (code, _) = rest.split_once("```").unwrap();
        assert!(sources.iter().any(|source| source.contains(code)), "no test has this:{code}");
    }
}

/// The URL of the server that `variable` names. If there is none, the caller is skipped.
fn server_url(variable: &str) -> Option<String> {
    let url = env::var(variable).ok();
    if url.is_none() {
        assert!(env::var_os("GOPARK_TEST_SERVERS").is_none(), "{variable} is not set");
        skip(&format!("{variable} names no server: `.ci/run crates` starts one"));
    }
    url
}

fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

fn tcp_pair() -> (TcpStream, TcpStream) {
    let (listener, address) = listen();
    let near = TcpStream::connect(address).unwrap();
    (near, listener.accept().unwrap().0)
}

/// Serves `router` until the caller's runtime ends.
fn start(router: axum::Router) -> SocketAddr {
    let (listener, address) = listen();
    gopark::spawn(move || server::serve(&listener, router).unwrap());
    address
}

#[allow(deprecated, reason = "for lacking post-quantum algorithms; it builds fast")]
fn ring() -> std::sync::Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// ureq's settings, without the proxy that the environment may name.
fn direct() -> ureq::config::ConfigBuilder<ureq::typestate::AgentScope> {
    let tls = ureq::tls::TlsConfig::builder().unversioned_rustls_crypto_provider(ring());
    ureq::Agent::config_builder().proxy(None).tls_config(tls.build())
}

fn get(agent: &ureq::Agent, url: &str) -> Result<String, ureq::Error> {
    agent.get(url).call()?.body_mut().read_to_string()
}

/// Bytes whose pattern does not repeat with the size of any buffer.
fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index % 251) as u8).collect()
}

/// How many threads the kernel counts. `None` where that says nothing, as each lane is one. For a while it
/// includes spare workers, and the threads that have just made lanes.
fn threads() -> Option<u64> {
    let is_telling = gopark_testing::has_proc() && !gopark_testing::lanes_have_threads();
    is_telling.then(|| support::status("/proc/self", "Threads"))
}
