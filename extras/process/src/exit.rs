//! Waiting for a child to exit, without a thread.
//!
//! Either way there is a descriptor that becomes readable when the child may have exited: a *pidfd* on
//! Linux, or else a pipe that every `SIGCHLD` writes to. std then asks about that one child, so the
//! children of other code are never reaped.

#![allow(unsafe_code)]

use gopark_net::layer::{Direction, Operation, Source};
use gopark_runtime::layer::{Deadline, end_of_grace, posix_only, signal_pipe, sleep};
use signal_hook_registry::SigId;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::process::{Child, ExitStatus};
use std::time::Duration;

/// Waits for `child` and reaps it, or gives `TimedOut`.
#[track_caller]
pub(crate) fn wait(child: &mut Child, timeout: Option<Duration>) -> io::Result<ExitStatus> {
    static EXIT: Operation = Operation::new(Direction::Read, "child process");
    // From here on it has not been reaped, so its id is not another's.
    if let Some(status) = child.try_wait()? {
        return Ok(status);
    }
    let notice = match Notice::new(child) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
            return wait_without_descriptor(child, timeout);
        }
        notice => notice?,
    };
    let source = Source::new(notice.file.as_fd())?;
    source.set_timeout(Direction::Read, timeout)?;
    source.perform(&EXIT, || {
        notice.clear();
        child.try_wait()?.ok_or(ErrorKind::WouldBlock.into())
    })
}

/// With no descriptor free there is no event to wait for. To fail would have the caller kill the child.
#[track_caller]
fn wait_without_descriptor(child: &mut Child, timeout: Option<Duration>) -> io::Result<ExitStatus> {
    /// Some times what starting a process takes, and a thousandth of a core.
    const LOOK_EVERY: Duration = Duration::from_millis(10);
    let mut until = timeout.map_or(Deadline::NEVER, Deadline::after);
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        until = until.min(end_of_grace());
        if until.has_passed() {
            return Err(ErrorKind::TimedOut.into());
        }
        sleep(Deadline::after(LOOK_EVERY));
    }
}

/// A descriptor that becomes readable when a child exits.
struct Notice {
    file: File,
    /// What writes to it, if it is a pipe.
    handler: Option<SigId>,
}

impl Notice {
    fn new(child: &Child) -> io::Result<Notice> {
        let pidfd = if posix_only() { None } else { pidfd(child) };
        if let Some(pidfd) = pidfd {
            return Ok(Notice { file: pidfd.into(), handler: None });
        }
        let (file, writer) = signal_pipe(false)?;
        // If the pipe is full, it is readable already.
        let notify = move || _ = (&writer).write(&[0]);
        // SAFETY: that is one call of `write`, which is async-signal-safe, and its error allocates
        // nothing. The registry restores `errno`.
        let handler = unsafe { signal_hook_registry::register(libc::SIGCHLD, notify) }?;
        Ok(Notice { file, handler: Some(handler) })
    }

    /// Empties the pipe, so that the next signal is an event.
    fn clear(&self) {
        if self.handler.is_some() {
            // It ends with `WouldBlock`.
            let _ = (&self.file).read_to_end(&mut Vec::new());
        }
    }
}

impl Drop for Notice {
    fn drop(&mut self) {
        if let Some(handler) = self.handler {
            signal_hook_registry::unregister(handler);
        }
    }
}

/// `None` before Linux 5.3, or where a sandbox forbids the call.
#[cfg(target_os = "linux")]
fn pidfd(child: &Child) -> Option<OwnedFd> {
    // SAFETY: the call takes no pointers.
    let fd = unsafe { libc::syscall(libc::SYS_pidfd_open, child.id(), 0) };
    // SAFETY: it is a new descriptor, which nobody else owns. It closes on `exec`.
    (fd >= 0).then(|| unsafe { std::os::fd::FromRawFd::from_raw_fd(fd as i32) })
}

#[cfg(not(target_os = "linux"))]
fn pidfd(_: &Child) -> Option<OwnedFd> {
    None
}
