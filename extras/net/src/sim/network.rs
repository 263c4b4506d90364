//! All sockets of one seed: their state, their ports, and the delivery of what is in flight.

use super::addresses::{covers, is_of_this_host};
use super::{Options, os_error};
use crate::source::{Direction, Edges, Source};
use gopark_runtime::Task;
use gopark_runtime::layer::{self, Lock};
use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::{fmt, io};

/// The ports that port 0 stands for begin here, as on Linux.
const FIRST_FREE_PORT: u16 = 32768;
/// How many sockets a report lists: a screenful.
const LISTED: usize = 16;

/// Numbers the sockets in the order of their opening.
pub(super) type Id = u64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Listener,
    Tcp,
    Unix,
    Udp,
}

/// One open socket.
pub(super) struct Endpoint {
    pub(super) kind: Kind,
    pub(super) name: Arc<str>,
    edges: Edges,
    pub(super) options: Options,
    /// A Unix socket's means nothing.
    pub(super) local: SocketAddr,
    /// `None` if it is not connected, or no longer is.
    pub(super) remote: Option<SocketAddr>,
    /// `SO_ERROR`.
    pub(super) error: Option<libc::c_int>,
    /// For each [`Direction`], the task whose call was the last, if that gave `WouldBlock`.
    pub(super) stuck: [Option<Task>; 2],
    /// How many of its `bytes` or `datagrams` have arrived. The others are in flight.
    pub(super) arrived: usize,
    /// For a stream: what it has been sent, and has not read.
    pub(super) bytes: VecDeque<u8>,
    /// For a stream: the other end, until that is closed.
    pub(super) peer: Option<Id>,
    /// For a stream, in each [`Direction`]: whether a shutdown or a close has ended it.
    pub(super) ended: [bool; 2],
    /// For TCP: whether its peer has ended writing in good order, as opposed to a reset.
    pub(super) has_fin: bool,
    /// For UDP: the datagrams, each with its sender.
    pub(super) datagrams: VecDeque<(Vec<u8>, SocketAddr)>,
    /// For a listener: the connections to accept, each with its client.
    pub(super) backlog: VecDeque<((Id, Source), SocketAddr)>,
}

impl Endpoint {
    pub(super) fn in_flight(&self) -> usize {
        self.bytes.len() + self.datagrams.len() - self.arrived
    }

    /// Fails with the pending error, once.
    pub(super) fn take_error(&mut self) -> io::Result<()> {
        self.error.take().map_or(Ok(()), |code| Err(os_error(code)))
    }
}

#[derive(Default)]
pub(super) struct Sockets {
    open: BTreeMap<Id, Endpoint>,
    pub(super) opened: Id,
    /// The listeners and UDP sockets.
    bound: Vec<Id>,
    ports_given: u16,
    /// The sockets to which something is in flight, and some to which it was.
    awaiting: Vec<Id>,
    /// To be raised once the lock is free.
    edges: Vec<(Edges, Direction)>,
    /// To be listed among the simulation's steps, likewise.
    pub(super) steps: Vec<String>,
}

impl Sockets {
    pub(super) fn is_open(&self, id: Id) -> bool {
        self.open.contains_key(&id)
    }

    pub(super) fn get(&mut self, id: Id) -> &mut Endpoint {
        self.open.get_mut(&id).expect("the socket is open")
    }

    pub(super) fn add(&mut self, kind: Kind, name: String, local: SocketAddr) -> (Id, Source) {
        let (source, edges) = Source::simulated();
        let endpoint = Endpoint {
            kind,
            name: name.into(),
            edges,
            options: Options::DEFAULT,
            local,
            remote: None,
            error: None,
            stuck: [None, None],
            arrived: 0,
            bytes: VecDeque::new(),
            peer: None,
            ended: [false, false],
            has_fin: false,
            datagrams: VecDeque::new(),
            backlog: VecDeque::new(),
        };
        self.opened += 1;
        self.open.insert(self.opened, endpoint);
        (self.opened, source)
    }

    /// Opens a listener or a UDP socket.
    pub(super) fn bind(&mut self, kind: Kind, mut address: SocketAddr) -> io::Result<(Id, Source)> {
        if !is_of_this_host(address) {
            let why = format!("cannot bind {address}: a simulation has only loopback addresses");
            return Err(io::Error::new(io::ErrorKind::AddrNotAvailable, why));
        }
        if address.port() == 0 {
            address = self.with_free_port(kind, address)?;
        } else if self.is_taken(kind, address) {
            return Err(os_error(libc::EADDRINUSE));
        }
        let protocol = if kind == Kind::Udp { "UDP" } else { "TCP listener" };
        let (id, source) = self.add(kind, format!("{protocol} {address}"), address);
        self.bound.push(id);
        Ok((id, source))
    }

    pub(super) fn with_free_port(
        &mut self,
        kind: Kind,
        mut address: SocketAddr,
    ) -> io::Result<SocketAddr> {
        for _ in FIRST_FREE_PORT..=u16::MAX {
            address.set_port(FIRST_FREE_PORT + self.ports_given % FIRST_FREE_PORT);
            self.ports_given = self.ports_given.wrapping_add(1);
            if !self.is_taken(kind, address) {
                return Ok(address);
            }
        }
        Err(os_error(libc::EADDRINUSE))
    }

    fn bound(&self, kind: Kind) -> impl Iterator<Item = (Id, SocketAddr)> {
        let of_kind = self.bound.iter().filter(move |id| self.open[id].kind == kind);
        of_kind.map(|id| (*id, self.open[id].local))
    }

    fn is_taken(&self, kind: Kind, address: SocketAddr) -> bool {
        self.bound(kind).any(|(_, bound)| covers(bound, address) || covers(address, bound))
    }

    /// The socket that gets what is sent to `address`.
    pub(super) fn find(&self, kind: Kind, address: SocketAddr) -> Option<Id> {
        let (id, _) = self.bound(kind).find(|&(_, bound)| covers(bound, address))?;
        is_of_this_host(address).then_some(id)
    }

    /// Tells those who wait for the socket to try again.
    pub(super) fn raise(&mut self, id: Id, direction: Direction) {
        let edges = self.get(id).edges.clone();
        self.edges.push((edges, direction));
    }

    /// Gives the socket to a sender, and will deliver what that adds.
    pub(super) fn sending_to(&mut self, id: Id) -> &mut Endpoint {
        if self.get(id).in_flight() == 0 {
            self.awaiting.push(id);
        }
        self.get(id)
    }

    /// Closing again does nothing.
    pub(super) fn close(&mut self, id: Id) {
        let Some(endpoint) = self.open.remove(&id) else { return };
        self.bound.retain(|&bound| bound != id);
        self.steps.push(match endpoint.bytes.len() {
            0 => format!("{} closes", endpoint.name),
            unread => format!("{} closes with {unread} bytes unread", endpoint.name),
        });
        if let Some(peer) = endpoint.peer {
            self.hang_up_on(peer, !endpoint.bytes.is_empty());
        }
        for ((connection, _), _) in endpoint.backlog {
            if let Some(client) = self.open.remove(&connection).and_then(|server| server.peer) {
                self.hang_up_on(client, true);
            }
        }
    }

    fn deliver(&mut self, random: &dyn Fn(usize) -> usize) -> Option<String> {
        while !self.awaiting.is_empty() {
            let id = self.awaiting.swap_remove(random(self.awaiting.len()));
            let Some(endpoint) = self.open.get_mut(&id).filter(|it| it.in_flight() > 0) else {
                continue;
            };
            let in_flight = endpoint.in_flight();
            let count = piece_of(in_flight, random);
            endpoint.arrived += count;
            let unit = if endpoint.kind == Kind::Udp { "datagrams" } else { "bytes" };
            let step =
                format!("{} gets {count} of the {in_flight} {unit} in flight", endpoint.name);
            if count < in_flight {
                self.awaiting.push(id);
            }
            self.raise(id, Direction::Read);
            return Some(step);
        }
        None
    }
}

/// How much of `whole` arrives together: all, a few bytes that end inside a header, or any part.
pub(super) fn piece_of(whole: usize, random: &dyn Fn(usize) -> usize) -> usize {
    match random(3) {
        0 => whole,
        1 => 1 + random(whole.min(4)),
        _ => 1 + random(whole),
    }
}

#[derive(Default)]
pub(super) struct Network(Lock<Sockets>);

impl Network {
    /// Calls `change` under the lock, and then raises the edges that it has asked for.
    pub(super) fn change<R>(&self, change: impl FnOnce(&mut Sockets) -> R) -> R {
        let mut sockets = self.0.lock();
        let result = change(&mut sockets);
        let edges = std::mem::take(&mut sockets.edges);
        let steps = std::mem::take(&mut sockets.steps);
        drop(sockets);
        for step in steps {
            layer::note_network(step);
        }
        for (edges, direction) in edges {
            edges.raise(direction);
        }
        result
    }
}

impl layer::Network for Network {
    fn deliver(&self, random: &dyn Fn(usize) -> usize) -> Option<String> {
        self.change(|sockets| sockets.deliver(random))
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sockets = self.0.lock();
        let mut open = Vec::from_iter(sockets.open.values());
        // Those that tasks wait for come first.
        open.sort_by_key(|endpoint| endpoint.stuck.iter().all(Option::is_none));
        write!(f, "{} open socket{}", open.len(), if open.len() == 1 { "" } else { "s" })?;
        for endpoint in open.iter().take(LISTED) {
            write!(f, "\n  {}", endpoint.name)?;
            if !endpoint.bytes.is_empty() {
                write!(f, "; {} bytes are unread", endpoint.bytes.len())?;
            }
            let read = if endpoint.kind == Kind::Listener { "accept" } else { "read" };
            if let Some(task) = &endpoint.stuck[Direction::Read as usize] {
                write!(f, "; {task} found nothing to {read}")?;
            }
            if let Some(task) = &endpoint.stuck[Direction::Write as usize] {
                write!(f, "; {task} found no room to write")?;
            }
        }
        if open.len() > LISTED {
            write!(f, "\n  and {} more", open.len() - LISTED)?;
        }
        Ok(())
    }
}
