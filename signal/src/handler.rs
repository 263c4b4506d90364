//! The signal handler. It may do next to nothing, so it writes the signal's number to a pipe.

#![allow(unsafe_code)]

use crate::Signal;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::AsRawFd;

/// A pipe that blocks at neither end.
pub(crate) fn pipe() -> io::Result<(PipeReader, PipeWriter)> {
    let (reader, writer) = io::pipe()?;
    for fd in [reader.as_raw_fd(), writer.as_raw_fd()] {
        // SAFETY: the call takes no pointers.
        if unsafe { libc::fcntl(fd, libc::F_SETFL, libc::O_NONBLOCK) } == -1 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok((reader, writer))
}

/// Has `signal` write a byte to `pipe`, for the life of the process.
pub(crate) fn install(signal: Signal, pipe: &'static PipeWriter) -> io::Result<()> {
    let (number, fd, process) = (signal.as_raw() as u8, pipe.as_raw_fd(), std::process::id());
    let handler = move || {
        // A forked child has the same pipe, and its signals are not ours.
        if std::process::id() == process {
            // SAFETY: the descriptor is never closed, and the kernel reads one byte.
            unsafe { libc::write(fd, (&raw const number).cast(), 1) };
        }
    };
    // SAFETY: `getpid` and `write` are async-signal-safe, and the registry restores `errno`.
    unsafe { signal_hook_registry::register(signal.as_raw(), handler) }.map(drop)
}
