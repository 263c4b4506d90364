//! A task before a runtime has admitted it.

use super::record::Site;
use crate::stack::Stack;
use std::any::Any;
use std::panic::Location;
use std::sync::Arc;

pub(crate) type Payload = Box<dyn Any + Send>;

/// A task's work, with its types erased.
pub(crate) trait Job: Send + Sync {
    /// Calls the closure, or drops it if there is a `refusal`; calls `ended`; then publishes the
    /// result. Never unwinds.
    fn run(self: Arc<Self>, refusal: Option<Payload>, ended: &mut dyn FnMut());
}

/// A task that no runtime has admitted yet.
pub(crate) struct NewTask {
    pub(crate) job: Arc<dyn Job>,
    pub(crate) site: Site,
    pub(crate) name: Option<Arc<str>>,
    pub(crate) stack: Option<Box<Stack>>,
}

impl NewTask {
    #[inline]
    #[track_caller]
    pub(crate) fn of(job: Arc<dyn Job>) -> NewTask {
        NewTask { job, site: Location::caller(), name: None, stack: None }
    }
}
