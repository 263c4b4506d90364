//! Descriptors in the poller of the caller's runtime, or of the default one.
//!
//! How a call waits is in [`readiness`]. This file chooses who polls.

mod readiness;
#[cfg(feature = "tokio-io")]
mod wakers;
mod write_lock;

/// Without `Async` no future waits.
#[cfg(not(feature = "tokio-io"))]
mod wakers {
    #[derive(Default)]
    pub(crate) struct Wakers(());

    impl Wakers {
        pub(super) fn ring(&mut self, _: super::Direction, _: &mut impl Sized) -> bool {
            false
        }

        pub(super) fn any_waits(&self) -> bool {
            false
        }
    }

    pub(super) fn call_due(_: &super::Readiness) {}
}

#[cfg(all(test, gopark_loom))]
mod models;

pub use readiness::{Direction, Operation, Retry};
#[cfg(feature = "tokio-io")]
pub(crate) use wakers::Half;

use gopark_runtime::layer::{Deadline, Placeholder, Registration, Registry, SlowLock};
use readiness::{Polled, Readiness, Request, permitted};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};
use write_lock::WriteLock;

/// Lends the registry of the caller's runtime, or of the default one.
fn with_registry<R>(f: impl FnOnce(&Arc<Registry>) -> R) -> io::Result<R> {
    permitted()?;
    gopark_runtime::layer::with_registry(f)
}

/// A non-blocking descriptor whose calls can wait. Drop it before the descriptor is closed.
///
/// If the runtime that polls it ends, the next caller who must wait moves it to its own. In a forked
/// child, whatever would wait or change a setting fails.
pub struct Source {
    readiness: Arc<Readiness>,
    fd: RawFd,
    /// Held while the file is closed, so that no closer returns while another still has it open.
    /// Never taken in a forked child.
    file: SlowLock<File>,
}

struct File {
    /// A simulated source has none.
    registration: Option<Registration>,
    closed: bool,
}

impl Source {
    /// Registers `fd` with the caller's runtime, or the default one.
    pub fn new(fd: BorrowedFd<'_>) -> io::Result<Source> {
        let registry = with_registry(Arc::clone)?;
        let (fd, readiness) = (fd.as_raw_fd(), Arc::new(Readiness::new()));
        let registration = Some(registry.register(fd, readiness.clone())?);
        Ok(Source { readiness, fd, file: SlowLock::new(File { registration, closed: false }) })
    }

    /// A source for a simulated socket. It has no descriptor and no poller: its edges are those
    /// that the network [raises](Edges::raise). A wait for it may be part of a deadlock.
    pub fn simulated() -> (Source, Edges) {
        let readiness = Arc::new(Readiness::simulated());
        let registry = gopark_runtime::layer::with_registry(Arc::clone);
        let registry = registry.expect("the caller is a task of a simulation");
        let edges = Edges { readiness: Arc::clone(&readiness), registry };
        let file = SlowLock::new(File { registration: None, closed: false });
        (Source { readiness, fd: -1, file }, edges)
    }

    /// Fails in a simulation. Ask before doing anything that the world outside could notice.
    pub fn permitted() -> io::Result<()> {
        permitted()
    }

    /// As [`permitted`](Self::permitted), and fails too if no runtime could poll a new source. Ask
    /// before binding, connecting or accepting, which cannot be undone.
    pub fn available() -> io::Result<()> {
        with_registry(|_| ())
    }

    /// Makes a `call` that never waits, unless the source is canceled.
    #[inline]
    pub fn attempt<R>(&self, call: impl FnOnce() -> io::Result<R>) -> io::Result<R> {
        self.readiness.attempt(call)
    }

    /// Repeats `call`, waiting in between, until it gives something other than `WouldBlock`.
    #[inline]
    #[track_caller]
    pub fn perform<R>(
        &self,
        operation: &'static Operation,
        call: impl FnMut() -> io::Result<R>,
    ) -> io::Result<R> {
        Request::new(self, operation).perform(call)
    }

    /// As [`perform`](Self::perform), and after each `WouldBlock` it asks `retry` what to wait for.
    #[inline]
    #[track_caller]
    pub fn perform_with<R>(
        &self,
        operation: &'static Operation,
        retry: impl FnMut() -> Retry,
        mut call: impl FnMut() -> io::Result<R>,
    ) -> io::Result<R> {
        Request::new(self, operation).drive(|_| false, retry, |_| call())
    }

    /// As [`perform`](Self::perform), for reading up to `room` bytes from a stream whose reads come
    /// short only when they empty it, as TCP's do. After such a read the next one waits for an edge
    /// first, which saves the system call that would only say `WouldBlock`.
    #[inline]
    #[track_caller]
    pub fn read_stream(
        &self,
        operation: &'static Operation,
        room: usize,
        mut read: impl FnMut() -> io::Result<usize>,
    ) -> io::Result<usize> {
        let is_drained = |edges| self.readiness.is_drained(edges);
        let read = |edges| {
            let count = read()?;
            if 0 < count && count < room {
                self.readiness.set_drained(edges);
            }
            Ok(count)
        };
        Request::new(self, operation).drive(is_drained, || Retry::OnEvent, read)
    }

    /// What a future polls to perform `operation`.
    #[cfg(feature = "tokio-io")]
    pub(crate) fn half(&self, operation: &'static Operation) -> Half {
        Half::new(Arc::clone(&self.readiness), operation)
    }

    /// Waits until no other [`Writer`] exists.
    #[inline]
    #[track_caller]
    pub fn writer(&self, operation: &'static Operation) -> io::Result<Writer<'_>> {
        let mut request = Request::new(self, operation);
        let _lock = request.lock_writes()?;
        Ok(Writer { source: self, operation, timeout: request.timeout, _lock })
    }

    /// Has those who wait to write to a descriptor try again.
    pub(crate) fn wake_writers(&self) {
        if !self.readiness.is_inherited() {
            self.readiness.raise(Direction::Write);
        }
    }

    /// From `deadline` on, operations in `direction` fail, those that are waiting included.
    pub fn set_deadline(&self, direction: Direction, deadline: Option<Instant>) -> io::Result<()> {
        let deadline = deadline.map_or(Deadline::NEVER, Deadline::at);
        self.readiness.set_deadline(direction, deadline)
    }

    /// Limits how long each later operation in `direction` waits.
    pub fn set_timeout(&self, direction: Direction, timeout: Option<Duration>) -> io::Result<()> {
        self.attempt(|| {
            self.readiness.lock().map(|mut state| state.timeouts[direction as usize] = timeout)
        })
    }

    /// What [`set_timeout`](Self::set_timeout) set.
    pub fn timeout(&self, direction: Direction) -> io::Result<Option<Duration>> {
        self.attempt(|| Ok(self.readiness.lock()?.timeouts[direction as usize]))
    }

    /// Has later operations give `WouldBlock` where they would wait.
    pub fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
        self.attempt(|| self.readiness.lock().map(|mut state| state.nonblocking = nonblocking))
    }

    /// Fails every operation, now and later, and leaves the poller. The descriptor stays open.
    pub fn cancel(&self) {
        self.readiness.cancel();
        if self.readiness.is_inherited() {
            return;
        }
        if let Some(registration) = &self.file.lock().registration {
            registration.leave();
        }
    }

    /// Cancels, waits for the calls in flight, and closes the file behind `fd`, which the caller
    /// owns. The number stays taken until the caller closes it, since others may have borrowed it.
    #[track_caller]
    pub fn close(&self, fd: BorrowedFd<'_>) -> io::Result<()> {
        self.cancel();
        if self.readiness.is_inherited() {
            // Calls that were in flight at the fork never end here. Only the child's copy closes.
            return Placeholder::new()?.replace(fd);
        }
        self.readiness.wait_for_calls();
        let mut file = self.file.lock();
        if !file.closed {
            match &file.registration {
                Some(registration) => registration.close_file(fd)?,
                None => Placeholder::new()?.replace(fd)?,
            }
            file.closed = true;
        }
        Ok(())
    }
}

impl Polled for Source {
    #[inline]
    fn readiness(&self) -> &Readiness {
        &self.readiness
    }

    #[cold]
    fn register_again(&self) -> io::Result<()> {
        let registry = with_registry(Arc::clone)?;
        let mut file = self.file.lock();
        // `cancel` sets its flag and then takes this lock, so it never misses a registration.
        if !self.readiness.is_canceled() {
            file.registration = Some(registry.register(self.fd, self.readiness.clone())?);
        }
        Ok(())
    }
}

/// What stands in for the poller of a [simulated](Source::simulated) source.
#[derive(Clone)]
pub struct Edges {
    readiness: Arc<Readiness>,
    /// That of the simulation's runtime.
    registry: Arc<Registry>,
}

impl Edges {
    /// Says that the source may have become ready in `direction`. It wakes those who wait, so
    /// the caller must hold no lock.
    pub fn raise(&self, direction: Direction) {
        if self.readiness.note_edge(direction) {
            self.registry.call_wakers_soon(self.readiness.clone());
        }
    }
}

/// The right to write to a [`Source`], which one caller has at a time.
pub struct Writer<'a> {
    source: &'a Source,
    operation: &'static Operation,
    /// What the wait for the lock has left of the first write's timeout.
    timeout: Option<Deadline>,
    _lock: WriteLock<'a>,
}

impl Writer<'_> {
    /// As [`Source::perform`].
    #[inline]
    #[track_caller]
    pub fn perform<R>(&mut self, call: impl FnMut() -> io::Result<R>) -> io::Result<R> {
        let mut request = Request::new(self.source, self.operation);
        request.timeout = self.timeout.take();
        request.perform(call)
    }
}

/// Several descriptors, for one caller who waits until any of them is ready.
pub struct SourceSet(Arc<Readiness>);

impl SourceSet {
    /// A set with no descriptor.
    pub fn new() -> io::Result<SourceSet> {
        Source::available().map(|()| SourceSet(Arc::new(Readiness::new())))
    }

    /// Adds `fd`, until the result is dropped.
    pub fn add(&self, fd: BorrowedFd<'_>) -> io::Result<Registration> {
        with_registry(Arc::clone)?.register(fd.as_raw_fd(), self.0.clone())
    }

    /// As [`Source::perform`], for a `call` that tries every descriptor. Gives `TimedOut` at `until`.
    #[track_caller]
    pub fn perform<R>(
        &self,
        operation: &'static Operation,
        until: Deadline,
        call: impl FnMut() -> io::Result<R>,
    ) -> io::Result<R> {
        let mut request = Request::new(self, operation);
        request.timeout = Some(until);
        request.perform(call)
    }
}

impl Polled for SourceSet {
    fn readiness(&self) -> &Readiness {
        &self.0
    }

    fn register_again(&self) -> io::Result<()> {
        Err(io::Error::other("a set of descriptors was used after its runtime had shut down"))
    }
}

gopark_runtime::opaque_debug!(Edges, Source, SourceSet, Writer<'a>);
