//! One descriptor in the poller: turns calls that would block into waits.
//!
//! The poller reports edges, and each direction counts them. No edge is lost:
//!
//! | caller                                    | poller                        |
//! |-------------------------------------------|-------------------------------|
//! | reads the count                           | fetches an event              |
//! | makes its system call, which would block  | locks the queue               |
//! | locks the queue                           | raises the count              |
//! | if the count is unchanged, joins the line | claims everybody in that line |
//!
//! Whatever else a waiter depends on (its deadline, a close, the end of the runtime) is changed
//! likewise: first the state, then the line is emptied under the lock. A woken caller starts over.

use super::sources::Sources;
use crate::clock::Deadline;
use crate::sched::sim::in_simulation;
use crate::util::lock::SlowLock;
use crate::wait::{Claims, Reason, WaitQueue};
use mio::Token;
use mio::event::Event;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::*};
use std::time::{Duration, Instant};

/// So many operations in a row may get by without waiting before their task yields.
const LONGEST_STREAK: u32 = 128;

// `Readiness::calls`: one flag, and above it the number of calls in flight.
const CANCELED: usize = 1;
const ONE_CALL: usize = 2;

/// The line of those who wait for the calls in flight. Each [`Direction`] is a line too.
const CLOSERS: usize = 2;

/// The two halves of a descriptor, each with its own deadline and timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Reading and accepting.
    Read,
    /// Writing and connecting.
    Write,
}

/// What a caller waits for, as dumps name it.
#[derive(Debug)]
pub struct Operation(Direction, Reason);

impl Operation {
    /// An operation that can go on when the descriptor is ready in `direction`.
    pub const fn new(direction: Direction, name: &'static str) -> Operation {
        Operation(direction, Reason::new(name).external())
    }
}

/// The part of a [`Source`] that the poller reaches.
#[doc(alias = "pollDesc")]
pub(super) struct Readiness {
    queue: WaitQueue<WaitSettings, (), 3>,
    sides: [Side; 2],
    calls: AtomicUsize,
    /// The `edges` of reading from before the last read that left a stream empty.
    drained_at: AtomicU64,
    /// A short read no longer proves the stream empty: its end, an error or urgent data may have
    /// cut the read short. Set before the edge is counted, and never cleared.
    irregular: AtomicBool,
}

/// What only a caller that is about to wait needs to know.
#[derive(Default)]
struct WaitSettings {
    timeouts: [Option<Duration>; 2],
    nonblocking: bool,
    orphaned: bool,
}

struct Side {
    /// Written under the queue's lock.
    edges: AtomicU64,
    /// A `Deadline`. Written under the queue's lock.
    deadline: AtomicU64,
    /// Operations since the last wait or yield. Racing callers may lose a count.
    streak: AtomicU32,
}

impl Side {
    #[inline]
    fn deadline(&self) -> Deadline {
        Deadline(self.deadline.load(Relaxed))
    }
}

impl Readiness {
    fn new() -> Readiness {
        let side = || Side {
            edges: AtomicU64::new(0),
            deadline: AtomicU64::new(Deadline::NEVER.0),
            streak: AtomicU32::new(0),
        };
        Readiness {
            queue: WaitQueue::new(WaitSettings::default()),
            sides: [side(), side()],
            calls: AtomicUsize::new(0),
            drained_at: AtomicU64::new(u64::MAX),
            irregular: AtomicBool::new(false),
        }
    }

    /// Counts `event`, and adds those who waited for it to `claims`.
    pub(super) fn note(&self, event: &Event, claims: &mut Claims<()>) {
        let ended = event.is_error() || event.is_read_closed();
        if ended || event.is_priority() {
            self.irregular.store(true, Relaxed);
        }
        let readable = event.is_readable() || ended;
        let writable = event.is_writable() || event.is_error() || event.is_write_closed();
        let mut queue = self.queue.lock();
        for (line, ready) in [readable, writable].into_iter().enumerate() {
            if ready {
                let edges = &self.sides[line].edges;
                edges.store(edges.load(Relaxed) + 1, Release);
                while let Some(claim) = queue.claim(line) {
                    claims.push(claim);
                }
            }
        }
    }

    /// No event will come any more.
    pub(super) fn orphan(&self) {
        self.queue.lock().orphaned = true;
        self.wake(Direction::Read as usize);
        self.wake(Direction::Write as usize);
    }

    #[cold]
    fn wake(&self, line: usize) {
        self.queue.lock().wake_all(line);
    }

    #[inline]
    fn is_canceled(&self) -> bool {
        self.calls.load(Relaxed) & CANCELED != 0
    }
}

/// A call that is using the descriptor.
struct InFlight<'a>(&'a Readiness);

impl Drop for InFlight<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.0.calls.fetch_sub(ONE_CALL, Release) == CANCELED | ONE_CALL {
            self.0.wake(CLOSERS);
        }
    }
}

/// The registration of a non-blocking descriptor. Drop it before the descriptor is closed.
pub struct Source {
    readiness: Arc<Readiness>,
    sources: Arc<Sources>,
    token: Token,
    fd: RawFd,
    /// Held while burying, so that no closer returns while another still holds the file open.
    buried: SlowLock<bool>,
}

impl Source {
    /// Registers `fd` with the caller's runtime, or the default one.
    pub fn new(fd: BorrowedFd<'_>) -> io::Result<Source> {
        Source::permitted()?;
        let sources = Arc::clone(&crate::api::runtime::current().poller.sources);
        let (fd, readiness) = (fd.as_raw_fd(), Arc::new(Readiness::new()));
        let token = sources.register(fd, Arc::clone(&readiness))?;
        Ok(Source { readiness, sources, token, fd, buried: SlowLock::new(false) })
    }

    /// Fails in a simulation. Ask before doing anything that the world outside could notice.
    pub fn permitted() -> io::Result<()> {
        if in_simulation() {
            let why =
                "a simulation cannot use sockets or other descriptors: they are not repeatable";
            return Err(io::Error::new(ErrorKind::Unsupported, why));
        }
        Ok(())
    }

    /// Makes a `call` that never waits, unless the source is canceled.
    #[inline]
    pub fn attempt<R>(&self, call: impl FnOnce() -> io::Result<R>) -> io::Result<R> {
        let admit = |calls| (calls & CANCELED == 0).then_some(calls + ONE_CALL);
        self.readiness.calls.try_update(Acquire, Relaxed, admit).map_err(|_| canceled())?;
        let _in_flight = InFlight(&self.readiness);
        call()
    }

    /// Repeats `call`, waiting in between, until it gives something other than `WouldBlock`.
    #[inline]
    #[track_caller]
    pub fn perform<R>(
        &self,
        operation: &'static Operation,
        mut call: impl FnMut() -> io::Result<R>,
    ) -> io::Result<R> {
        self.drive(operation, |_| false, |_| call())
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
        let Readiness { drained_at, irregular, .. } = &*self.readiness;
        let is_drained = |edges| drained_at.load(Relaxed) == edges && !irregular.load(Relaxed);
        self.drive(operation, is_drained, |edges| {
            let count = read()?;
            if 0 < count && count < room {
                drained_at.store(edges, Relaxed);
            }
            Ok(count)
        })
    }

    /// Both closures are given the count of edges from before the call.
    #[inline]
    #[track_caller]
    fn drive<R>(
        &self,
        operation: &'static Operation,
        would_block: impl FnOnce(u64) -> bool,
        mut call: impl FnMut(u64) -> io::Result<R>,
    ) -> io::Result<R> {
        let side = &self.readiness.sides[operation.0 as usize];
        let streak = side.streak.load(Relaxed) + 1;
        side.streak.store(streak % LONGEST_STREAK, Relaxed);
        if streak == LONGEST_STREAK {
            // Before the call, whose result would be lost if the task were shut down here.
            crate::task::current::yield_now();
        }

        let mut timeout = None;
        let edges = side.edges.load(Acquire);
        if would_block(edges) {
            // The poller may lag behind the kernel, so only the call below may give up.
            let _ = self.wait(operation, edges, &mut timeout);
        }
        loop {
            let edges = side.edges.load(Acquire);
            if side.deadline().has_passed() && !self.readiness.is_canceled() {
                return Err(ErrorKind::TimedOut.into());
            }
            match self.attempt(|| call(edges)) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => return result,
            }
            self.wait(operation, edges, &mut timeout)?;
        }
    }

    /// Waits until it is worth trying again, or says why the caller may not wait. An operation's
    /// first wait fixes the end of its `timeout`.
    #[inline(never)]
    #[track_caller]
    fn wait(
        &self,
        Operation(direction, reason): &'static Operation,
        edges: u64,
        timeout: &mut Option<Deadline>,
    ) -> io::Result<()> {
        Source::permitted()?;
        let line = *direction as usize;
        let side = &self.readiness.sides[line];
        let queue = self.readiness.queue.lock();
        if side.edges.load(Relaxed) != edges || self.readiness.is_canceled() {
            return Ok(());
        }
        if queue.nonblocking {
            return Err(ErrorKind::WouldBlock.into());
        }
        if queue.orphaned {
            return Err(runtime_gone());
        }
        let start = || queue.timeouts[line].map_or(Deadline::NEVER, Deadline::after);
        let timeout = *timeout.get_or_insert_with(start);
        if timeout.has_passed() {
            return Err(ErrorKind::TimedOut.into());
        }
        side.streak.store(0, Relaxed);
        let (outcome, ()) = queue.wait(line, (), reason, timeout.min(side.deadline()));
        outcome.woken();
        Ok(())
    }

    /// From `deadline` on, operations in `direction` fail, those that are waiting included.
    pub fn set_deadline(&self, direction: Direction, deadline: Option<Instant>) {
        let deadline = deadline.map_or(Deadline::NEVER, Deadline::at);
        let line = direction as usize;
        let queue = self.readiness.queue.lock();
        let before = Deadline(self.readiness.sides[line].deadline.swap(deadline.0, Relaxed));
        // A waiter finds a later deadline by itself, when the earlier one comes.
        if deadline < before {
            queue.wake_all(line);
        }
    }

    /// Limits how long each later operation in `direction` waits.
    pub fn set_timeout(&self, direction: Direction, timeout: Option<Duration>) {
        self.readiness.queue.lock().timeouts[direction as usize] = timeout;
    }

    /// What [`set_timeout`](Self::set_timeout) set.
    pub fn timeout(&self, direction: Direction) -> Option<Duration> {
        self.readiness.queue.lock().timeouts[direction as usize]
    }

    /// Has later operations give `WouldBlock` where they would wait.
    pub fn set_nonblocking(&self, nonblocking: bool) {
        self.readiness.queue.lock().nonblocking = nonblocking;
    }

    /// Fails every operation, now and later, and leaves the poller. The descriptor stays open.
    pub fn cancel(&self) {
        self.readiness.calls.fetch_or(CANCELED, Relaxed);
        self.sources.deregister(self.fd, self.token);
        self.readiness.wake(Direction::Read as usize);
        self.readiness.wake(Direction::Write as usize);
    }

    /// Cancels, waits for the calls in flight, and closes the file behind `fd`, which the caller
    /// owns. The number stays taken until the caller closes it, since others may have borrowed it.
    #[track_caller]
    pub fn close(&self, fd: BorrowedFd<'_>) -> io::Result<()> {
        static CLOSE: Reason = Reason::new("I/O close").uninterruptible();
        self.cancel();
        let queue = self.readiness.queue.lock();
        if self.readiness.calls.load(Acquire) == CANCELED {
            drop(queue);
        } else {
            // No call is admitted any more, so the one wake-up comes from the last.
            queue.wait(CLOSERS, (), &CLOSE, Deadline::NEVER).0.woken();
        }
        let mut buried = self.buried.lock();
        if !*buried {
            self.sources.bury(fd)?;
            *buried = true;
        }
        Ok(())
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        self.sources.deregister(self.fd, self.token);
    }
}

#[cold]
fn canceled() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "the socket or descriptor was closed by this program")
}

#[cold]
pub(super) fn runtime_gone() -> io::Error {
    io::Error::other("the runtime that polls this socket or descriptor has shut down")
}

crate::opaque_debug!(Source);
