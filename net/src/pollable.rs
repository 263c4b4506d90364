//! Any descriptor in the poller. Each socket type is one of these around std's.

use gopark_runtime::layer::{Direction, Operation, Source};
use socket2::SockRef;
use std::fmt;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::net as unix;
use std::{net, process};

static READ: Operation = Operation::new(Direction::Read, "descriptor read");
static WRITE: Operation = Operation::new(Direction::Write, "descriptor write");

/// A descriptor, such as a pipe or a terminal, whose reads and writes park only their task.
///
/// It is [`Read`] and [`Write`] where `T` is, and so is a reference to it where `&T` is. For any
/// other call there are [`read_with`](Self::read_with) and [`write_with`](Self::write_with).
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
    pub(crate) io: T,
}

impl<T: AsFd> Pollable<T> {
    /// Has the caller's runtime, or the default one, poll `io`, which must keep the same descriptor.
    ///
    /// This sets `O_NONBLOCK`, which all copies of the descriptor share, those in other processes
    /// too, and nothing here clears it again. Regular files cannot be polled: read them in
    /// [`blocking`](gopark_runtime::blocking).
    pub fn new(io: T) -> io::Result<Self> {
        let pollable = Pollable::already_nonblocking(io).map_err(|error| {
            if error.raw_os_error() != Some(libc::EPERM) {
                return error;
            }
            let why = "this kind of file cannot be polled: use it in `gopark::blocking`";
            io::Error::new(ErrorKind::Unsupported, why)
        })?;
        // This is `fcntl`, which takes any descriptor.
        SockRef::from(&pollable.io).set_nonblocking(true)?;
        Ok(pollable)
    }

    pub(crate) fn already_nonblocking(io: T) -> io::Result<Self> {
        Ok(Pollable { source: Source::new(io.as_fd())?, io })
    }

    /// The wrapped value.
    pub fn get_ref(&self) -> &T {
        &self.io
    }

    /// Leaves the poller and gives the value back, still non-blocking.
    pub fn into_inner(self) -> T {
        self.io
    }

    /// Calls `read` until it gives something other than `WouldBlock` or `Interrupted`. After
    /// `WouldBlock`, which must come from this descriptor, it waits until there is more to read.
    #[track_caller]
    pub fn read_with<R>(&self, mut read: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        self.source.perform(&READ, || read(&self.io))
    }

    /// As [`read_with`](Self::read_with), but waits until there is room to write.
    #[track_caller]
    pub fn write_with<R>(&self, mut write: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        self.source.perform(&WRITE, || write(&self.io))
    }

    /// Wakes every blocked call. They and all later ones fail with `NotConnected`. The descriptor
    /// stays open, so this suits one that is borrowed, such as standard input.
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
        self.source.close(self.io.as_fd())
    }

    fn source(&self) -> &Source {
        &self.source
    }

    crate::macros::deadlines!();
    crate::macros::timeouts!();
}

/// No trait of std's proves that `as_fd` gives a descriptor which is the value's own to close.
#[diagnostic::on_unimplemented(note = "use `cancel`, or make the Pollable from an `OwnedFd`")]
pub trait OwnsDescriptor {}

macro_rules! own_their_descriptors {
    ($($type:ty),*) => { $(impl OwnsDescriptor for $type {})* };
}

own_their_descriptors!(OwnedFd, std::fs::File, io::PipeReader, io::PipeWriter);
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
                self.source.perform(&WRITE, || ($($borrow)+ self.io).write(buf))
            }

            #[track_caller]
            fn write_vectored(&mut self, bufs: &[IoSlice<'_>]) -> io::Result<usize> {
                self.source.perform(&WRITE, || ($($borrow)+ self.io).write_vectored(bufs))
            }

            #[track_caller]
            fn flush(&mut self) -> io::Result<()> {
                self.source.perform(&WRITE, || ($($borrow)+ self.io).flush())
            }

            crate::macros::write_all!();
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
