//! The addresses of a simulation: one host, which has only loopback.

use super::unsupported;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// Stands in for the resolver.
pub(crate) fn look_up(host: &str) -> io::Result<Vec<SocketAddr>> {
    if !host.trim_end_matches('.').eq_ignore_ascii_case("localhost") {
        return Err(unsupported(&format!("the name {host:?}, unlike \"localhost\",")));
    }
    Ok(vec![(Ipv4Addr::LOCALHOST, 0).into(), (Ipv6Addr::LOCALHOST, 0).into()])
}

/// The address that packets to `ip` come from.
pub(super) fn loopback_like(ip: IpAddr) -> IpAddr {
    match ip.to_canonical() {
        IpAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
    }
}

/// Where packets to `address` go: to the unspecified address means to this host.
pub(super) fn destination(address: SocketAddr) -> SocketAddr {
    let ip = address.ip().to_canonical();
    SocketAddr::new(if ip.is_unspecified() { loopback_like(ip) } else { ip }, address.port())
}

pub(super) fn is_of_this_host(address: SocketAddr) -> bool {
    destination(address).ip().is_loopback()
}

/// Whether a socket that is bound to `bound` has `address` too. `[::]` takes in IPv4.
pub(super) fn covers(bound: SocketAddr, address: SocketAddr) -> bool {
    let (ours, theirs) = (bound.ip().to_canonical(), address.ip().to_canonical());
    let has_all = ours.is_unspecified() && (ours.is_ipv6() || theirs.is_ipv4());
    bound.port() == address.port() && (ours == theirs || has_all)
}

/// `address` in the family of the socket at `viewer`.
pub(super) fn seen_from(viewer: SocketAddr, address: SocketAddr) -> SocketAddr {
    match address.ip().to_canonical() {
        IpAddr::V4(ip) if viewer.is_ipv6() => (ip.to_ipv6_mapped(), address.port()).into(),
        ip => (ip, address.port()).into(),
    }
}
