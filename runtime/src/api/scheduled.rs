//! Tasks that start at a set time.

use crate::sched::Shared;
use crate::time::Deadline;
use crate::timers::heap::Key;
use crate::timers::{Action, Timers};
use std::sync::Arc;

/// A task that is to be spawned at a set time. Dropping this does not cancel it.
pub struct Scheduled(Arc<Timers>, Key);

impl Scheduled {
    /// Has the caller's runtime, or the default one, spawn `f` at `when`. If that runtime shuts down
    /// first, `f` is dropped.
    #[track_caller]
    pub fn new(when: Deadline, f: impl FnOnce() + Send + 'static) -> Scheduled {
        Scheduled::on(&crate::api::runtime::current(), when, f)
    }

    /// As [`new`](Self::new), on the default runtime, which never shuts down.
    #[track_caller]
    pub fn lasting(when: Deadline, f: impl FnOnce() + Send + 'static) -> Scheduled {
        Scheduled::on(crate::api::runtime::default(), when, f)
    }

    #[track_caller]
    fn on(runtime: &Shared, when: Deadline, f: impl FnOnce() + Send + 'static) -> Scheduled {
        let (new_task, _detached) = crate::task::packet::new(f);
        let (timers, key) = runtime.add_timer(when, Action::Spawn(Box::new(new_task)));
        Scheduled(Arc::clone(timers), key)
    }

    /// Whether this kept the task from being spawned.
    pub fn cancel(&self) -> bool {
        self.0.cancel(self.1).is_some()
    }
}

crate::opaque_debug!(Scheduled);
