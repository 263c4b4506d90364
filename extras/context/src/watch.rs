//! Who is watching a node: its contexts, and after them the clones of its `done` channel.

use crate::tree::Node;
use gopark_chan::Receiver;
use gopark_runtime::layer::{Deadline, Scheduled, SlowLock, in_simulation, worker_and_procs};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

/// What the contexts that end together share.
pub(crate) struct Watch {
    /// Dropped before `hold`, which asks whether any other receiver is left.
    pub(crate) done: Receiver<()>,
    pub(crate) deadline: Option<Instant>,
    children_made: AtomicU32,
    /// Nodes between this one and its later children, one for each worker. A context that all requests
    /// of a server derive from would else have every processor write its lock and its count.
    relays: OnceLock<Box<[OnceLock<Hold>]>>,
    hold: Hold,
}

/// A context with this many children is a busy one. Making its relays then costs a few percent more.
const RELAY_AFTER: u32 = 64;

struct Hold(Arc<Node>);

impl Watch {
    pub(crate) fn new(parent: Option<&Arc<Node>>, deadline: Option<Instant>) -> Watch {
        let (closer, done) = gopark_chan::internal::signal();
        let (children_made, relays) = Default::default();
        Watch { done, deadline, children_made, relays, hold: Hold(Node::new(parent, closer)) }
    }

    #[inline]
    pub(crate) fn node(&self) -> &Arc<Node> {
        &self.hold.0
    }

    /// The node under which the caller's next child goes.
    pub(crate) fn parent_for_child(&self) -> &Arc<Node> {
        let made = self.children_made.load(Relaxed);
        if made < RELAY_AFTER {
            // Racing callers may lose a count.
            self.children_made.store(made + 1, Relaxed);
            return self.node();
        }
        let Some((worker, procs)) = worker_and_procs() else { return self.node() };
        // Twice the processors, to leave room for spare workers.
        let relays = self.relays.get_or_init(|| (0..2 * procs).map(|_| OnceLock::new()).collect());
        let relay = || Hold(Node::new(Some(self.node()), gopark_chan::internal::signal().0));
        &relays[worker % relays.len()].get_or_init(relay).0
    }
}

impl Drop for Hold {
    /// A clone of `done` must close when the context would have ended, and no sooner. So while there
    /// is one, the node stays alive and watched.
    fn drop(&mut self) {
        if !self.0.has_listeners() {
            self.0.unwatch();
        } else if in_simulation() {
            // When a sweep comes depends on the whole process, and a simulation must repeat. A
            // timer that never fires holds the node until the simulation is over.
            let node = Arc::clone(&self.0);
            Scheduled::new(Deadline::NEVER, move || drop(node));
        } else {
            linger(Arc::clone(&self.0));
        }
    }
}

/// Keeps `node` until it has no listeners.
///
/// A receiver tells nobody when it is dropped, so these nodes are swept whenever their number has
/// doubled. That keeps memory proportional to the clones that live, at a constant cost for each.
fn linger(node: Arc<Node>) {
    /// Fewer hold a few kilobytes, which is not worth a sweep.
    const FIRST_SWEEP: usize = 32;
    struct Lingering {
        nodes: Vec<Arc<Node>>,
        sweep_at: usize,
    }
    static LINGERING: SlowLock<Lingering> =
        SlowLock::new(Lingering { nodes: Vec::new(), sweep_at: FIRST_SWEEP });

    let mut lingering = LINGERING.lock();
    lingering.nodes.push(node);
    if lingering.nodes.len() < lingering.sweep_at {
        return;
    }
    let gone: Vec<_>;
    (lingering.nodes, gone) = lingering.nodes.drain(..).partition(|node| node.has_listeners());
    lingering.sweep_at = FIRST_SWEEP.max(2 * lingering.nodes.len());
    drop(lingering);
    gone.iter().for_each(Node::unwatch);
}
