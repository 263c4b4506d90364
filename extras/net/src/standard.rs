//! Giving standard input, output and error their blocking mode back.
//!
//! The mode belongs to the open file, which the process shares with its shell and with the commands
//! that come after it. They would get `WouldBlock`, and few are ready for that.

#![allow(unsafe_code)]

use gopark_runtime::layer::{Process, SlowLock};
use socket2::SockRef;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The standard streams' files that are being polled.
static POLLED: SlowLock<Vec<Polled>> = SlowLock::new(Vec::new());

/// A file's device and inode.
type Identity = (libc::dev_t, libc::ino_t);

struct Polled {
    file: Identity,
    /// A forked child must leave alone the mode that its parent depends on.
    process: Process,
    users: usize,
    /// Copies of the streams that were blocking. The streams themselves may be closed meanwhile.
    were_blocking: Vec<OwnedFd>,
}

impl Drop for Polled {
    fn drop(&mut self) {
        if self.process.is_parent() {
            return;
        }
        for stream in &self.were_blocking {
            // It is `fcntl`, which does not fail on an open descriptor.
            let _ = SockRef::from(stream).set_nonblocking(false);
        }
    }
}

/// One `Pollable`'s use of a standard stream's file. With the last, the stream has its old mode again.
pub(crate) struct StandardUse {
    file: Identity,
    process: Process,
    has_ended: AtomicBool,
}

impl StandardUse {
    /// For a descriptor that is about to become non-blocking. `None` if its file is no standard stream's.
    pub(crate) fn begin(fd: BorrowedFd<'_>) -> io::Result<Option<Box<StandardUse>>> {
        let streams = streams_on(fd)?;
        if streams.is_empty() {
            return Ok(None);
        }

        let file = identity(fd)?;
        let process = Process::this();
        let mut all = POLLED.lock();
        all.retain(|polled| !polled.process.is_parent());
        if let Some(polled) = all.iter_mut().find(|polled| polled.file == file) {
            polled.users += 1;
        } else {
            let mut were_blocking = Vec::new();
            for stream in streams {
                if !SockRef::from(&stream).nonblocking()? {
                    were_blocking.push(stream.as_fd().try_clone_to_owned()?);
                }
            }
            restore_at_exit();
            all.push(Polled { file, process, users: 1, were_blocking });
        }
        Ok(Some(Box::new(StandardUse { file, process, has_ended: AtomicBool::new(false) })))
    }

    /// Does nothing the second time.
    pub(crate) fn end(&self) {
        if self.process.is_parent() || self.has_ended.swap(true, Relaxed) {
            return;
        }
        let mut all = POLLED.lock();
        if let Some(polled) = all.iter_mut().find(|polled| polled.file == self.file) {
            polled.users -= 1;
        }
        all.retain(|polled| polled.users > 0);
    }
}

impl Drop for StandardUse {
    fn drop(&mut self) {
        self.end();
    }
}

/// A task that still waits for input when `main` returns never drops its `Pollable`.
fn restore_at_exit() {
    static IS_REGISTERED: AtomicBool = AtomicBool::new(false);
    extern "C" fn restore() {
        // In a forked child, the lock may be held for ever.
        if let Some(mut all) = POLLED.try_lock() {
            all.clear();
        }
    }
    if !IS_REGISTERED.swap(true, Relaxed) {
        // SAFETY: a function lives as long as the process.
        unsafe { libc::atexit(restore) };
    }
}

/// The standard streams whose file is that of `fd`.
pub(crate) fn streams_on(fd: BorrowedFd<'_>) -> io::Result<Vec<Box<dyn AsFd>>> {
    let file = identity(fd)?;
    let mut streams: Vec<Box<dyn AsFd>> =
        vec![Box::new(io::stdin()), Box::new(io::stdout()), Box::new(io::stderr())];
    streams.retain(|stream| identity(stream.as_fd()).is_ok_and(|theirs| theirs == file));
    Ok(streams)
}

fn identity(fd: BorrowedFd<'_>) -> io::Result<Identity> {
    status(fd).map(|status| (status.st_dev, status.st_ino))
}

/// `fstat`, which std offers only to the owner of a descriptor.
pub(crate) fn status(fd: BorrowedFd<'_>) -> io::Result<libc::stat> {
    let mut status = MaybeUninit::uninit();
    // SAFETY: the call writes one `stat`, and all of it if it succeeds.
    unsafe {
        match libc::fstat(fd.as_raw_fd(), status.as_mut_ptr()) {
            0 => Ok(status.assume_init()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}
