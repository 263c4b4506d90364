//! Any descriptor in the poller. Each socket type is one of these around std's.

use crate::backoff::Backoff;
use crate::source::{Direction, Operation, Retry, Source};
use crate::standard::{StandardUse, status, streams_on};
use gopark_runtime::layer::posix_only;
use socket2::{SockRef, Type};
use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, IsTerminal, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::net as unix;
use std::time::Duration;
use std::{net, process};

static READ: Operation = Operation::new(Direction::Read, "descriptor read");
static WRITE: Operation = Operation::new(Direction::Write, "descriptor write");

/// A descriptor, such as a pipe or a serial port, whose reads and writes park only their task.
///
/// It is [`Read`] and [`Write`] where `T` is, and so is a reference to it where `&T` is. For any
/// other call there are [`read_with`](Self::read_with) and [`write_with`](Self::write_with).
/// Tasks share it as they do a [`TcpStream`](crate::TcpStream): no write cuts into a `write_all`.
///
/// ```
/// use gopark::net::Pollable;
/// use std::io::{Write, pipe, read_to_string};
///
/// let (reader, writer) = pipe()?;
/// let (reader, mut writer) = (Pollable::new(reader)?, Pollable::new(writer)?);
/// gopark::spawn(move || writer.write_all(b"through the pipe"));
/// assert_eq!(read_to_string(reader)?, "through the pipe");
/// # std::io::Result::Ok(())
/// ```
pub struct Pollable<T: AsFd> {
    /// Comes first, so that it leaves the poller before `io` is closed.
    pub(crate) source: Source,
    standard: Option<Box<StandardUse>>,
    pub(crate) io: T,
}

impl<T: AsFd> Pollable<T> {
    /// Has the caller's runtime, or the default one, poll `io`, which must keep the same descriptor.
    ///
    /// This sets `O_NONBLOCK`, which all copies of the descriptor share, those in other processes
    /// too. So while a pipe or socket that is also standard output is polled, write to it through the
    /// `Pollable`: `println!` panics when it is full. Standard input, output and error have their old
    /// mode again once no `Pollable` uses them, or the process exits; any other file stays
    /// non-blocking. A socket keeps its read and write timeouts.
    ///
    /// # Errors
    ///
    /// `Unsupported` for these files, which are best used in [`blocking`](gopark_runtime::blocking):
    ///
    /// - A regular file, a directory or a disk.
    /// - The terminal behind standard input, output or error. It has one mode for all three and the
    ///   shell, so `println!` would begin to fail. `File::open("/dev/tty")` has a mode of its own, and
    ///   works except on macOS.
    /// - On macOS, `/dev/tty`, which kqueue refuses, and a named pipe, whose end it never reports.
    pub fn new(io: T) -> io::Result<Self> {
        // `nonblocking` and `set_nonblocking` are `fcntl`, which takes any descriptor.
        let is_standard_terminal = io.as_fd().is_terminal() && !streams_on(io.as_fd())?.is_empty();
        if is_standard_terminal && !SockRef::from(&io).nonblocking()? {
            let remedy = if cfg!(target_os = "macos") { "" } else { "open /dev/tty, or " };
            let why = format!(
                "polling the terminal of the standard streams would make it non-blocking for \
                 `println!` and the shell too: {remedy}use `gopark::blocking`"
            );
            return Err(io::Error::new(ErrorKind::Unsupported, why));
        }
        if is_polled_in_vain(io.as_fd())? {
            return Err(cannot_be_polled());
        }
        let mut pollable = Pollable::already_nonblocking(io).map_err(|error| {
            // The ways in which epoll and kqueue refuse a kind of file.
            let refusals = [libc::EPERM, libc::EINVAL, libc::ENODEV].map(Some);
            if refusals.contains(&error.raw_os_error()) { cannot_be_polled() } else { error }
        })?;
        pollable.standard = StandardUse::begin(pollable.io.as_fd())?;
        let socket = SockRef::from(&pollable.io);
        socket.set_nonblocking(true)?;
        // Only a socket has timeouts. The kernel ignores them in non-blocking mode.
        if let Ok(timeout) = socket.read_timeout() {
            pollable.set_read_timeout(timeout)?;
            pollable.set_write_timeout(socket.write_timeout()?)?;
        }
        Ok(pollable)
    }

    /// Undoes [`new`](Self::new), for a socket.
    pub(crate) fn into_blocking_socket(self) -> io::Result<T> {
        // To the kernel zero means no timeout, and a microsecond is the least that it can be told.
        let for_kernel = |timeout: Duration| timeout.max(Duration::from_micros(1));
        // These fail in a forked child, before it can change the mode that its parent depends on.
        let (read, write) = (self.read_timeout()?, self.write_timeout()?);
        let socket = SockRef::from(&self.io);
        socket.set_read_timeout(read.map(for_kernel))?;
        socket.set_write_timeout(write.map(for_kernel))?;
        socket.set_nonblocking(false)?;
        Ok(self.io)
    }

    pub(crate) fn already_nonblocking(io: T) -> io::Result<Self> {
        Ok(Pollable { source: Source::new(io.as_fd())?, standard: None, io })
    }

    /// The wrapped value.
    pub fn get_ref(&self) -> &T {
        &self.io
    }

    /// Leaves the poller and gives the value back, still non-blocking unless it is a standard stream.
    pub fn into_inner(self) -> T {
        self.io
    }

    /// Calls `read` until it gives something other than `WouldBlock` or `Interrupted`. After
    /// `WouldBlock`, which must come from this descriptor, it waits until there is more to read.
    ///
    /// Of several callers that wait, one is woken at a time, and its `WouldBlock` is taken to mean
    /// that there is nothing for the others either.
    #[track_caller]
    pub fn read_with<R>(&self, mut read: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        self.source.perform(&READ, || read(&self.io))
    }

    /// As [`read_with`](Self::read_with), but waits until there is room to write. Unlike the methods
    /// of [`Write`], it does not wait for the end of another task's `write_all`.
    ///
    /// A Unix datagram socket waits as in [`UnixDatagram::send_to`](crate::UnixDatagram::send_to).
    #[track_caller]
    pub fn write_with<R>(&self, mut write: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        let (mut backoff, mut failures) = (Backoff::new(), 0);
        let retry = || {
            failures += 1;
            let socket = SockRef::from(&self.io);
            let is_unix_datagram = socket.r#type().is_ok_and(|kind| kind == Type::DGRAM)
                && socket.local_addr().is_ok_and(|address| address.is_unix());
            // Events tell only of room at the peer. If one has not helped, `write` may well be
            // sending elsewhere.
            if is_unix_datagram && (failures > 1 || socket.peer_addr().is_err()) {
                Retry::After(backoff.next_pause())
            } else {
                Retry::OnEvent
            }
        };
        self.source.perform_with(&WRITE, retry, || write(&self.io))
    }

    /// Wakes every blocked call. They and all later ones fail with `NotConnected`. The descriptor
    /// stays open, so this suits one that is borrowed.
    pub fn cancel(&self) {
        self.source.cancel();
    }

    /// As [`cancel`](Self::cancel), and closes the file before it returns. The descriptor's number
    /// stays taken until `T` is dropped, but all I/O on it fails.
    ///
    /// It is for std's types that own their descriptor: files, pipes, sockets and [`OwnedFd`].
    /// It waits for the closures that [`read_with`](Self::read_with) and
    /// [`write_with`](Self::write_with) are running, so do not call it from one.
    #[track_caller]
    pub fn close(&self) -> io::Result<()>
    where
        T: OwnsDescriptor,
    {
        self.source.close(self.io.as_fd())?;
        if let Some(standard) = &self.standard {
            standard.end();
        }
        Ok(())
    }

    fn source(&self) -> &Source {
        &self.source
    }

    crate::macros::deadlines!();
    crate::macros::timeouts!();
}

/// Whether kqueue would take `fd`, and then fail to report what we wait for. epoll refuses such files.
fn is_polled_in_vain(fd: BorrowedFd<'_>) -> io::Result<bool> {
    if !posix_only() {
        return Ok(false);
    }
    let status = status(fd)?;
    Ok(match status.st_mode & libc::S_IFMT {
        libc::S_IFREG | libc::S_IFDIR | libc::S_IFBLK => true,
        // There a pipe without a name is on no device.
        libc::S_IFIFO => cfg!(target_os = "macos") && status.st_dev != 0,
        _ => false,
    })
}

fn cannot_be_polled() -> io::Error {
    let why = "this kind of file cannot be polled: use it in `gopark::blocking`";
    io::Error::new(ErrorKind::Unsupported, why)
}

/// Writes all of `buf` with `write`, and lets no other writer in between.
#[inline]
#[track_caller]
pub(crate) fn write_all(
    source: &Source,
    operation: &'static Operation,
    mut buf: &[u8],
    mut write: impl FnMut(&[u8]) -> io::Result<usize>,
) -> io::Result<()> {
    if buf.is_empty() {
        return Ok(());
    }
    let mut writer = source.writer(operation)?;
    while !buf.is_empty() {
        match writer.perform(|| write(buf))? {
            0 => return Err(ErrorKind::WriteZero.into()),
            count => buf = &buf[count..],
        }
    }
    Ok(())
}

/// No trait of std's proves that `as_fd` gives a descriptor which is the value's own to close.
#[diagnostic::on_unimplemented(note = "use `cancel`, or make the Pollable from an `OwnedFd`")]
pub trait OwnsDescriptor {}

macro_rules! own_their_descriptors {
    ($($type:ty),*) => { $(impl OwnsDescriptor for $type {})* };
}

own_their_descriptors!(OwnedFd, File);
#[cfg(not(std_lacks_pipes))]
#[clippy::msrv = "1.87"]
const _: () = {
    own_their_descriptors!(io::PipeReader, io::PipeWriter);
};
own_their_descriptors!(process::ChildStdin, process::ChildStdout, process::ChildStderr);
own_their_descriptors!(net::TcpListener, net::TcpStream, net::UdpSocket);
own_their_descriptors!(unix::UnixDatagram, unix::UnixListener, unix::UnixStream);

/// Implements `Read` and `Write` for `$this`, by those of the `$inner` that `$borrow` takes.
macro_rules! pass_through {
    ($this:ty, $inner:ty, $($borrow:tt)+) => {
        impl<T: AsFd> Read for $this where for<'a> $inner: Read {
            #[track_caller]
            fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
                self.source.perform(&READ, || ($($borrow)+ self.io).read(buf))
            }

            #[track_caller]
            fn read_vectored(&mut self, bufs: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
                self.source.perform(&READ, || ($($borrow)+ self.io).read_vectored(bufs))
            }

            crate::macros::read_exact!();
        }

        impl<T: AsFd> Write for $this where for<'a> $inner: Write {
            #[track_caller]
            fn write(&mut self, buf: &[u8]) -> io::Result<usize> {
                self.source.writer(&WRITE)?.perform(|| ($($borrow)+ self.io).write(buf))
            }

            #[track_caller]
            fn write_vectored(&mut self, bufs: &[IoSlice<'_>]) -> io::Result<usize> {
                self.source.writer(&WRITE)?.perform(|| ($($borrow)+ self.io).write_vectored(bufs))
            }

            #[track_caller]
            fn flush(&mut self) -> io::Result<()> {
                self.source.writer(&WRITE)?.perform(|| ($($borrow)+ self.io).flush())
            }

            #[track_caller]
            fn write_all(&mut self, buf: &[u8]) -> io::Result<()> {
                write_all(&self.source, &WRITE, buf, |rest| ($($borrow)+ self.io).write(rest))
            }

            crate::macros::write_fmt!();
        }
    };
}

pass_through!(Pollable<T>, T, &mut);
pass_through!(&Pollable<T>, &'a T, &);

impl<T: AsFd> AsFd for Pollable<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.io.as_fd()
    }
}

impl<T: AsFd> AsRawFd for Pollable<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl<T: AsFd + fmt::Debug> fmt::Debug for Pollable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pollable").field(&self.io).finish()
    }
}
