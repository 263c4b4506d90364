//! The sockets of a simulation. They are buffers in memory, and behave as Linux's do on loopback.
//!
//! A write puts its bytes *in flight*, in the receiver's buffer. Between two steps, the simulation's
//! scheduler has the [`network`] deliver some. A read sees only those that have *arrived*. So the seed
//! decides both when bytes come and how a stream is cut into reads, and none of it takes virtual time.
//!
//! No call here waits: it gives `WouldBlock`, and the network raises an edge when it is worth trying
//! again. So a simulated socket shares all its waiting with the real ones, in [`Source`].

mod addresses;
mod datagram;
mod network;
mod options;
mod stream;

pub(crate) use addresses::look_up;
pub(crate) use network::Kind;
pub(crate) use options::Options;

use crate::source::{Direction, Source};
use gopark_runtime::layer::{point_on, simulated_network};
use network::{Endpoint, Id, Network, Sockets};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;

/// The owner of one socket of a [`Network`].
pub(crate) struct Simulated {
    pub(crate) source: Source,
    /// For reports.
    pub(crate) name: Arc<str>,
    network: Arc<Network>,
    id: Id,
}

/// The network of the caller, who is in a simulation.
fn current_network() -> Arc<Network> {
    simulated_network().expect("the caller is in a simulation")
}

impl Simulated {
    fn new(network: &Arc<Network>, (id, source): (Id, Source)) -> Simulated {
        let name = network.change(|sockets| Arc::clone(&sockets.get(id).name));
        Simulated { source, name, network: Arc::clone(network), id }
    }

    /// Opens a listener or a UDP socket.
    #[track_caller]
    pub(crate) fn bind(kind: Kind, address: SocketAddr) -> io::Result<Simulated> {
        let protocol = if kind == Kind::Udp { "UDP" } else { "TCP" };
        point_on("bind", &format!("{protocol} {address}").into());
        let network = current_network();
        let socket = network.change(|sockets| sockets.bind(kind, address))?;
        Ok(Simulated::new(&network, socket))
    }

    /// Fails unless the caller is a task of the very run that has opened the socket.
    fn check_caller(&self) -> io::Result<()> {
        if simulated_network().is_some_and(|network| Arc::ptr_eq(&network, &self.network)) {
            return Ok(());
        }
        let why =
            format!("{} is of a simulation, and works only in the run that opened it", self.name);
        Err(io::Error::new(ErrorKind::Unsupported, why))
    }

    /// Lets the simulation switch tasks before `call`, and list it among its steps.
    #[cold]
    #[track_caller]
    pub(crate) fn begin(&self, call: &'static str) -> io::Result<()> {
        self.check_caller()?;
        point_on(call, &self.name);
        Ok(())
    }

    /// Only lists `call` among the steps.
    #[cfg(feature = "tokio-io")]
    #[cold]
    pub(crate) fn note_poll(&self, call: &str) {
        if let Some(task) = gopark_runtime::current() {
            gopark_runtime::layer::note_network(format!("{task}: {call} on {}", self.name));
        }
    }

    fn with<R>(&self, call: impl FnOnce(&mut Sockets) -> io::Result<R>) -> io::Result<R> {
        self.check_caller()?;
        self.network.change(|sockets| {
            // The source has admitted the call, but another task may have run since.
            if sockets.is_open(self.id) { call(sockets) } else { Err(os_error(libc::ENOTCONN)) }
        })
    }

    fn with_endpoint<R>(&self, call: impl FnOnce(&mut Endpoint) -> io::Result<R>) -> io::Result<R> {
        self.with(|sockets| call(sockets.get(self.id)))
    }

    /// As [`with`](Self::with), for a call that may find the socket not ready in `direction`.
    fn transfer<R>(
        &self,
        direction: Direction,
        call: impl FnOnce(&mut Sockets) -> io::Result<R>,
    ) -> io::Result<R> {
        self.with(|sockets| {
            let result = call(sockets);
            let would_block =
                result.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
            let stuck = if would_block { gopark_runtime::current() } else { None };
            sockets.get(self.id).stuck[direction as usize] = stuck;
            result
        })
    }

    pub(crate) fn local_addr(&self) -> io::Result<SocketAddr> {
        self.with_endpoint(|endpoint| Ok(endpoint.local))
    }

    pub(crate) fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.with_endpoint(|endpoint| endpoint.remote.ok_or(os_error(libc::ENOTCONN)))
    }

    pub(crate) fn take_error(&self) -> io::Result<Option<io::Error>> {
        self.with_endpoint(|endpoint| Ok(endpoint.take_error().err()))
    }

    /// Reads or changes its options.
    pub(crate) fn options<R>(&self, call: impl FnOnce(&mut Options) -> R) -> io::Result<R> {
        self.with(|sockets| {
            let endpoint = sockets.get(self.id);
            let (result, peer) = (call(&mut endpoint.options), endpoint.peer);
            // A buffer may have grown.
            for writer in peer.into_iter().chain([self.id]) {
                sockets.raise(writer, Direction::Write);
            }
            Ok(result)
        })
    }

    pub(crate) fn set_ttl(&self, ttl: u32) -> io::Result<()> {
        if !(1..=255).contains(&ttl) {
            return Err(os_error(libc::EINVAL));
        }
        self.options(|options| options.ttl = ttl)
    }

    #[track_caller]
    pub(crate) fn close(&self) {
        point_on("close", &self.name);
        self.source.cancel();
        self.network.change(|sockets| sockets.close(self.id));
    }
}

impl Drop for Simulated {
    fn drop(&mut self) {
        // No switch: a registry of connections drops them under std's `Mutex`, where one would hang the run.
        self.network.change(|sockets| sockets.close(self.id));
    }
}

fn os_error(code: libc::c_int) -> io::Error {
    io::Error::from_raw_os_error(code)
}

/// The error for `what` only the kernel can do.
#[cold]
pub(crate) fn unsupported(what: &str) -> io::Error {
    let why = format!("{what} cannot be used in a simulation, whose sockets are not the kernel's");
    io::Error::new(ErrorKind::Unsupported, why)
}
