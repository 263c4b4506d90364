//! Starting the runtime's own threads, and counting them: the deadlock report must tell them from
//! the user's.

use super::lock::SlowLock;
use crate::sys::{affinity::Cores, direct, process};
use std::cell::Cell;
use std::io;
use std::sync::{Arc, MutexGuard};
use std::thread::{self, JoinHandle};

/// A thread that [`start`] started.
pub type Thread = JoinHandle<()>;

/// The threads of the process that cannot wake a task by themselves.
pub struct Census {
    pub ours: usize,
    /// The user's threads that wait in gopark with no timeout.
    pub blocked: usize,
    /// Goes up with every change to the counts.
    pub generation: u64,
}

thread_local! {
    static IS_OURS: Cell<bool> = const { Cell::new(false) };
}

pub fn census() -> MutexGuard<'static, Census> {
    static CENSUS: SlowLock<Census> = SlowLock::new(Census { ours: 0, blocked: 0, generation: 0 });
    CENSUS.lock()
}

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

/// With `cores`, the thread gets them all, though a pinned worker starts it.
pub fn start(
    name: &str,
    stack_size: usize,
    cores: Option<Arc<Cores>>,
    body: impl FnOnce() + Send + 'static,
) -> io::Result<Thread> {
    let started =
        thread::Builder::new().name(name.into()).stack_size(stack_size).spawn(move || {
            cores.inspect(|cores| cores.unpin());
            // A worker that unwound would leave its thread pointer on a lane.
            let abort = AbortOnDrop;
            as_ours(body);
            std::mem::forget(abort);
        });
    let refused = |cause: io::Error| {
        io::Error::new(
            cause.kind(),
            format!("cannot start a thread with a stack of {} KiB: {cause}", stack_size >> 10),
        )
    };
    started.inspect(|_| direct::prepare_for_setuid()).map_err(refused)
}

pub fn join(thread: Thread) {
    thread.join().expect("our threads abort sooner than unwind");
}

/// Guards code that must not unwind, and is forgotten after it.
struct AbortOnDrop;

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        process::abort();
    }
}
