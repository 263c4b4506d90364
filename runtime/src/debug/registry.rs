//! The runtimes of this process.

use crate::sched::shared::Shared;
use std::sync::{Arc, Mutex, PoisonError, Weak};

static RUNTIMES: Mutex<Vec<Weak<Shared>>> = Mutex::new(Vec::new());

pub(crate) fn add(runtime: &Arc<Shared>) {
    let mut runtimes = RUNTIMES.lock().unwrap_or_else(PoisonError::into_inner);
    runtimes.retain(|known| known.strong_count() > 0);
    runtimes.push(Arc::downgrade(runtime));
}

pub(super) fn all() -> Vec<Arc<Shared>> {
    RUNTIMES
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .iter()
        .filter_map(Weak::upgrade)
        .collect()
}
