//! A task before a runtime has admitted it.

use super::packet::Job;
use gopark_lanes::lane::kind::KindKey;
use gopark_lanes::stack::Stack;
use std::any::{Any, TypeId};
use std::panic::Location;
use std::sync::Arc;

pub(crate) type Payload = Box<dyn Any + Send>;

/// A task that no runtime has admitted yet.
pub(crate) struct NewTask {
    pub(crate) job: Job,
    pub(crate) kind: KindKey,
    /// `None` for the defaults, which most tasks have.
    pub(crate) options: Option<Box<Options>>,
}

#[derive(Default)]
pub(crate) struct Options {
    pub(crate) name: Option<Arc<str>>,
    pub(crate) stack: Option<Stack>,
    pub(crate) flags: Flags,
}

/// What is settled about a task as it is spawned.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Flags(pub(super) u8);

impl Flags {
    pub(crate) const OWN_LANE: Flags = Flags(1);
    pub(super) const NAMED: Flags = Flags(2);
    /// It may outlive the first task of a simulation.
    pub(crate) const DAEMON: Flags = Flags(4);

    pub(crate) fn with(self, other: Flags) -> Flags {
        Flags(self.0 | other.0)
    }
}

impl NewTask {
    /// `F` is the type of the user's closure.
    #[inline]
    #[track_caller]
    pub(crate) fn of<F>(job: Job) -> NewTask {
        let closure = const { &(typeid::of::<F> as fn() -> TypeId) };
        NewTask { job, kind: KindKey { site: Location::caller(), closure }, options: None }
    }
}
