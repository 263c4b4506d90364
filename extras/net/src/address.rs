//! From what the user wrote to socket addresses, without stalling a processor.

use crate::{lookup, sim};
use gopark_runtime::blocking;
use gopark_runtime::layer::in_simulation;
use std::io::{self, ErrorKind};
use std::net::{self, IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};

/// [std's trait](net::ToSocketAddrs), for every type that std implements it for, and one question
/// more: whether resolving may block.
///
/// A type of your own that implements std's trait needs only an empty `impl` of this one. It
/// is then resolved in [`blocking`], which no abort cuts short, and a simulation refuses it.
///
/// ```
/// use gopark::net::ToSocketAddrs;
///
/// assert!("localhost:80".needs_lookup());
/// assert!(!"[::1]:80".needs_lookup());
/// ```
pub trait ToSocketAddrs: net::ToSocketAddrs + Sync {
    /// Whether `to_socket_addrs` may block, and so must not run in a task.
    fn needs_lookup(&self) -> bool {
        true
    }

    /// The host and the port, if std would only pass them to the resolver. They can be copied, so
    /// their lookup can outlive a caller who gives up.
    #[doc(hidden)]
    fn gopark_host_and_port(&self) -> Option<io::Result<(&str, u16)>> {
        None
    }
}

macro_rules! literal {
    ($($address:ty),*) => {$(
        impl ToSocketAddrs for $address {
            fn needs_lookup(&self) -> bool {
                false
            }
        }
    )*};
}

literal!(SocketAddr, SocketAddrV4, SocketAddrV6, &[SocketAddr]);
literal!((IpAddr, u16), (Ipv4Addr, u16), (Ipv6Addr, u16));

impl ToSocketAddrs for str {
    fn needs_lookup(&self) -> bool {
        self.parse::<SocketAddr>().is_err()
    }

    fn gopark_host_and_port(&self) -> Option<io::Result<(&str, u16)>> {
        let invalid = |why| Err(io::Error::new(ErrorKind::InvalidInput, why));
        Some(match self.rsplit_once(':') {
            None => invalid("invalid socket address"),
            Some((host, port)) => match port.parse() {
                Ok(port) => Ok((host, port)),
                Err(_) => invalid("invalid port value"),
            },
        })
    }
}

impl ToSocketAddrs for String {
    fn needs_lookup(&self) -> bool {
        self.as_str().needs_lookup()
    }

    fn gopark_host_and_port(&self) -> Option<io::Result<(&str, u16)>> {
        self.as_str().gopark_host_and_port()
    }
}

impl ToSocketAddrs for (&str, u16) {
    fn needs_lookup(&self) -> bool {
        self.0.parse::<IpAddr>().is_err()
    }

    fn gopark_host_and_port(&self) -> Option<io::Result<(&str, u16)>> {
        Some(Ok(*self))
    }
}

impl ToSocketAddrs for (String, u16) {
    fn needs_lookup(&self) -> bool {
        (self.0.as_str(), self.1).needs_lookup()
    }

    fn gopark_host_and_port(&self) -> Option<io::Result<(&str, u16)>> {
        Some(Ok((&self.0, self.1)))
    }
}

impl<T: ToSocketAddrs + ?Sized> ToSocketAddrs for &T {
    fn needs_lookup(&self) -> bool {
        T::needs_lookup(self)
    }

    fn gopark_host_and_port(&self) -> Option<io::Result<(&str, u16)>> {
        T::gopark_host_and_port(self)
    }
}

/// The addresses that `host` stands for. A name goes to the system's resolver, on another thread, so
/// other tasks go on. An abort, or a context's timeout, ends the wait for it. That holds for every
/// call that takes a name.
///
/// Tasks that ask for one name at the same time share one lookup. At most 64 run at once, counting those
/// that were given up, and more wait their turn. A simulation knows only `localhost`.
///
/// ```
/// let mut addresses = gopark::net::lookup_host("localhost:80")?;
/// assert!(addresses.all(|address| address.ip().is_loopback()));
/// # std::io::Result::Ok(())
/// ```
#[doc(alias = "LookupHost")]
#[track_caller]
pub fn lookup_host<A: ToSocketAddrs>(host: A) -> io::Result<std::vec::IntoIter<SocketAddr>> {
    Ok(Vec::from_iter(resolve(&host)?).into_iter())
}

/// As [`lookup_host`], but a literal address allocates nothing.
#[track_caller]
pub(crate) fn resolve<A: ToSocketAddrs>(host: &A) -> io::Result<impl Iterator<Item = SocketAddr>> {
    let (literal, found) = if host.needs_lookup() {
        (None, look_up(host)?)
    } else {
        (Some(host.to_socket_addrs()?), Vec::new())
    };
    Ok(literal.into_iter().flatten().chain(found))
}

#[track_caller]
fn look_up<A: ToSocketAddrs>(address: &A) -> io::Result<Vec<SocketAddr>> {
    let Some(parts) = address.gopark_host_and_port() else {
        if in_simulation() {
            return Err(sim::unsupported("an address of your own type that `needs_lookup`"));
        }
        return blocking(|| address.to_socket_addrs().map(Vec::from_iter));
    };
    let (host, port) = parts?;
    let mut found = if in_simulation() { sim::look_up(host)? } else { lookup::look_up(host)? };
    for address in &mut found {
        address.set_port(port);
    }
    Ok(found)
}

pub(crate) fn no_address() -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, "the address resolves to nothing")
}

/// Gives the first success of `$attempt` among the addresses of `$host`, or the last error. It is a
/// macro because a closure would hide the user's line from dumps.
macro_rules! try_each {
    ($address:ident in $host:expr => $attempt:expr) => {{
        let mut last_error = None;
        for $address in $crate::address::resolve(&$host)? {
            match $attempt {
                Ok(value) => return Ok(value),
                Err(error) => last_error = Some(error),
            }
        }
        Err(last_error.unwrap_or_else($crate::address::no_address))
    }};
}

pub(crate) use try_each;
