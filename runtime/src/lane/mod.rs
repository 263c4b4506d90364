//! Lanes: thread-local storage that travels with a task.
//!
//! Compiled code assumes that a running function stays on its thread, and an `Rc` out of a
//! thread-local may lie on any stack. So a task is bound for life to a *lane*, the storage of a real
//! thread that sleeps, and whichever worker runs the task points its thread pointer there.
//!
//! - At most one worker holds a lane ([`claim`]), and the claim orders memory.
//! - A worker releases a lane only after its thread pointer has left it ([`switch`]).
//! - A lane's thread never exits while a task is bound to it ([`pool`]).

pub(crate) mod hold;
pub(crate) mod pool;
pub(crate) mod switch;
mod thread;

use crate::task::record::Task;
use hold::LaneClaim;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::*};
use thread::Host;

/// Unless it says otherwise, only the holder writes a field.
#[repr(align(128))]
pub(crate) struct Lane {
    pub(crate) claim: LaneClaim<Task>,
    /// How many tasks have started here and not ended.
    bound: AtomicUsize,
    /// Whether it is on the pool's list of empty lanes. Written under that list's lock.
    listed: AtomicBool,
    /// Whether a task parked here while the lane was panicking, since it was last seen calm.
    troubled: AtomicBool,
    calm_count: AtomicU64,
    /// How often the backlog was emptied. The monitor tells a stuck lane by it.
    pub(crate) backlogs_served: AtomicU64,
    host: Host,
}

impl Lane {
    fn new(host: Host) -> Lane {
        Lane {
            claim: LaneClaim::new(),
            bound: AtomicUsize::new(0),
            listed: AtomicBool::new(false),
            troubled: AtomicBool::new(false),
            calm_count: AtomicU64::new(0),
            backlogs_served: AtomicU64::new(0),
            host,
        }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.bound.load(Relaxed) == 0
    }

    #[inline]
    pub(crate) fn bind(&self) {
        self.bound.store(self.bound.load(Relaxed) + 1, Relaxed);
    }

    #[inline]
    pub(crate) fn unbind(&self) {
        self.bound.store(self.bound.load(Relaxed) - 1, Relaxed);
    }

    /// Called by a task that parks while `thread::panicking()`, which is true of all tasks on a lane
    /// if one of them is unwinding. Returns the [`calm_count`](Self::calm_count).
    #[cold]
    pub(crate) fn note_panicking(&self) -> u64 {
        self.troubled.store(true, Relaxed);
        self.calm_count()
    }

    /// Called on the lane between tasks. Returns whether the count went up.
    #[inline]
    pub(crate) fn note_if_calm(&self) -> bool {
        let calmed = self.troubled.load(Relaxed) && !std::thread::panicking();
        if calmed {
            self.troubled.store(false, Relaxed);
            self.calm_count.fetch_add(1, SeqCst);
        }
        calmed
    }

    /// Goes up when a troubled lane is seen not to be panicking, which proves that none of the
    /// tasks parked on it is unwinding.
    pub(crate) fn calm_count(&self) -> u64 {
        self.calm_count.load(SeqCst)
    }
}
