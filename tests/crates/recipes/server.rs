//! axum on `Async`. The other recipes' tests run it, as do those in `protocols`.

use gopark::net::{Async, TcpListener};
use hyper::server::conn::http1;
use hyper_util::{rt::TokioIo, service::TowerToHyperService};

pub fn serve(listener: &TcpListener, router: axum::Router) -> std::io::Result<()> {
    loop {
        let (stream, _) = listener.accept()?;
        let stream = TokioIo::new(Async::new(stream));
        let service = TowerToHyperService::new(router.clone());
        gopark::spawn(|| gopark::block_on(http1::Builder::new().serve_connection(stream, service)));
    }
}
