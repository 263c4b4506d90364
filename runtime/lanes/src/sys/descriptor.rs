//! What the poller needs beyond mio.

#![allow(unsafe_code)]

use super::{check, os, posix_only};
use mio::Interest;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

/// What the poller reports of every descriptor.
pub fn interests() -> Interest {
    let both = Interest::READABLE.add(Interest::WRITABLE);
    #[cfg(target_os = "linux")]
    if reports_urgent_data() {
        return both.add(Interest::PRIORITY);
    }
    both
}

/// Whether the poller tells of urgent data, at which a read stops short.
pub fn reports_urgent_data() -> bool {
    !posix_only()
}

/// Ends a wait in the poller with nanosecond precision, where epoll's own timeout counts milliseconds,
/// and can be moved without ending it. Each expiry is a new edge, so it is never read.
pub struct TimerFd(OwnedFd);

impl TimerFd {
    /// `None` where there is no such thing.
    pub fn new() -> io::Result<Option<TimerFd>> {
        #[cfg(target_os = "linux")]
        if !posix_only() {
            return os::new_timer().map(TimerFd).map(Some);
        }
        Ok(None)
    }

    /// Has it expire once after `delay`, or with `None` never.
    #[cfg_attr(not(target_os = "linux"), expect(unused_variables, reason = "there is none to set"))]
    pub fn set(&self, delay: Option<Duration>) {
        #[cfg(target_os = "linux")]
        os::set_timer(&self.0, delay)
            .unwrap_or_else(|cause| super::process::fatal("cannot set the poller's timer", cause));
    }

    /// The descriptor, for the poller to watch.
    pub fn raw(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// A descriptor on which all I/O fails. Copying it over another closes what that one stood for, yet
/// keeps its number taken, so that nobody who still holds the number can reach an unrelated file.
pub struct Placeholder(File);

impl Placeholder {
    /// Takes one descriptor.
    pub fn new() -> io::Result<Placeholder> {
        let flags = if posix_only() { 0 } else { os::OPEN_NOTHING };
        File::options().read(true).custom_flags(flags).open("/").map(Placeholder)
    }

    /// Makes `fd` a copy of this one. A program that is started just then may inherit it, to no harm.
    pub fn replace(&self, fd: BorrowedFd<'_>) -> io::Result<()> {
        // SAFETY: both descriptors are open, and `fd` stays open for its owner to close.
        unsafe {
            check(libc::dup2(self.0.as_raw_fd(), fd.as_raw_fd()))?;
            check(libc::fcntl(fd.as_raw_fd(), libc::F_SETFD, libc::FD_CLOEXEC)).map(drop)
        }
    }
}

crate::opaque_debug!(TimerFd, Placeholder);
