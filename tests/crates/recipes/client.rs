//! ureq on gopark's sockets.

use gopark::context::Context;
use gopark::net::{TcpStream, lookup_host};
use std::io::{self, ErrorKind, Read, Write};
use std::mem::MaybeUninit;
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::*;
use ureq::{Agent, Error, config::Config, http::Uri};

pub fn agent(config: Config) -> Agent {
    let connector = ConnectProxyConnector::default().chain(Parks).chain(RustlsConnector::default());
    Agent::with_parts(config, connector, Parks)
}

/// Gives `call` the time that ureq allows it.
fn within<T: Send>(
    limit: NextTimeout,
    call: impl FnOnce() -> io::Result<T> + Send,
) -> Result<T, Error> {
    let (ctx, cancel) = Context::background().with_timeout(*limit.after);
    let _cancel_at_the_end = cancel.drop_guard();
    Ok(ctx.run(call).map_err(|_| Error::Timeout(limit.reason))??)
}

#[derive(Debug)]
struct Parks;

impl Resolver for Parks {
    fn resolve(
        &self,
        uri: &Uri,
        config: &Config,
        limit: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, Error> {
        let host = || DefaultResolver::host_and_port(uri.scheme()?, uri.authority()?);
        let host = host().ok_or_else(|| Error::BadUri(uri.to_string()))?;
        let found = within(limit, || lookup_host(host))?;
        let mut addresses = self.empty();
        // ureq has room for 16.
        for address in config.ip_family().keep_wanted(found).take(16) {
            addresses.push(address);
        }
        Ok(addresses)
    }
}

impl<In: Transport> Connector<In> for Parks {
    type Out = Either<In, Socket>;

    fn connect(&self, to: &ConnectionDetails, via: Option<In>) -> Result<Option<Self::Out>, Error> {
        if let Some(tunnel) = via {
            return Ok(Some(Either::A(tunnel)));
        }
        let addresses = &to.addrs[..];
        let stream = within(to.timeout, || TcpStream::connect(addresses))?;
        stream.set_nodelay(to.config.no_delay())?;
        let buffers =
            LazyBuffers::new(to.config.input_buffer_size(), to.config.output_buffer_size());
        Ok(Some(Either::B(Socket(stream, buffers))))
    }
}

#[derive(Debug)]
struct Socket(TcpStream, LazyBuffers);

impl Transport for Socket {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.1
    }

    fn transmit_output(&mut self, amount: usize, limit: NextTimeout) -> Result<(), Error> {
        within(limit.for_write(), || self.0.write_all(&self.1.output()[..amount]))
    }

    fn await_input(&mut self, limit: NextTimeout) -> Result<bool, Error> {
        let amount = within(limit.for_read(), || self.0.read(self.1.input_append_buf()))?;
        self.1.input_appended(amount);
        Ok(amount > 0)
    }

    /// ureq holds a std `Mutex` here, and gopark's own `peek` may yield. So ask the kernel directly.
    fn is_open(&mut self) -> bool {
        let peeked = socket2::SockRef::from(&self.0).peek(&mut [MaybeUninit::uninit()]);
        peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }
}

mod tests {
    use super::agent;
    use crate::{direct, get, listen, proxy, ring, start, threads};
    use axum::{Router, routing};
    use gopark::context::{self, Context};
    use gopark::net::TcpStream;
    use gopark::sync::WaitGroup;
    use gopark::{scope, spawn};
    use gopark_testing::{on_procs, passes_isolated, skip};
    use rustls::pki_types::PrivateKeyDer;
    use std::io::{Read, Write};
    use std::net::Shutdown;
    use std::sync::Arc;
    use std::time::Duration;
    use ureq::tls::{Certificate, RootCerts, TlsConfig};
    use ureq::{Error, Timeout};

    const MOMENT: Duration = Duration::from_millis(50);

    fn read_head(mut stream: impl Read) -> String {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            let mut byte = [0];
            stream.read_exact(&mut byte).unwrap();
            head.push(byte[0]);
        }
        String::from_utf8(head).unwrap()
    }

    fn answer(mut stream: impl Read + Write, body: &str) {
        read_head(&mut stream);
        write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
        stream.flush().unwrap();
    }

    #[test]
    fn five_thousand_requests_are_in_flight_on_a_few_threads() {
        const REQUESTS: usize = 5000;
        const WAVE: usize = 100;
        // Each has two sockets.
        if !allow_descriptors(2 * REQUESTS as u64 + 100) {
            return skip("a process may not have enough descriptors");
        }
        passes_isolated(&[], || {
            on_procs(2, || {
                let arrivals = WaitGroup::new();
                arrivals.add(REQUESTS + 1);
                let theirs = arrivals.clone();
                let (arrived, all_arrived) = gopark::chan::bounded(REQUESTS);
                let wait_for_all = move || async move {
                    arrived.send(()).unwrap();
                    theirs.done();
                    theirs.wait();
                    "all here"
                };
                let address = start(Router::new().route("/", routing::get(wait_for_all)));
                let url = format!("http://{address}/");
                let config = direct().input_buffer_size(4096).output_buffer_size(4096);
                let agent = agent(config.timeout_global(Some(Duration::from_secs(200))).build());
                scope(|s| {
                    // In waves that fit the listener's backlog.
                    for _ in 0..REQUESTS / WAVE {
                        for _ in 0..WAVE {
                            s.spawn(|| assert_eq!(get(&agent, &url).unwrap(), "all here"));
                        }
                        for _ in 0..WAVE {
                            all_arrived.recv().unwrap();
                        }
                    }
                    gopark_testing::until(|| threads().is_none_or(|threads| threads < 10));
                    arrivals.done();
                });
            });
        });
    }

    /// Raises the limit on descriptors, for child processes too. Returns whether that could be done.
    #[allow(unsafe_code)]
    fn allow_descriptors(count: u64) -> bool {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: the calls touch only `limit`.
        unsafe {
            libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
            limit.rlim_cur = limit.rlim_cur.max(count as _);
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit) == 0
        }
    }

    #[test]
    fn a_context_or_ureqs_own_timeout_ends_a_request() {
        on_procs(2, || {
            let (_silent, address) = listen();
            for scheme in ["http", "https"] {
                let url = format!("{scheme}://{address}/");
                let (ctx, _) = Context::background().with_timeout(MOMENT);
                let patient = agent(direct().build());
                let ended = ctx.run(|| get(&patient, &url));
                assert_eq!(ended.unwrap_err(), context::Error::DeadlineExceeded);

                let error = get(&agent(direct().timeout_global(Some(MOMENT)).build()), &url);
                assert!(matches!(error, Err(Error::Timeout(Timeout::Global))), "{error:?}");
            }
        });
    }

    #[test]
    fn a_pooled_connection_is_reused_until_the_peer_closes_it() {
        on_procs(2, || {
            let (listener, address) = listen();
            let url = format!("http://{address}/");
            let agent = agent(direct().build());
            let server = spawn(move || {
                let (first, _) = listener.accept().unwrap();
                answer(&first, "one");
                answer(&first, "two");
                (listener, first)
            });
            assert_eq!(get(&agent, &url).unwrap(), "one");
            assert_eq!(get(&agent, &url).unwrap(), "two");
            let (listener, mut first) = server.join().unwrap();
            first.shutdown(Shutdown::Write).unwrap();
            let server = spawn(move || answer(&listener.accept().unwrap().0, "three"));
            // ureq would not repeat a POST that had failed.
            let mut response = agent.post(&url).send(&[][..]).unwrap();
            assert_eq!(response.body_mut().read_to_string().unwrap(), "three");
            assert_eq!(first.read(&mut [0]).unwrap(), 0, "the closed connection was written to");
            server.join().unwrap();
        });
    }

    #[test]
    fn tls_works_by_a_hosts_name_and_through_a_proxy() {
        let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        let key = PrivateKeyDer::Pkcs8(identity.signing_key.serialize_der().into());
        let builder = rustls::ServerConfig::builder_with_provider(ring());
        let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let server = builder.with_single_cert(vec![identity.cert.der().clone()], key).unwrap();
        let server = Arc::new(server);
        let root = Certificate::from_der(identity.cert.der()).to_owned();
        let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(ring());
        let tls = tls.root_certs(RootCerts::new_with_certs(&[root])).build();

        on_procs(2, || {
            let (listener, address) = listen();
            spawn(move || {
                for stream in listener.incoming() {
                    let session = rustls::ServerConnection::new(Arc::clone(&server)).unwrap();
                    answer(rustls::StreamOwned::new(session, stream.unwrap()), "secret");
                }
            });
            let url = format!("https://localhost:{}/", address.port());
            let config =
                || direct().tls_config(tls.clone()).ip_family(ureq::config::IpFamily::Ipv4Only);
            assert_eq!(get(&agent(config().build()), &url).unwrap(), "secret");

            let (middle, middle_address) = listen();
            let tunnel = spawn(move || {
                let (mut client, _) = middle.accept().unwrap();
                assert!(read_head(&client).starts_with("CONNECT localhost:"));
                client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
                // Either end may reset its connection when it has had enough.
                let _ = proxy::relay(&client, &TcpStream::connect(address).unwrap());
            });
            let proxy = ureq::Proxy::new(&format!("http://{middle_address}")).unwrap();
            assert_eq!(get(&agent(config().proxy(Some(proxy)).build()), &url).unwrap(), "secret");
            tunnel.join().unwrap();
        });
    }
}
