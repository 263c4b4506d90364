//! The runtimes of this process.

use crate::sched::Shared;
use gopark_lanes::util::lock::SlowLock;
use std::sync::{Arc, Weak};

static RUNTIMES: SlowLock<Vec<Weak<Shared>>> = SlowLock::new(Vec::new());

pub(crate) fn add(runtime: &Arc<Shared>) {
    let mut runtimes = RUNTIMES.lock();
    runtimes.retain(|known| known.strong_count() > 0);
    runtimes.push(Arc::downgrade(runtime));
}

pub(crate) fn all() -> Vec<Arc<Shared>> {
    let all = RUNTIMES.lock();
    all.iter().filter_map(Weak::upgrade).filter(|runtime| !runtime.process.is_parent()).collect()
}
