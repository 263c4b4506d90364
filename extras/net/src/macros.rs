//! The methods that several types have in common.
//!
//! Each socket is a newtype around an `Arc` of a [`Socket`](crate::socket::Socket), real or
//! simulated. Every system call goes through the `Source`, so that `close` can wait for it.

/// Conversions, `try_clone`, `close` and deadlines for the socket `$name`, which wraps `$std`.
macro_rules! socket {
    ($name:ident, $std:ty) => {
        const _: () = {
            use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
            use std::sync::Arc;
            use std::{fmt, io};
            use $crate::Pollable;
            use $crate::sim::{Options, unsupported};
            use $crate::socket::Socket;
            use $crate::source::Source;

            impl $name {
                /// Takes over std's socket, with its read and write timeouts. It becomes non-blocking,
                /// and so do its clones. A simulation refuses it.
                pub fn from_std(socket: $std) -> io::Result<Self> {
                    Ok(Self(Arc::new(Socket::Real(Pollable::new(socket)?))))
                }

                /// Turns this into std's socket, in blocking mode and with the same timeouts. Fails
                /// if it was closed, or is simulated, or while another handle from
                /// [`try_clone`](Self::try_clone) is alive.
                pub fn into_std(self) -> io::Result<$std> {
                    let shared = || io::Error::other("the socket has other handles");
                    match Arc::into_inner(self.0).ok_or_else(shared)? {
                        Socket::Real(socket) => socket.into_blocking_socket(),
                        Socket::Simulated(_) => Err(unsupported("a socket's descriptor")),
                    }
                }

                /// Another handle to this socket. They share the descriptor, the deadlines and the
                /// timeouts, and [`close`](Self::close) on one closes all.
                pub fn try_clone(&self) -> io::Result<Self> {
                    self.source().attempt(|| Ok(Self(Arc::clone(&self.0))))
                }

                /// Closes the socket, which dropping its last handle does too. Blocked and later
                /// calls fail with `NotConnected`; closing again does nothing.
                ///
                /// When this returns the kernel has let go of the socket, so a listener's port can
                /// be bound again. The descriptor's number stays taken until the last handle is
                /// dropped.
                ///
                /// If `SO_LINGER` was set to a time through the descriptor, closing or dropping a
                /// TCP stream blocks the thread until its data is sent or that time is over. Close
                /// such a stream in [`blocking`](gopark_runtime::blocking).
                #[track_caller]
                pub fn close(&self) -> io::Result<()> {
                    self.0.close()
                }

                /// Has later calls fail with `WouldBlock` where they would wait.
                pub fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
                    self.source().set_nonblocking(nonblocking)
                }

                /// Takes the socket's pending error, `SO_ERROR`.
                #[track_caller]
                pub fn take_error(&self) -> io::Result<Option<io::Error>> {
                    if let Socket::Simulated(socket) = &*self.0 {
                        // A loop may poll it.
                        socket.begin("take_error")?;
                    }
                    self.0.attempt(|socket| socket.take_error(), |socket| socket.take_error())
                }

                /// Asks for a receive buffer of `size` bytes, `SO_RCVBUF`. Linux caps the size at
                /// `net.core.rmem_max`, and then doubles it for its own bookkeeping.
                #[doc(alias = "SetReadBuffer")]
                pub fn set_recv_buffer_size(&self, size: usize) -> io::Result<()> {
                    self.option(
                        |socket| socket.set_recv_buffer_size(size.min(i32::MAX as usize)),
                        |options| options.recv_buffer = Options::granted(size),
                    )
                }

                /// The size that the kernel has given the receive buffer.
                pub fn recv_buffer_size(&self) -> io::Result<usize> {
                    self.option(socket2::Socket::recv_buffer_size, |options| options.recv_buffer)
                }

                /// Asks for a send buffer of `size` bytes, `SO_SNDBUF`. Linux caps the size at
                /// `net.core.wmem_max`, and then doubles it for its own bookkeeping.
                #[doc(alias = "SetWriteBuffer")]
                pub fn set_send_buffer_size(&self, size: usize) -> io::Result<()> {
                    self.option(
                        |socket| socket.set_send_buffer_size(size.min(i32::MAX as usize)),
                        |options| options.send_buffer = Options::granted(size),
                    )
                }

                /// The size that the kernel has given the send buffer.
                pub fn send_buffer_size(&self) -> io::Result<usize> {
                    self.option(socket2::Socket::send_buffer_size, |options| options.send_buffer)
                }

                $crate::macros::deadlines!();

                /// Gets or sets an option for which std has no method.
                fn option<R>(
                    &self,
                    real: impl FnOnce(&socket2::Socket) -> io::Result<R>,
                    simulated: impl FnOnce(&mut Options) -> R,
                ) -> io::Result<R> {
                    self.0.attempt(
                        |socket| real(&socket2::SockRef::from(socket)),
                        |socket| socket.options(simulated),
                    )
                }

                #[inline]
                fn source(&self) -> &Source {
                    self.0.source()
                }
            }

            impl TryFrom<$std> for $name {
                type Error = io::Error;

                fn try_from(socket: $std) -> io::Result<Self> {
                    Self::from_std(socket)
                }
            }

            /// As `from_std`. The descriptor must be a socket of this kind.
            impl TryFrom<OwnedFd> for $name {
                type Error = io::Error;

                fn try_from(fd: OwnedFd) -> io::Result<Self> {
                    Self::from_std(fd.into())
                }
            }

            /// As `into_std`.
            impl TryFrom<$name> for $std {
                type Error = io::Error;

                fn try_from(socket: $name) -> io::Result<Self> {
                    socket.into_std()
                }
            }

            /// As `into_std`.
            impl TryFrom<$name> for OwnedFd {
                type Error = io::Error;

                fn try_from(socket: $name) -> io::Result<Self> {
                    socket.into_std().map(OwnedFd::from)
                }
            }

            /// A simulated socket has no descriptor, and panics.
            impl AsFd for $name {
                #[track_caller]
                fn as_fd(&self) -> BorrowedFd<'_> {
                    match self.0.only_real("a socket's descriptor") {
                        Ok(socket) => socket.as_fd(),
                        Err(error) => panic!("gopark: {error}"),
                    }
                }
            }

            /// A simulated socket has no descriptor, and panics.
            impl AsRawFd for $name {
                #[track_caller]
                fn as_raw_fd(&self) -> RawFd {
                    self.as_fd().as_raw_fd()
                }
            }

            impl fmt::Debug for $name {
                fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                    match &*self.0 {
                        Socket::Real(socket) => socket.io.fmt(f),
                        Socket::Simulated(socket) => {
                            f.debug_tuple(stringify!($name)).field(&socket.name).finish()
                        }
                    }
                }
            }
        };
    };
}

/// Methods of std's socket that never wait. After `=` stands the same for a simulated socket, which
/// else refuses the call.
macro_rules! forward {
    (@simulated $name:ident) => { |_| Err($crate::sim::unsupported(stringify!($name))) };
    (@simulated $name:ident $simulated:expr) => { $simulated };
    ($(
        $(#[$meta:meta])*
        fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty $(= $simulated:expr)?;
    )*) => {$(
        $(#[$meta])*
        pub fn $name(&self $(, $argument: $type)*) -> std::io::Result<$result> {
            self.0.attempt(
                |socket| socket.$name($($argument),*),
                $crate::macros::forward!(@simulated $name $($simulated)?),
            )
        }
    )*};
}

macro_rules! deadlines {
    () => {
        /// Sets the read and the write deadline.
        #[doc(alias = "SetDeadline")]
        #[track_caller]
        pub fn set_deadline(&self, deadline: Option<std::time::Instant>) -> std::io::Result<()> {
            self.set_read_deadline(deadline)?;
            self.set_write_deadline(deadline)
        }

        $crate::macros::deadlines! {
            /// From `deadline` on, calls that read or accept fail with `TimedOut`: those that are
            /// blocked now, and later ones even if they need not wait. `None`, or a later deadline,
            /// lets them work again.
            #[doc(alias = "SetReadDeadline")]
            set_read_deadline, Read
        }

        $crate::macros::deadlines! {
            /// As [`set_read_deadline`](Self::set_read_deadline), for calls that write. A
            /// `write_all` that times out may have written a part.
            #[doc(alias = "SetWriteDeadline")]
            set_write_deadline, Write
        }
    };
    ($(#[$meta:meta])* $name:ident, $direction:ident) => {
        $(#[$meta])*
        #[track_caller]
        pub fn $name(&self, deadline: Option<std::time::Instant>) -> std::io::Result<()> {
            gopark_runtime::layer::uninterruptible_sync_point(stringify!($name));
            let direction = $crate::source::Direction::$direction;
            self.source().set_deadline(direction, deadline)
        }
    };
}

macro_rules! timeouts {
    () => {
        $crate::macros::timeouts!("read", set_read_timeout, read_timeout, Read);
        $crate::macros::timeouts!("write", set_write_timeout, write_timeout, Write);
    };
    ($verb:literal, $set:ident, $get:ident, $direction:ident) => {
        #[doc = concat!("Limits how long each later ", $verb, " waits before it fails with")]
        /// `TimedOut`. With zero, which std refuses, it tries once and does not wait.
        pub fn $set(&self, timeout: Option<std::time::Duration>) -> std::io::Result<()> {
            let direction = $crate::source::Direction::$direction;
            self.source().set_timeout(direction, timeout)
        }

        #[doc = concat!("How long a ", $verb, " may wait; `None` is for ever.")]
        pub fn $get(&self) -> std::io::Result<Option<std::time::Duration>> {
            let direction = $crate::source::Direction::$direction;
            self.source().timeout(direction)
        }
    };
}

/// `shutdown` for a stream socket, and `Read` and `Write` for it and references to it. `$name` has a
/// method `receive`, for a buffer that is not empty.
macro_rules! stream {
    ($name:ident) => {
        const _: () = {
            use std::io::{self, IoSlice, IoSliceMut, Read};
            use $crate::socket::Socket;
            use $crate::sys;

            impl $name {
                /// Ends reading, writing or both, and wakes the calls that are blocked on that half.
                ///
                /// Linux's poller does not tell a Unix socket's writer that waits for room if its peer ends only
                /// reading. It does if that ends both.
                #[doc(alias = "CloseRead", alias = "CloseWrite")]
                #[track_caller]
                pub fn shutdown(&self, how: std::net::Shutdown) -> io::Result<()> {
                    self.0.begin("shutdown")?;
                    self.shutdown_now(how)
                }

                /// Without a point at which a simulation may switch tasks.
                pub(crate) fn shutdown_now(&self, how: std::net::Shutdown) -> io::Result<()> {
                    self.0.attempt(|socket| socket.shutdown(how), |socket| socket.shutdown(how))?;
                    if how != std::net::Shutdown::Read && matches!(*self.0, Socket::Real(_)) {
                        // A Unix socket that is full has no event for this.
                        self.source().wake_writers();
                    }
                    Ok(())
                }

                // These four give `WouldBlock` where they would wait.

                #[inline]
                pub(crate) fn read_now(&self, buf: &mut [u8]) -> io::Result<usize> {
                    match &*self.0 {
                        Socket::Real(socket) => (&socket.io).read(buf),
                        Socket::Simulated(socket) => socket.read(&mut [IoSliceMut::new(buf)]),
                    }
                }

                fn read_vectored_now(&self, bufs: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
                    match &*self.0 {
                        Socket::Real(socket) => (&socket.io).read_vectored(bufs),
                        Socket::Simulated(socket) => socket.read(bufs),
                    }
                }

                #[inline]
                pub(crate) fn write_now(&self, buf: &[u8]) -> io::Result<usize> {
                    match &*self.0 {
                        Socket::Real(socket) => sys::send(&socket.io, buf),
                        Socket::Simulated(socket) => socket.write(&[IoSlice::new(buf)]),
                    }
                }

                pub(crate) fn write_vectored_now(&self, bufs: &[IoSlice<'_>]) -> io::Result<usize> {
                    let bufs = &bufs[..bufs.len().min(sys::MOST_BUFFERS)];
                    match &*self.0 {
                        Socket::Real(socket) => sys::send_vectored(&socket.io, bufs),
                        Socket::Simulated(socket) => socket.write(bufs),
                    }
                }
            }
        };
        $crate::macros::stream!(@for $name);
        $crate::macros::stream!(@for &$name);
    };
    (@for $this:ty) => {
        impl std::io::Read for $this {
            #[inline]
            #[track_caller]
            fn read(&mut self, buf: &mut [u8]) -> std::io::Result<usize> {
                // The kernel would have us wait for bytes that we have no room for.
                if buf.is_empty() { self.source().attempt(|| Ok(0)) } else { self.receive(buf) }
            }

            #[track_caller]
            fn read_vectored(
                &mut self,
                bufs: &mut [std::io::IoSliceMut<'_>],
            ) -> std::io::Result<usize> {
                self.0.begin("read")?.perform(&$crate::READ, || self.read_vectored_now(bufs))
            }

            $crate::macros::read_exact!();
        }

        impl std::io::Write for $this {
            #[inline]
            #[track_caller]
            fn write(&mut self, buf: &[u8]) -> std::io::Result<usize> {
                self.0.begin("write")?.writer(&$crate::WRITE)?.perform(|| self.write_now(buf))
            }

            #[track_caller]
            fn write_vectored(&mut self, bufs: &[std::io::IoSlice<'_>]) -> std::io::Result<usize> {
                let send = || self.write_vectored_now(bufs);
                self.0.begin("write")?.writer(&$crate::WRITE)?.perform(send)
            }

            #[inline]
            #[track_caller]
            fn write_all(&mut self, buf: &[u8]) -> std::io::Result<()> {
                let send = |rest: &[u8]| self.write_now(rest);
                $crate::pollable::write_all(self.0.begin("write")?, &$crate::WRITE, buf, send)
            }

            fn flush(&mut self) -> std::io::Result<()> {
                Ok(())
            }

            $crate::macros::write_fmt!();
        }
    };
}

/// As the provided method, which would show a line of std's in dumps.
macro_rules! read_exact {
    () => {
        #[inline]
        #[track_caller]
        fn read_exact(&mut self, mut buf: &mut [u8]) -> std::io::Result<()> {
            while !buf.is_empty() {
                match self.read(buf)? {
                    0 => return Err(std::io::ErrorKind::UnexpectedEof.into()),
                    count => buf = &mut buf[count..],
                }
            }
            Ok(())
        }
    };
}

/// One `write_all` of the whole text. It is formatted first, so that no `Display` runs under the write
/// lock, where it could hold up other writers or wait for itself.
macro_rules! write_fmt {
    () => {
        #[track_caller]
        fn write_fmt(&mut self, arguments: std::fmt::Arguments<'_>) -> std::io::Result<()> {
            match arguments.as_str() {
                Some(text) => self.write_all(text.as_bytes()),
                None => self.write_all(std::fmt::format(arguments).as_bytes()),
            }
        }
    };
}

pub(crate) use {deadlines, forward, read_exact, socket, stream, timeouts, write_fmt};
