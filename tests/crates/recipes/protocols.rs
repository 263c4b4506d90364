//! HTTP/1 and HTTP/2, with hyper on `Async` at both ends.

use crate::{pattern, start, tcp_pair};
use axum::body::Bytes;
use axum::extract::DefaultBodyLimit;
use axum::{Router, routing};
use gopark::net::{Async, TcpStream};
use gopark::sync::WaitGroup;
use gopark::{block_on, scope, spawn};
use gopark_testing::on_each_runtime;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::{Request, Response, client, server};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};

#[derive(Clone)]
struct Tasks;

impl<F: Future<Output: Send> + Send + 'static> hyper::rt::Executor<F> for Tasks {
    fn execute(&self, future: F) {
        gopark::spawn(|| gopark::block_on(future));
    }
}

fn for_hyper(stream: TcpStream) -> TokioIo<Async> {
    stream.set_nodelay(true).unwrap();
    TokioIo::new(Async::new(stream))
}

fn echo() -> Router {
    let router = Router::new().route("/echo", routing::post(|body: Bytes| async { body }));
    // This one answers while the request is still coming.
    let router = router.route("/stream", routing::post(|body: axum::body::Body| async { body }));
    router.layer(DefaultBodyLimit::disable())
}

fn post(path: &str, body: &Bytes) -> Request<Full<Bytes>> {
    Request::post(format!("http://localhost{path}")).body(Full::new(body.clone())).unwrap()
}

fn body_of(response: impl Future<Output = hyper::Result<Response<Incoming>>>) -> Bytes {
    let response = block_on(response).unwrap();
    assert_eq!(response.status(), 200);
    block_on(response.into_body().collect()).unwrap().to_bytes()
}

#[test]
fn one_http_1_connection_carries_many_requests_and_many_megabytes() {
    let small = Bytes::from("hello");
    let large = Bytes::from(pattern(8 << 20));
    on_each_runtime(|| {
        let stream = for_hyper(TcpStream::connect(start(echo())).unwrap());
        let (mut sender, connection) = block_on(client::conn::http1::handshake(stream)).unwrap();
        let connection = spawn(|| block_on(connection));
        let mut requests = vec![("/echo", &small); 200];
        requests.extend([("/echo", &large), ("/stream", &large), ("/echo", &small)]);
        for (path, body) in requests {
            block_on(sender.ready()).unwrap();
            assert!(body_of(sender.send_request(post(path, body))) == body);
        }
        drop(sender);
        connection.join().unwrap().unwrap();
    });
}

#[test]
fn the_streams_of_an_http_2_connection_park_each_in_its_own_task() {
    const STREAMS: usize = 100;
    let large = Bytes::from(pattern(8 << 20));
    on_each_runtime(|| {
        // No handler answers until all have begun.
        let arrivals = WaitGroup::new();
        arrivals.add(STREAMS);
        let meet = |body: Bytes| async move {
            arrivals.done();
            arrivals.wait();
            body
        };
        let service = TowerToHyperService::new(echo().route("/meet", routing::post(meet)));
        let (near, far) = tcp_pair();
        let serving =
            server::conn::http2::Builder::new(Tasks).serve_connection(for_hyper(far), service);
        spawn(|| block_on(serving));

        let handshake = client::conn::http2::handshake(Tasks, for_hyper(near));
        let (sender, connection) = block_on(handshake).unwrap();
        spawn(|| block_on(connection));
        let echoes = |path, body: &Bytes| {
            assert!(body_of(sender.clone().send_request(post(path, body))) == body);
        };
        scope(|s| {
            for number in 0..STREAMS {
                s.spawn(move || echoes("/meet", &Bytes::from(number.to_string())));
            }
            s.spawn(|| echoes("/echo", &large));
            s.spawn(|| echoes("/stream", &large));
        });
    });
}
