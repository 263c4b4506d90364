//! Who is watching a node: its contexts, and after them the clones of its `done` channel.

use crate::tree::Node;
use gopark_chan::Receiver;
use gopark_runtime::layer::{Deadline, Scheduled, in_simulation};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

/// What the contexts that end together share.
pub(crate) struct Watch {
    /// Dropped before `hold`, which asks whether any other receiver is left.
    pub(crate) done: Receiver<()>,
    pub(crate) deadline: Option<Instant>,
    hold: Hold,
}

struct Hold(Arc<Node>);

impl Watch {
    pub(crate) fn new(parent: Option<&Arc<Node>>, deadline: Option<Instant>) -> Watch {
        let (closer, done) = gopark_chan::internal::signal();
        Watch { done, deadline, hold: Hold(Node::new(parent, closer)) }
    }

    #[inline]
    pub(crate) fn node(&self) -> &Arc<Node> {
        &self.hold.0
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
    const FIRST_SWEEP: usize = 32;
    struct Lingering {
        nodes: Vec<Arc<Node>>,
        sweep_at: usize,
    }
    static LINGERING: Mutex<Lingering> =
        Mutex::new(Lingering { nodes: Vec::new(), sweep_at: FIRST_SWEEP });

    let mut lingering = LINGERING.lock().unwrap_or_else(PoisonError::into_inner);
    lingering.nodes.push(node);
    if lingering.nodes.len() < lingering.sweep_at {
        return;
    }
    let gone: Vec<_> = lingering.nodes.extract_if(.., |node| !node.has_listeners()).collect();
    lingering.sweep_at = FIRST_SWEEP.max(2 * lingering.nodes.len());
    drop(lingering);
    gone.iter().for_each(Node::unwatch);
}
