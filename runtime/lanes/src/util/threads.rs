//! Starting the runtime's own threads, and counting them: the deadlock report must tell them from
//! the user's.

use super::lock::SlowLock;
use crate::sys::affinity::Cores;
use std::cell::Cell;
use std::io;
use std::sync::{Arc, MutexGuard};

pub use crate::sys::thread::Thread;

/// The threads of the process that cannot wake a task by themselves.
pub struct Census {
    /// The runtime's own threads, with those that sleep for lanes.
    pub ours: usize,
    /// The user's threads that wait in gopark with no timeout.
    pub blocked: usize,
    /// Goes up with every change to the counts.
    pub generation: u64,
}

thread_local! {
    static IS_OURS: Cell<bool> = const { Cell::new(false) };
}

/// Locks the census, to read it.
pub fn census() -> MutexGuard<'static, Census> {
    static CENSUS: SlowLock<Census> = SlowLock::new(Census { ours: 0, blocked: 0, generation: 0 });
    CENSUS.lock()
}

/// Changes the counts.
pub fn amend_census(change: impl FnOnce(&mut Census)) {
    let mut census = census();
    census.generation += 1;
    change(&mut census);
}

/// Whether the caller is on the own storage of a thread that [`start`] started.
pub fn is_ours() -> bool {
    IS_OURS.get()
}

/// Before and after `body` the thread counts as the user's, as its destructors may do anything.
fn as_ours(body: impl FnOnce()) {
    IS_OURS.set(true);
    amend_census(|census| census.ours += 1);
    body();
    amend_census(|census| census.ours -= 1);
}

/// Starts one of the runtime's own threads. With `cores`, it gets them all, though a pinned worker
/// starts it.
pub fn start(
    name: &'static str,
    stack_size: usize,
    cores: Option<Arc<Cores>>,
    body: impl FnOnce() + Send + 'static,
) -> io::Result<Thread> {
    let started = Thread::start(name, stack_size, move || {
        if let Some(cores) = cores {
            cores.unpin();
        }
        as_ours(body);
    });
    started.map_err(|cause| {
        let kib = stack_size >> 10;
        let text = format!("cannot start a thread with a stack of {kib} KiB: {cause}");
        io::Error::new(cause.kind(), text)
    })
}

/// Waits until `thread` has exited.
pub fn join(thread: Thread) {
    thread.join();
}

crate::opaque_debug!(Census);
