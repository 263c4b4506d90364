//! The reader-writer lock's state machine.
//!
//! Readers and writers take turns. A waiting writer holds back the readers that come after it, and
//! a writer's unlock lets in every waiting reader before the next writer. A waiter never competes
//! for the lock: it holds it when it wakes.
//!
//! The word has `WRITER`, `QUEUED` and a count of the readers that hold the lock.
//!
//! - `QUEUED` changes only under the queue's lock, and is set whenever somebody stands in line.
//! - While it is set, only [`RawRwLock::admit`] gives the lock to anybody.
//! - While it is set, somebody is bound to call `admit`: the writer, the last reader to leave, or a
//!   waiter that gave up. A call too many does no harm.
//!
//! Handing the lock to readers that are not running invites a *convoy*: the next writer waits for each
//! of them to get a turn, each then finds that writer waiting and parks again, and so every write costs
//! a switch for every task, for good. So a writer that finds such readers yields before it joins the
//! line. They run, nobody holds them back, and the line is gone.

use super::spin_until;
use gopark_runtime::layer::shim::AtomicU64;
use gopark_runtime::layer::{
    Claims, Deadline, Holders, Outcome, QueueGuard, Reason, Terms, WaitQueue, yield_uninterruptibly,
};
use std::cell::Cell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const WRITER: u64 = 1;
const QUEUED: u64 = 2;
/// One in the count of readers, which has too many bits for even leaked guards to overflow.
const READER: u64 = 4;

/// One yield lets the readers on the writer's own processor run, and a few more those on others.
const MOST_YIELDS: usize = 4;

/// One of the two ways to hold the lock.
pub(crate) struct Access {
    line: usize,
    /// What a holder adds to the word.
    share: u64,
    /// The bits that keep a newcomer out.
    barred_by: u64,
    reason: Reason,
    uninterruptible_reason: Reason,
}

impl Access {
    const fn new(line: usize, share: u64, barred_by: u64, name: &'static str) -> Access {
        let (reason, uninterruptible_reason) =
            (Reason::new(name).lock(), Reason::new(name).lock().uninterruptible());
        Access { line, share, barred_by, reason, uninterruptible_reason }
    }
}

/// Numbers the waiters of both lines in their order of arrival.
type Ticket = u64;

/// Readers write only its first cache line. The alignment keeps the guarded value and any neighbour off that
/// line, so that those stay in every reader's cache.
#[repr(C, align(64))]
pub(crate) struct RawRwLock {
    state: AtomicU64,
    /// As many as fit one cache line with the word.
    holders: Holders<3>,
    /// How many were handed the lock and have not run since. It is only a hint.
    unwoken: AtomicU32,
    /// Its state is the next ticket.
    queue: WaitQueue<Ticket, Ticket, 2>,
}

impl RawRwLock {
    pub(crate) const READ: &Access = &Access::new(0, READER, WRITER | QUEUED, "read lock");
    pub(crate) const WRITE: &Access = &Access::new(1, WRITER, u64::MAX, "write lock");

    gopark_runtime::const_fn! {
        pub(crate) fn new() -> RawRwLock {
            RawRwLock { state: AtomicU64::new(0), holders: Holders::none(), unwoken: AtomicU32::new(0), queue: WaitQueue::new(0) }
        }
    }

    #[inline]
    pub(crate) fn is_held(&self) -> bool {
        self.state.load(Relaxed) & !QUEUED != 0
    }

    #[inline]
    pub(crate) fn is_held_by_writer(&self) -> bool {
        self.state.load(Relaxed) & WRITER != 0
    }

    #[inline]
    #[track_caller]
    pub(crate) fn try_acquire(&self, access: &Access) -> bool {
        self.note(access, self.take(access))
    }

    /// Passes on whether the caller has `taken` the lock.
    #[inline]
    #[track_caller]
    fn note(&self, access: &Access, taken: bool) -> bool {
        match (taken, access.share) {
            (false, _) => {}
            (true, WRITER) => self.holders.set_owner(),
            (true, _) => self.holders.add_reader(),
        }
        taken
    }

    #[inline]
    fn take(&self, access: &Access) -> bool {
        if access.share == WRITER {
            return self.state.compare_exchange(0, WRITER, Acquire, Relaxed).is_ok();
        }
        // A guess, where a load would fetch the cache line once to read it and again to write it.
        let mut state = 0;
        while state & access.barred_by == 0 {
            match self.state.compare_exchange_weak(state, state + READER, Acquire, Relaxed) {
                Ok(_) => return true,
                Err(actual) => state = actual,
            }
        }
        false
    }

    /// Takes the lock, unless the deadline comes first. Unwinds, without it, if it is interrupted.
    #[inline]
    #[track_caller]
    pub(crate) fn acquire(
        &self,
        access: &'static Access,
        until: impl FnOnce() -> Deadline,
    ) -> bool {
        self.note(access, self.take(access) || self.contend(access, &access.reason, until()))
    }

    /// Takes the lock, and does not unwind.
    #[inline]
    #[track_caller]
    pub(crate) fn acquire_uninterruptibly(&self, access: &'static Access) {
        let reason = &access.uninterruptible_reason;
        self.note(access, self.take(access) || self.contend(access, reason, Deadline::NEVER));
    }

    /// The caller is a reader.
    #[inline]
    pub(crate) fn release_read(&self) {
        self.holders.remove_reader();
        if self.state.fetch_sub(READER, Release) == READER | QUEUED {
            self.admit_next();
        }
    }

    /// The caller is the writer.
    #[inline]
    pub(crate) fn release_write(&self) {
        self.holders.clear();
        self.stop_writing(0);
    }

    /// The caller is the writer, and becomes a reader.
    #[inline]
    pub(crate) fn downgrade_to_read(&self) {
        self.holders.downgrade();
        self.stop_writing(READER);
    }

    #[inline]
    fn stop_writing(&self, kept: u64) {
        if self.state.compare_exchange(WRITER, kept, Release, Relaxed).is_err() {
            self.stop_writing_slowly(kept);
        }
    }

    #[cold]
    fn stop_writing_slowly(&self, kept: u64) {
        let queue = self.queue.lock();
        self.state.fetch_xor(WRITER | kept, Release);
        self.admit(queue, Ticket::MAX);
    }

    #[cold]
    #[track_caller]
    fn contend(&self, access: &Access, reason: &'static Reason, until: Deadline) -> bool {
        if until == Deadline::PASSED {
            return false;
        }
        for _ in 0..MOST_YIELDS {
            if access.share != WRITER || self.unwoken.load(Relaxed) == 0 || cfg!(gopark_loom) {
                break;
            }
            yield_uninterruptibly();
            if self.take(access) {
                return true;
            }
        }
        if self.state.load(Relaxed) & QUEUED == 0 && spin_until(|| self.take(access)) {
            return true;
        }

        let mut queue = self.queue.lock();
        let take_or_queue = |state| match state & access.barred_by {
            0 => Some(state + access.share),
            _ => Some(state | QUEUED),
        };
        let (Ok(old) | Err(old)) = self.state.fetch_update(Acquire, Relaxed, take_or_queue);
        if old & access.barred_by == 0 {
            return true;
        }

        *queue += 1;
        let ticket = *queue;
        let (outcome, _) = self.holders.wait(
            access.share == READER,
            queue,
            access.line,
            ticket,
            Terms::new(reason, until),
        );
        match outcome {
            Outcome::Woken(_) => _ = self.unwoken.fetch_sub(1, Relaxed),
            _ => self.admit_next(),
        }
        outcome.woken()
    }

    /// Lets in whoever is next, when it is not for a writer's unlock.
    #[cold]
    fn admit_next(&self) {
        let mut queue = self.queue.lock();
        let first_writer = Cell::new(Ticket::MAX);
        // Only a look: a waiter that is not wanted is not claimed.
        queue.claim_if(Self::WRITE.line, |&ticket| {
            first_writer.set(ticket);
            false
        });
        let anybody = queue.waiting(Self::WRITE.line) > 0;
        self.admit(queue, if anybody { first_writer.get() } else { Ticket::MAX });
    }

    /// Lets in the readers that came `before` that ticket or else, if the lock is free, a writer.
    fn admit(&self, mut queue: QueueGuard<'_, Ticket, Ticket, 2>, before: Ticket) {
        // Acquires what the readers that have left did, on behalf of the writer that we may wake.
        let state = self.state.load(Acquire);
        if state & (WRITER | QUEUED) != QUEUED {
            return;
        }
        let mut admitted = Claims::new();
        let mut shares = 0;
        while let Some(reader) = queue.claim_if(Self::READ.line, |&ticket| ticket < before) {
            admitted.push(reader);
            shares += READER;
        }
        let is_free = shares == 0 && state == QUEUED;
        if let Some(writer) = is_free.then(|| queue.claim(Self::WRITE.line)).flatten() {
            admitted.push(writer);
            shares = WRITER;
        }
        self.unwoken.fetch_add(shares.div_ceil(READER) as u32, Relaxed);
        let empty = queue.waiting(Self::READ.line) + queue.waiting(Self::WRITE.line) == 0;
        self.state.fetch_add(shares.wrapping_sub(if empty { QUEUED } else { 0 }), Relaxed);
        drop(queue);
    }
}
