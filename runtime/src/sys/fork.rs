//! Telling that the process is a child of `fork`.
//!
//! A child has only the thread that forked. The locks that other threads held stay locked in it, and
//! it shares each epoll instance with its parent. So whatever depends on those notes the
//! [`generation`] in which it was made, and is left alone in any other.

use super::process::fatal;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::*};

static GENERATION: AtomicUsize = AtomicUsize::new(0);

/// A count that is higher in a forked child than in its parent, once [`watch`] has been called.
#[inline]
pub(crate) fn generation() -> usize {
    GENERATION.load(Relaxed)
}

/// Has every later `fork` raise the [`generation`] of its child. It may be called any number of times.
pub(crate) fn watch() {
    // Not a `Once`, which a fork could leave running for ever in the child. Callers that race each
    // add a handler, and a fork then raises the count by more than one, which does no harm.
    static WATCHING: AtomicBool = AtomicBool::new(false);
    extern "C" fn in_child() {
        GENERATION.fetch_add(1, Relaxed);
    }
    if !WATCHING.load(Acquire) {
        // SAFETY: the handler touches only an atomic, which is async-signal-safe.
        match unsafe { libc::pthread_atfork(None, None, Some(in_child)) } {
            0 => WATCHING.store(true, Release),
            code => fatal("cannot watch for fork", io::Error::from_raw_os_error(code)),
        }
    }
}
