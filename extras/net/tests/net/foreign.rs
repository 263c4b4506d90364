//! Libraries that were written for std's sockets, unmodified.

use crate::*;
use gopark::{scope, sim};
use gopark_testing::{on_each_runtime, watchdog};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection, StreamOwned};
use std::sync::Arc;
use tungstenite::Message;

fn tls_configs() -> (Arc<ClientConfig>, Arc<ServerConfig>) {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    let mut roots = rustls::RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    #[allow(deprecated, reason = "for lacking post-quantum algorithms; it builds fast")]
    let ring = Arc::new(rustls::crypto::ring::default_provider());
    let client = ClientConfig::builder_with_provider(ring.clone());
    let client = client.with_safe_default_protocol_versions().unwrap();
    let client = client.with_root_certificates(roots).with_no_client_auth();
    let server = ServerConfig::builder_with_provider(ring);
    let server = server.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let server = server.with_single_cert(vec![made.cert.der().clone()], key.into()).unwrap();
    (Arc::new(client), Arc::new(server))
}

#[test]
fn rustls_shakes_hands_and_echoes() {
    let ((client, server), sent) = (tls_configs(), noise(100_000));
    let echo = || {
        scope(|s| {
            for (a, b) in [(); 4].map(|()| tcp_pair()) {
                s.spawn(|| {
                    let mut tls =
                        StreamOwned::new(ServerConnection::new(server.clone()).unwrap(), a);
                    let mut received = vec![0; sent.len()];
                    tls.read_exact(&mut received).unwrap();
                    tls.write_all(&received).unwrap();
                    tls.conn.send_close_notify();
                    tls.flush().unwrap();
                });
                s.spawn(|| {
                    let name = "localhost".try_into().unwrap();
                    let connection = ClientConnection::new(client.clone(), name).unwrap();
                    let (mut tls, mut received) = (StreamOwned::new(connection, b), Vec::new());
                    tls.write_all(&sent).unwrap();
                    tls.read_to_end(&mut received).unwrap();
                    assert!(received == sent);
                });
            }
        });
    };
    on_each_runtime(echo);
    let _watchdog = watchdog();
    sim::check(0..12, echo).unwrap();
}

#[test]
fn tungstenite_upgrades_echoes_and_closes() {
    let messages = [Message::text("hello"), Message::binary(noise(300_000))];
    on_each_runtime(|| {
        let (a, b) = tcp_pair();
        scope(|s| {
            s.spawn(|| {
                let mut socket = tungstenite::accept(a).unwrap();
                while let message @ (Message::Text(_) | Message::Binary(_)) = socket.read().unwrap()
                {
                    socket.send(message).unwrap();
                }
                assert!(matches!(socket.read(), Err(tungstenite::Error::ConnectionClosed)));
            });
            let (mut socket, _) = tungstenite::client("ws://localhost/", b).unwrap();
            for message in &messages {
                socket.send(message.clone()).unwrap();
                assert!(socket.read().unwrap() == *message);
            }
            socket.close(None).unwrap();
            assert!(socket.read().unwrap().is_close());
        });
    });
}

#[test]
fn a_context_ends_a_rustls_handshake_with_a_silent_peer() {
    let (client, _) = tls_configs();
    gopark_testing::everywhere(|| {
        let (mut stream, mut silent) = tcp_pair();
        let (ctx, cancel) = gopark::context::Context::background().with_cancel();
        let mut tls =
            ClientConnection::new(client.clone(), "localhost".try_into().unwrap()).unwrap();
        scope(|s| {
            // The first byte of the client's hello shows that the handshake has begun.
            s.spawn(|| silent.read_exact(&mut [0]).map(|()| cancel.cancel()));
            let handshake = ctx.run(|| tls.complete_io(&mut stream));
            assert_eq!(handshake.err(), Some(gopark::context::Error::Canceled));
        });
        let (ctx, _) = gopark::context::Context::background().with_timeout(MOMENT);
        let again = ctx.run(|| tls.complete_io(&mut stream));
        assert_eq!(again.err(), Some(gopark::context::Error::DeadlineExceeded));
        assert!(tls.is_handshaking());
    });
}
