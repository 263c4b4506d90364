//! Telling that the process is a child of `fork`.
//!
//! A child has only the thread that forked. The locks that other threads held stay locked in it, and
//! it shares each epoll instance with its parent. So whatever depends on those notes the [`Process`]
//! in which it was made, and is left alone in any other. And whatever waits calls [`exit_if_alone`].

#![allow(unsafe_code)]

use super::process::{self, fatal};
use std::fmt::Display;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::*};
use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};

/// Higher in a forked child than in its parent.
static GENERATION: AtomicUsize = AtomicUsize::new(0);

/// The process in which something was made.
#[derive(Clone, Copy)]
pub struct Process(usize);

impl Process {
    /// The caller's.
    #[inline]
    pub fn this() -> Process {
        static WATCHING: AtomicBool = AtomicBool::new(false);
        extern "C" fn count() {
            GENERATION.fetch_add(1, Relaxed);
        }
        on_fork(&WATCHING, count);
        Process(GENERATION.load(Relaxed))
    }

    /// Whether the caller is in a child of that process.
    #[inline]
    pub fn is_parent(self) -> bool {
        self.0 != GENERATION.load(Relaxed)
    }

    /// Fails in a child of that process.
    #[inline]
    pub fn check(self) -> io::Result<()> {
        if self.is_parent() { Err(inherited()) } else { Ok(()) }
    }
}

/// Whether this process was forked from one that had used a runtime or a socket.
#[inline]
pub fn is_child() -> bool {
    Process(0).is_parent()
}

pub(crate) const OWN_LOCK: &str = "one of gopark's internal locks";

/// Reports a deadlock and exits, if the caller is the only thread of a forked child and `still_waits`
/// for `what`. That is asked last, since another thread may have ended the wait just before it left.
#[cold]
pub fn exit_if_alone(what: impl Display, still_waits: impl FnOnce() -> bool) {
    if is_child() && process::thread_count() == Some(1) && still_waits() {
        process::report(format_args!("deadlock: blocked on {what}: {}", inherited()));
        process::exit_at_once(2);
    }
}

/// Locks a mutex that a thread of the parent may have held at the fork. It ignores poison.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    if is_child() {
        let is_held = || matches!(mutex.try_lock(), Err(TryLockError::WouldBlock));
        if is_held() {
            exit_if_alone(OWN_LOCK, is_held);
        }
    }
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The error for what a forked child cannot use, as it is its parent's.
#[cold]
pub fn inherited() -> io::Error {
    let why = "the socket or runtime dates from before a `fork`, which copies none of the runtime's \
               threads: fork before the first use of gopark, or `exec` in the child";
    io::Error::new(io::ErrorKind::Unsupported, why)
}

/// Has the child of every later `fork` call `handler`, unless that is `done` already. The handler must
/// be async-signal-safe, and bear being called twice: a `Once` here could be left running by a fork.
#[inline]
pub fn on_fork(done: &AtomicBool, handler: extern "C" fn()) {
    if !done.load(Acquire) {
        // SAFETY: a function lives as long as the process.
        match unsafe { libc::pthread_atfork(None, None, Some(handler)) } {
            0 => done.store(true, Release),
            code => fatal("cannot watch for fork", io::Error::from_raw_os_error(code)),
        }
    }
}

crate::opaque_debug!(Process);
