//! What the poller needs of Linux beyond mio's portable part.

use super::check;
use super::futex::timespec;
use super::process::fatal;
use mio::Interest;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::ptr;
use std::time::Duration;

/// What the poller reports of every descriptor. `PRIORITY` is urgent data, at which a read stops short.
pub(crate) const INTERESTS: Interest =
    Interest::READABLE.add(Interest::WRITABLE).add(Interest::PRIORITY);

/// A timerfd. It ends a wait in the poller with nanosecond precision, where epoll's own timeout
/// counts milliseconds. Each expiry is a new edge, so it is never read.
pub(crate) struct TimerFd(OwnedFd);

impl TimerFd {
    pub(crate) fn new() -> io::Result<TimerFd> {
        let flags = libc::TFD_CLOEXEC | libc::TFD_NONBLOCK;
        // SAFETY: the call takes no pointers, and nobody else owns the new descriptor.
        Ok(TimerFd(unsafe {
            OwnedFd::from_raw_fd(check(libc::timerfd_create(libc::CLOCK_MONOTONIC, flags))?)
        }))
    }

    pub(crate) fn set(&self, delay: Option<Duration>) {
        // Zero disarms, so the shortest delay is one nanosecond.
        let delay = delay.map_or(Duration::ZERO, |delay| delay.max(Duration::from_nanos(1)));
        let spec =
            libc::itimerspec { it_interval: timespec(Duration::ZERO), it_value: timespec(delay) };
        // SAFETY: the kernel only reads `spec`.
        let result = unsafe { libc::timerfd_settime(self.raw(), 0, &spec, ptr::null_mut()) };
        check(result).unwrap_or_else(|cause| fatal("cannot set the poller's timer", cause));
    }

    pub(crate) fn raw(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// A descriptor on which all I/O fails. Copying it over another closes what that one stood for, yet
/// keeps its number taken, so that nobody who still holds the number can reach an unrelated file.
pub(crate) struct Placeholder(File);

impl Placeholder {
    pub(crate) fn new() -> io::Result<Placeholder> {
        File::options().read(true).custom_flags(libc::O_PATH).open("/").map(Placeholder)
    }

    /// Makes `fd` a copy of this one.
    pub(crate) fn replace(&self, fd: BorrowedFd<'_>) -> io::Result<()> {
        // SAFETY: both descriptors are open, and `fd` stays open for its owner to close.
        check(unsafe { libc::dup3(self.0.as_raw_fd(), fd.as_raw_fd(), libc::O_CLOEXEC) }).map(drop)
    }
}
