//! Streams with tokio's I/O traits.

#![allow(unsafe_code)]

use crate::socket::Socket;
use crate::source::{Half, Source};
use crate::{READ, TcpStream, UnixStream, WRITE};
use gopark_runtime::layer::in_simulation;
use socket2::SockRef;
use std::fmt;
use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::task::{Context, Poll};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A [`TcpStream`] or [`UnixStream`] with tokio's [`AsyncRead`] and [`AsyncWrite`], for crates such as
/// hyper and tokio-postgres. It needs the feature `tokio-io`, and no tokio runtime.
///
/// Run such a crate's future with [`block_on`](gopark_runtime::block_on), in a task for each
/// connection. Any other executor works too, on any thread.
///
/// ```
/// # /*
/// use gopark::net::{Async, UnixStream};
/// # */ use gopark_net::{Async, UnixStream};
/// use std::io::Write;
/// use tokio::io::AsyncReadExt;
///
/// let (mut near, far) = UnixStream::pair()?;
/// gopark::spawn(move || near.write_all(b"hello"));
/// let mut text = String::new();
/// gopark::block_on(Async::new(far).read_to_string(&mut text))?;
/// assert_eq!(text, "hello");
/// # std::io::Result::Ok(())
/// ```
///
/// No poll ever parks. A write does not cut into a `write_all` on another handle of the stream: it is
/// pending until that has ended, and for as long as further ones follow without a pause. A stream that is
/// always ready is pending now and then all the same, so that other futures and tasks get their turns.
///
/// The stream's `close`, deadlines and timeouts apply. A timeout runs from the first poll that is
/// pending to the next in that direction that is ready, even if the future was dropped in between. So
/// for hyper, which keeps a read pending while a handler runs, limit reading with a deadline.
///
/// # Abort
///
/// An [abort](gopark_runtime::JoinHandle::abort) ends the wait in `block_on`, and drops the future. In a
/// destructor, the grace of `Context::run` applies from the next poll. For one that is waiting already
/// inside a combinator with wakers of its own, such as `FuturesUnordered`, set a timeout on the stream.
pub struct Async<S = TcpStream> {
    reading: Half,
    writing: Half,
    stream: S,
}

impl<S: Stream> Async<S> {
    /// Wraps `stream`.
    pub fn new(stream: S) -> Async<S> {
        let reading = stream.source().half(&READ);
        let writing = stream.source().half(&WRITE);
        Async { reading, writing, stream }
    }
}

impl<S> Async<S> {
    /// The stream, for its addresses, options and deadlines.
    pub fn get_ref(&self) -> &S {
        &self.stream
    }

    /// Gives the stream back. Nothing is buffered here, so no byte is lost.
    pub fn into_inner(self) -> S {
        self.stream
    }
}

impl<S: Stream> AsyncRead for Async<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Async { reading, stream, .. } = self.get_mut();
        if buf.remaining() == 0 {
            // The kernel would have us wait for bytes that we have no room for.
            return Poll::Ready(stream.source().attempt(|| Ok(())));
        }
        let room = if S::SHORT_READ_EMPTIES { buf.remaining() } else { 0 };
        let receive = || match stream.real_fd() {
            Some(fd) => receive_uninitialized(fd, buf),
            None => stream.receive_now(buf.initialize_unfilled()),
        };
        let received = reading.poll(stream.source(), context.waker(), room, receive);
        received.map_ok(|count| buf.advance(count))
    }
}

/// Reads into the unfilled part of `buf`. To zero that first would touch all of it, for every read.
#[inline]
fn receive_uninitialized(fd: BorrowedFd<'_>, buf: &mut ReadBuf<'_>) -> io::Result<usize> {
    // SAFETY: `recv` writes only initialised bytes.
    let count = SockRef::from(&fd).recv(unsafe { buf.unfilled_mut() })?;
    // SAFETY: it has written so many.
    unsafe { buf.assume_init(count) };
    Ok(count)
}

impl<S: Stream> AsyncWrite for Async<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Async { reading, writing, stream } = self.get_mut();
        let sent = writing.poll(stream.source(), context.waker(), 0, || stream.send_now(bufs));
        if matches!(sent, Poll::Ready(Ok(1..))) {
            // hyper keeps a read pending, whose failure would end a flush that is moving.
            reading.renew_grace();
        }
        sent
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Ends writing. Reading goes on.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.stream.end_writing() {
            // The peer has reset the connection, which has ended writing already.
            Err(error) if error.raw_os_error() == Some(libc::ENOTCONN) => Poll::Ready(Ok(())),
            result => Poll::Ready(result),
        }
    }
}

impl<S: fmt::Debug> fmt::Debug for Async<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Async").field(&self.stream).finish()
    }
}

/// What [`Async`] can wrap. None of its calls waits, or lets a simulation switch tasks: h2 and tokio's
/// `split` hold a std `Mutex` while they poll.
#[diagnostic::on_unimplemented(note = "`Async` wraps gopark's `TcpStream` or `UnixStream`")]
pub trait Stream: Unpin {
    /// Whether a read that does not fill its buffer proves that there is no more to read.
    const SHORT_READ_EMPTIES: bool;

    fn source(&self) -> &Source;
    /// `None` in a simulation.
    fn real_fd(&self) -> Option<BorrowedFd<'_>>;
    fn receive_now(&self, buf: &mut [u8]) -> io::Result<usize>;
    fn send_now(&self, bufs: &[IoSlice<'_>]) -> io::Result<usize>;
    fn end_writing(&self) -> io::Result<()>;
}

macro_rules! stream {
    ($name:ident, short_read_empties: $empties:literal) => {
        impl Stream for $name {
            const SHORT_READ_EMPTIES: bool = $empties;

            #[inline]
            fn source(&self) -> &Source {
                self.0.source()
            }

            #[inline]
            fn real_fd(&self) -> Option<BorrowedFd<'_>> {
                match &*self.0 {
                    // In a simulation, `receive_now` refuses it.
                    Socket::Real(socket) if !in_simulation() => Some(socket.as_fd()),
                    _ => None,
                }
            }

            fn receive_now(&self, buf: &mut [u8]) -> io::Result<usize> {
                self.0.begin_poll("poll_read")?;
                self.read_now(buf)
            }

            #[inline]
            fn send_now(&self, bufs: &[IoSlice<'_>]) -> io::Result<usize> {
                self.0.begin_poll("poll_write")?;
                match bufs {
                    [buf] => self.write_now(buf),
                    _ => self.write_vectored_now(bufs),
                }
            }

            fn end_writing(&self) -> io::Result<()> {
                self.0.begin_poll("poll_shutdown")?;
                self.shutdown_now(Shutdown::Write)
            }
        }
    };
}

stream!(TcpStream, short_read_empties: true);
stream!(UnixStream, short_read_empties: false);
