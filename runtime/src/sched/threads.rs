//! Starting the runtime's own threads, which the deadlock report must tell from the user's.

use crate::debug::deadlock;
use crate::sys::{affinity::Cores, setxid};
use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

/// With `cores`, the thread gets them all, though a pinned worker starts it.
pub(crate) fn start(
    name: &str,
    stack_size: usize,
    cores: Option<Arc<Cores>>,
    body: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    let started =
        thread::Builder::new().name(name.into()).stack_size(stack_size).spawn(move || {
            cores.inspect(|cores| cores.unpin());
            // A worker that unwound would leave its thread pointer on a lane.
            let abort = AbortOnDrop;
            deadlock::as_our_thread(body);
            std::mem::forget(abort);
        });
    let refused = |cause: io::Error| {
        io::Error::new(
            cause.kind(),
            format!("cannot start a thread with a stack of {} KiB: {cause}", stack_size >> 10),
        )
    };
    started.inspect(|_| setxid::wrap_handler()).map_err(refused)
}

pub(crate) fn join(thread: JoinHandle<()>) {
    thread.join().expect("our threads abort sooner than unwind");
}

/// Guards code that must not unwind, and is forgotten after it.
pub(super) struct AbortOnDrop;

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        std::process::abort();
    }
}
