//! What lies behind each socket type: the kernel's socket, or in a simulation one of its network's.

use crate::Pollable;
use crate::pollable::OwnsDescriptor;
use crate::sim::{Simulated, unsupported};
use crate::source::Source;
use gopark_runtime::layer::in_simulation;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::Arc;

/// `S` is std's socket, in non-blocking mode.
pub(crate) enum Socket<S: AsFd> {
    Real(Pollable<S>),
    Simulated(Simulated),
}

impl<S: AsFd> Socket<S> {
    /// For a non-blocking socket that this crate has made, which has no settings to take over.
    pub(crate) fn real(socket: impl Into<S>) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Socket::Real(Pollable::already_nonblocking(socket.into())?)))
    }

    pub(crate) fn simulated(socket: Simulated) -> Arc<Self> {
        Arc::new(Socket::Simulated(socket))
    }

    #[inline]
    pub(crate) fn source(&self) -> &Source {
        match self {
            Socket::Real(socket) => &socket.source,
            Socket::Simulated(socket) => &socket.source,
        }
    }

    /// Begins a `call` that another socket can notice, and gives the source to make it on. A simulation
    /// may switch tasks here. It fails if the socket is not of the caller's world.
    #[inline]
    #[track_caller]
    pub(crate) fn begin(&self, call: &'static str) -> io::Result<&Source> {
        self.check_world()?;
        if let Socket::Simulated(socket) = self {
            socket.begin(call)?;
        }
        Ok(self.source())
    }

    /// As [`begin`](Self::begin), for a poll. A simulation lists it, but switches no tasks.
    #[cfg(feature = "tokio-io")]
    #[inline]
    pub(crate) fn begin_poll(&self, call: &str) -> io::Result<()> {
        if let Socket::Simulated(socket) = self {
            socket.note_poll(call);
        }
        self.check_world()
    }

    /// Fails for a real socket in a simulation. A simulated one checks its caller in each call.
    #[inline]
    pub(crate) fn check_world(&self) -> io::Result<()> {
        match self {
            Socket::Real(_) if in_simulation() => Err(real_in_simulation()),
            _ => Ok(()),
        }
    }

    /// The kernel's socket, for a `call` that no simulated one has.
    #[inline]
    pub(crate) fn only_real(&self, call: &str) -> io::Result<&S> {
        match self {
            Socket::Real(socket) => Ok(&socket.io),
            Socket::Simulated(_) => Err(unsupported(call)),
        }
    }

    /// Makes a call that never waits, in the form that fits, unless the socket is closed.
    pub(crate) fn attempt<R>(
        &self,
        real: impl FnOnce(&S) -> io::Result<R>,
        simulated: impl FnOnce(&Simulated) -> io::Result<R>,
    ) -> io::Result<R> {
        self.source().attempt(|| match self {
            Socket::Real(socket) => real(&socket.io),
            Socket::Simulated(socket) => simulated(socket),
        })
    }

    #[track_caller]
    pub(crate) fn close(&self) -> io::Result<()>
    where
        S: OwnsDescriptor,
    {
        match self {
            Socket::Real(socket) => socket.close(),
            Socket::Simulated(socket) => {
                socket.close();
                Ok(())
            }
        }
    }
}

#[cold]
fn real_in_simulation() -> io::Error {
    let why = "a simulation cannot use a real socket, which is not repeatable: open it inside";
    io::Error::new(ErrorKind::Unsupported, why)
}
