//! The timer that ends a context at its deadline.

use crate::error::Error;
use crate::tree::Node;
use gopark_runtime::layer::{Deadline, Scheduled, in_simulation};
use std::sync::Arc;

/// Being dropped unrung is no end to it: a context can outlive the runtime that made it, and then
/// its alarm moves to the default runtime.
struct Alarm {
    node: Arc<Node>,
    when: Deadline,
    /// A virtual deadline means nothing once its simulation is over.
    simulated: bool,
}

/// Ends `node` at `when`.
#[track_caller]
pub(crate) fn set(node: &Arc<Node>, when: Deadline) {
    if when == Deadline::PASSED {
        node.cancel(Error::DeadlineExceeded.into());
    } else if when != Deadline::NEVER && node.is_wanted() {
        let alarm = Alarm { node: Arc::clone(node), when, simulated: in_simulation() };
        node.keep_alarm(Scheduled::new(when, move || alarm.ring()), false);
    }
}

impl Alarm {
    fn ring(self) {
        self.node.cancel(Error::DeadlineExceeded.into());
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // After it rang, and when the node itself stops it, the node is not wanted.
        if self.simulated || !self.node.is_wanted() {
            return;
        }
        if self.when.has_passed() {
            self.node.cancel(Error::DeadlineExceeded.into());
        } else {
            let heir = Alarm { node: Arc::clone(&self.node), ..*self };
            self.node.keep_alarm(Scheduled::lasting(self.when, move || heir.ring()), true);
        }
    }
}
