//! The readiness protocol: turns calls that would block into waits for the poller's events.
//!
//! The poller is edge-triggered: it reports that a descriptor has become ready, not that it still is.
//! Each direction counts those *edges*, so that none is lost between a call and its wait:
//!
//! | caller                                    | poller                            |
//! |-------------------------------------------|-----------------------------------|
//! | reads the count                           | fetches an event                  |
//! | makes its system call, which would block  | locks the queue                   |
//! | locks the queue                           | raises the count                  |
//! | if the count is unchanged, joins the line | claims the first one in that line |
//!
//! An edge wakes one waiter, but may stand for several datagrams or connections. So if others are
//! left in line, the one who is woken must wake the next, however its operation ends: with a result,
//! an error, a timeout or an unwind. Only `WouldBlock` ends that chain, since it proves that the edge
//! is used up. Whoever joins the line later needs no chain: its own call came after the edge.
//!
//! What concerns every waiter (an earlier deadline, a close, the end of the runtime) wakes the whole
//! line: first the state changes, then the line is emptied under the lock. A woken caller starts over.

use super::wakers::{self, Wakers};
use gopark_runtime::layer::shim::{AtomicU32, AtomicU64, AtomicUsize};
use gopark_runtime::layer::{
    Claim, Claims, Deadline, Event, GRACE, Process, QueueGuard, Reason, WaitQueue, Watcher,
    end_of_grace, in_simulation, reports_urgent_data,
};
use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::*;
use std::time::Duration;

/// So many operations in a row may get by without waiting before their task yields. At a microsecond
/// or two for each, a socket that is always ready holds up other tasks for a fraction of a
/// millisecond, and the yield adds under 1% to its cost.
pub(super) const LONGEST_STREAK: u32 = 128;

// `Readiness::calls`: one flag, and above it the number of calls in flight.
const CANCELED: usize = 1;
const ONE_CALL: usize = 2;

// The lines of the queue. The first two are the `Direction`s, and wait for edges.
/// Waits for the write lock.
pub(super) const WRITERS: usize = 2;
/// Reads, and then writes, that wait for a time and not for an edge: see [`Retry::After`].
const PAUSED: [usize; 2] = [3, 4];
/// Waits for the calls in flight.
const CLOSERS: usize = 5;
const LINES: usize = 6;

/// Each waiter's value says whether its waker has handed it something: the duty to wake the next, or
/// in [`WRITERS`] the lock.
pub(crate) type Queue<'a> = QueueGuard<'a, State, bool, LINES>;

/// The two halves of a descriptor, each with its own deadline and timeout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Reading and accepting.
    Read,
    /// Writing and connecting.
    Write,
}

const DIRECTIONS: [Direction; 2] = [Direction::Read, Direction::Write];

/// What a caller waits for, as dumps name it.
#[derive(Debug)]
pub struct Operation {
    pub(super) direction: Direction,
    /// The world outside may end a wait for a descriptor, so that is never part of a deadlock.
    real: Reason,
    /// Only a task can end a wait for a simulated socket.
    simulated: Reason,
}

impl Operation {
    /// An operation that can go on when the descriptor is ready in `direction`.
    pub const fn new(direction: Direction, name: &'static str) -> Operation {
        let real = Reason::new(name).with_grace().external();
        Operation { direction, real, simulated: Reason::new(name).with_grace() }
    }

    /// See [`Reason::external_while`].
    pub const fn external_while(self, matters: fn() -> bool) -> Operation {
        Operation { real: self.real.external_while(matters), ..self }
    }
}

/// When a call that gave `WouldBlock` is made again.
#[derive(Clone, Copy, Debug)]
pub enum Retry {
    /// When the poller reports the descriptor ready.
    OnEvent,
    /// After this long: the kernel has no event for what the call needs.
    After(Duration),
}

/// What the poller and the users of one descriptor share.
#[doc(alias = "pollDesc")]
pub(crate) struct Readiness {
    queue: WaitQueue<State, bool, LINES>,
    sides: [Side; 2],
    calls: AtomicUsize,
    pub(super) write_lock: AtomicU32,
    /// The `edges` of reading from before the last read that left a stream empty.
    drained_at: AtomicU64,
    /// Nonzero once a short read no longer proves the stream empty, because an exceptional event may
    /// have cut the read short. Set before the edge is counted, and never cleared.
    had_exception: AtomicU32,
    process: Process,
    /// Its edges come from a simulation's network, and not from a poller.
    is_simulated: bool,
}

/// What only a caller that is about to wait needs to know.
#[derive(Default)]
pub(crate) struct State {
    /// How long an operation may wait, for each [`Direction`].
    pub(crate) timeouts: [Option<Duration>; 2],
    /// Operations give `WouldBlock` where they would wait.
    pub(crate) nonblocking: bool,
    /// The runtime that polled the descriptor has ended, and no other has taken over.
    pub(super) unpolled: bool,
    pub(super) wakers: Wakers,
}

impl State {
    /// Gives the `end` of an operation's timeout, which its first wait fixes. Fails if it has passed.
    #[inline]
    pub(super) fn end_of_timeout(
        &self,
        direction: Direction,
        end: &mut Option<Deadline>,
    ) -> io::Result<Deadline> {
        let start = || self.timeouts[direction as usize].map_or(Deadline::NEVER, Deadline::after);
        let end = *end.get_or_insert_with(start);
        if end.has_passed() { Err(ErrorKind::TimedOut.into()) } else { Ok(end) }
    }
}

struct Side {
    /// Written under the queue's lock.
    edges: AtomicU64,
    /// A `Deadline`. Written under the queue's lock.
    deadline: AtomicU64,
    /// Operations since the last wait or yield. Racing callers may lose a count.
    streak: AtomicU32,
}

impl Readiness {
    pub(crate) fn new() -> Readiness {
        let side = || Side {
            edges: AtomicU64::new(0),
            deadline: AtomicU64::new(Deadline::NEVER.0),
            streak: AtomicU32::new(0),
        };
        Readiness {
            queue: WaitQueue::new(State::default()),
            sides: [side(), side()],
            calls: AtomicUsize::new(0),
            write_lock: AtomicU32::new(super::write_lock::FREE),
            drained_at: AtomicU64::new(u64::MAX),
            had_exception: AtomicU32::new((!reports_urgent_data()).into()),
            process: Process::this(),
            is_simulated: false,
        }
    }

    /// A simulation splits reads as it likes, so there a short read proves nothing.
    pub(super) fn simulated() -> Readiness {
        Readiness { is_simulated: true, had_exception: AtomicU32::new(1), ..Readiness::new() }
    }

    /// Fails if the caller is in a simulation, and this is a real descriptor.
    pub(super) fn may_wait(&self) -> io::Result<()> {
        if self.is_simulated { Ok(()) } else { permitted() }
    }

    /// What a wait of `operation` is for.
    pub(super) fn reason(&self, operation: &'static Operation) -> &'static Reason {
        if self.is_simulated { &operation.simulated } else { &operation.real }
    }

    /// Whether this process has it from its parent.
    #[inline]
    pub(crate) fn is_inherited(&self) -> bool {
        self.process.is_parent()
    }

    /// Locks the queue. That fails in a forked child, where the lock may be held for ever and the
    /// waiters are the parent's.
    #[inline]
    pub(crate) fn lock(&self) -> io::Result<Queue<'_>> {
        self.process.check().map(|()| self.queue.lock())
    }

    /// The count of edges.
    #[inline]
    pub(super) fn edges(&self, direction: Direction) -> u64 {
        self.sides[direction as usize].edges.load(Acquire)
    }

    #[inline]
    pub(super) fn deadline(&self, direction: Direction) -> Deadline {
        Deadline(self.sides[direction as usize].deadline.load(Relaxed))
    }

    /// Counts an edge that comes from no poller, and wakes whom it is for.
    pub(super) fn raise(&self, direction: Direction) {
        if self.note_edge(direction) {
            self.call_wakers();
        }
    }

    /// As [`raise`](Self::raise), but only returns whether users' wakers are due.
    pub(super) fn note_edge(&self, direction: Direction) -> bool {
        let ready = DIRECTIONS.map(|each| each == direction);
        self.note(Event { ready, exceptional: false }, &mut Claims::new())
    }

    #[cold]
    fn wake_all(&self, line: usize) {
        if let Ok(queue) = self.lock() {
            queue.wake_all(line);
        }
    }

    #[cold]
    fn wake_next(&self, line: usize) {
        let claim = self.lock().ok().and_then(|mut queue| claim_next(&mut queue, line));
        drop(claim);
    }

    pub(crate) fn set_deadline(&self, direction: Direction, deadline: Deadline) -> io::Result<()> {
        if self.is_canceled() {
            return Err(canceled());
        }
        let queue = self.lock()?;
        let before = Deadline(self.sides[direction as usize].deadline.swap(deadline.0, Relaxed));
        // A waiter finds a later deadline by itself, when the earlier one comes.
        if deadline < before {
            self.interrupt(queue, direction);
        }
        Ok(())
    }

    /// Has every operation in `direction` start over, whatever it waits for.
    fn interrupt(&self, mut queue: Queue<'_>, direction: Direction) {
        let side = direction as usize;
        let mut waiters = queue.claim_all(side);
        let paused = queue.claim_all(PAUSED[side]);
        let writers = (direction == Direction::Write).then(|| queue.claim_all(WRITERS));
        let any_is_due = queue.wakers.ring(direction, &mut waiters);
        drop(queue);
        drop((waiters, paused, writers));
        if any_is_due {
            self.call_wakers();
        }
    }

    /// Fails every operation, now and later.
    pub(crate) fn cancel(&self) {
        self.calls.fetch_or(CANCELED, Relaxed);
        for direction in DIRECTIONS {
            if let Ok(queue) = self.lock() {
                self.interrupt(queue, direction);
            }
        }
    }

    #[inline]
    pub(crate) fn is_canceled(&self) -> bool {
        self.calls.load(Relaxed) & CANCELED != 0
    }

    /// After [`cancel`](Self::cancel): waits until no call uses the descriptor.
    #[track_caller]
    pub(crate) fn wait_for_calls(&self) {
        static CLOSE: Reason = Reason::new("I/O close").uninterruptible();
        if let Some(queue) = self.lock().ok().filter(|_| self.calls.load(Acquire) != CANCELED) {
            // No call is admitted any more, so the one wake-up comes from the last.
            queue.wait(CLOSERS, false, &CLOSE, Deadline::NEVER).0.woken();
        }
    }

    /// Makes a `call` that never waits, unless the descriptor is canceled.
    #[inline]
    pub(crate) fn attempt<R>(&self, call: impl FnOnce() -> io::Result<R>) -> io::Result<R> {
        let admit = |calls| (calls & CANCELED == 0).then_some(calls + ONE_CALL);
        self.calls.fetch_update(Acquire, Relaxed, admit).map_err(|_| canceled())?;
        let _in_flight = InFlight(self);
        call()
    }

    /// Fails if operations in `direction` are canceled or past their deadline.
    #[inline]
    pub(super) fn check(&self, direction: Direction) -> io::Result<()> {
        if self.is_canceled() {
            Err(canceled())
        } else if self.deadline(direction).has_passed() {
            Err(ErrorKind::TimedOut.into())
        } else {
            Ok(())
        }
    }

    /// Notes that a read, made when the count stood at `edges`, has left the stream empty.
    #[inline]
    pub(crate) fn set_drained(&self, edges: u64) {
        self.drained_at.store(edges, Relaxed);
    }

    /// Whether the stream is known to be empty for as long as the count stands at `edges`.
    #[inline]
    pub(crate) fn is_drained(&self, edges: u64) -> bool {
        self.drained_at.load(Relaxed) == edges && self.had_exception.load(Relaxed) == 0
    }
}

impl Watcher for Readiness {
    fn note(&self, event: Event, claims: &mut Claims<bool>) -> bool {
        if event.exceptional {
            self.had_exception.store(1, Relaxed);
        }
        let mut queue = self.queue.lock();
        let mut any_is_due = false;
        for direction in DIRECTIONS {
            let line = direction as usize;
            if !event.ready[line] {
                continue;
            }
            let edges = &self.sides[line].edges;
            edges.store(edges.load(Relaxed) + 1, Release);
            while let Some(claim) = claim_next(&mut queue, line) {
                claims.push(claim);
                // One caller's `WouldBlock` says nothing of an exception that another waits for,
                // as with `MSG_ERRQUEUE`. So those wake everybody.
                if !event.exceptional {
                    break;
                }
            }
            any_is_due |= queue.wakers.ring(direction, claims);
        }
        any_is_due
    }

    fn call_wakers(&self) {
        wakers::call_due(self);
    }

    fn is_awaited(&self) -> bool {
        self.queue.lock().wakers.any_waits()
    }

    fn set_unpolled(&self) {
        self.queue.lock().unpolled = true;
        for direction in DIRECTIONS {
            self.interrupt(self.queue.lock(), direction);
        }
        // Also those that were due already, for a task that will never run.
        self.call_wakers();
    }
}

/// Claims the first in `line`, and tells it whether it must wake the next.
#[inline]
fn claim_next(queue: &mut Queue<'_>, line: usize) -> Option<Claim<bool>> {
    let mut claim = queue.claim(line)?;
    claim.with_value(|wakes_next| *wakes_next = queue.waiting(line) > 0);
    Some(claim)
}

/// A call that is using the descriptor.
struct InFlight<'a>(&'a Readiness);

impl Drop for InFlight<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.0.calls.fetch_sub(ONE_CALL, Release) == CANCELED | ONE_CALL {
            self.0.wake_all(CLOSERS);
        }
    }
}

/// A descriptor with its [`Readiness`].
pub(crate) trait Polled {
    fn readiness(&self) -> &Readiness;

    /// Has another runtime poll the descriptor. Called once for each `set_unpolled`.
    fn register_again(&self) -> io::Result<()>;

    /// For a caller who is about to wait, and has found the descriptor unpolled.
    #[cold]
    fn change_poller(&self, mut queue: Queue<'_>) -> io::Result<()> {
        // Cleared first, as the next runtime may end at once. Others may now join the line: the
        // registration brings an edge if the descriptor is ready, and its failure wakes them.
        queue.unpolled = false;
        drop(queue);
        self.register_again().inspect_err(|_| self.readiness().set_unpolled())
    }
}

/// One caller's operation, through all its calls and waits.
pub(crate) struct Request<'a, P: Polled> {
    pub(super) polled: &'a P,
    operation: &'static Operation,
    /// The end of the operation's timeout. Its first wait fixes it, if the caller has not.
    pub(crate) timeout: Option<Deadline>,
    /// When it gives up for lack of headway, if the caller's context has ended.
    grace: Deadline,
    /// An edge woke this caller, others were left in line, and no `WouldBlock` has come since.
    wakes_next: bool,
}

impl<'a, P: Polled> Request<'a, P> {
    #[inline]
    pub(crate) fn new(polled: &'a P, operation: &'static Operation) -> Self {
        Request { polled, operation, timeout: None, grace: Deadline::NEVER, wakes_next: false }
    }

    /// Repeats `call`, waiting in between, until it gives something other than `WouldBlock`.
    #[inline]
    #[track_caller]
    pub(crate) fn perform<R>(self, mut call: impl FnMut() -> io::Result<R>) -> io::Result<R> {
        self.drive(|_| false, || Retry::OnEvent, |_| call())
    }

    /// As [`perform`](Self::perform). If `would_block`, it waits before the first call too. That
    /// closure and `call` are given the count of edges from before the call.
    #[inline]
    #[track_caller]
    pub(crate) fn drive<R>(
        mut self,
        would_block: impl FnOnce(u64) -> bool,
        mut retry: impl FnMut() -> Retry,
        mut call: impl FnMut(u64) -> io::Result<R>,
    ) -> io::Result<R> {
        let (readiness, direction) = (self.polled.readiness(), self.operation.direction);
        let side = &readiness.sides[direction as usize];
        let streak = side.streak.load(Relaxed) + 1;
        side.streak.store(streak % LONGEST_STREAK, Relaxed);
        if streak == LONGEST_STREAK && !readiness.is_inherited() {
            // Before the call, whose result would be lost if the task were shut down here.
            gopark_runtime::yield_now();
        }

        let edges = readiness.edges(direction);
        if would_block(edges) {
            // The poller may lag behind the kernel, so only the call below may give up.
            let _ = self.wait_for_edge(edges);
        }
        loop {
            let edges = readiness.edges(direction);
            readiness.check(direction)?;
            match readiness.attempt(|| call(edges)) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => return result,
            }
            match retry() {
                Retry::OnEvent => self.wait_for_edge(edges)?,
                Retry::After(pause) => self.pause(pause)?,
            }
        }
    }

    /// Waits until it is worth trying again, or says why the caller may not wait.
    #[inline(never)]
    #[track_caller]
    fn wait_for_edge(&mut self, edges: u64) -> io::Result<()> {
        self.wakes_next = false;
        let readiness = self.polled.readiness();
        let line = self.operation.direction as usize;
        readiness.may_wait()?;
        let queue = readiness.lock()?;
        if readiness.sides[line].edges.load(Relaxed) != edges {
            return Ok(());
        }
        if queue.unpolled && !queue.nonblocking {
            return self.polled.change_poller(queue);
        }
        self.wakes_next = self.park(queue, line, Deadline::NEVER)?;
        Ok(())
    }

    #[cold]
    #[track_caller]
    fn pause(&mut self, pause: Duration) -> io::Result<()> {
        let (readiness, side) = (self.polled.readiness(), self.operation.direction as usize);
        // This `WouldBlock` was not about the descriptor, so the edge may be of use to the next.
        if std::mem::take(&mut self.wakes_next) {
            readiness.wake_next(side);
        }
        readiness.may_wait()?;
        self.park(readiness.lock()?, PAUSED[side], Deadline::after(pause)).map(drop)
    }

    /// Waits in `line`, within the operation's limits and at most `until`. Returns whether the waker
    /// handed something over. It unwinds only if nobody claimed it, so nothing is lost that way.
    #[inline]
    #[track_caller]
    pub(super) fn park(
        &mut self,
        queue: Queue<'_>,
        line: usize,
        until: Deadline,
    ) -> io::Result<bool> {
        let readiness = self.polled.readiness();
        let direction = self.operation.direction;
        let side = &readiness.sides[direction as usize];
        if readiness.is_canceled() {
            return Ok(false);
        }
        if queue.nonblocking {
            return Err(ErrorKind::WouldBlock.into());
        }
        let timeout = queue.end_of_timeout(direction, &mut self.timeout)?;
        self.grace = self.grace.min(end_of_grace());
        if self.grace.has_passed() {
            return Err(ErrorKind::TimedOut.into());
        }
        side.streak.store(0, Relaxed);
        let mut until = until.min(timeout).min(self.grace).min(readiness.deadline(direction));
        if self.grace != Deadline::NEVER && line == Direction::Write as usize {
            // An edge comes only once much room is free, so only another call shows a little headway.
            // If that were left to the end, room from long before would earn a second grace.
            until = until.min(Deadline::after(GRACE / 10));
        }
        let edges = side.edges.load(Relaxed);
        let (outcome, handed_over) =
            queue.wait(line, false, readiness.reason(self.operation), until);
        // The start of a grace ends a wait before its time.
        if !outcome.woken() && until == timeout && end_of_grace() == Deadline::NEVER {
            self.timeout = Some(Deadline::PASSED);
        }
        if line == WRITERS && side.edges.load(Relaxed) != edges {
            // The writer ahead of us is making headway.
            self.grace = Deadline::NEVER;
        }
        Ok(handed_over)
    }
}

impl<P: Polled> Drop for Request<'_, P> {
    #[inline]
    fn drop(&mut self) {
        if self.wakes_next {
            self.polled.readiness().wake_next(self.operation.direction as usize);
        }
    }
}

/// Fails in a simulation.
pub(crate) fn permitted() -> io::Result<()> {
    if in_simulation() {
        let why = "a simulation cannot use descriptors, which are not repeatable. It has TCP, UDP and \
                   `UnixStream::pair` of its own, but no other socket";
        return Err(io::Error::new(ErrorKind::Unsupported, why));
    }
    Ok(())
}

#[cold]
fn canceled() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "the socket or descriptor was closed by this program")
}
