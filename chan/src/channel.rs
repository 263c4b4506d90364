//! The channel itself: a buffer and two lines of waiters, under one lock.
//!
//! Whenever the lock is free, and counting only waiters who have not given up:
//!
//! - If a receiver waits, the buffer is empty. If a sender waits, it is full.
//! - Senders and receivers both wait only if they are arms of one select, on a rendezvous channel.
//! - Nobody waits on a closed channel.
//!
//! So whoever can serve a waiter does the waiter's half of the work too, and no newcomer overtakes.
//!
//! Every operation has a *slot*, an `Option<T>` that a sender brings full and a receiver empty. An
//! operation that ends with its slot unchanged has found the channel closed. A waiter that is woken
//! with its slot unchanged looks again: the channel was closed, or its schedule has changed.
//!
//! Values are moved under the lock, but never dropped there.

use crate::error::{RecvTimeoutError, SendTimeoutError};
use crate::schedule::Schedule;
use crate::timeout::Timeout;
use gopark_runtime::layer::{Claim, Deadline, QueueGuard, Reason, WaitQueue};
use std::collections::VecDeque;
use std::mem;

/// The two sides of a channel, which number its lines.
pub(crate) const SENDERS: usize = 0;
pub(crate) const RECEIVERS: usize = 1;

/// The most that a buffer takes for its first value, unless one value is larger.
const FIRST_BUFFER_BYTES: usize = 1024;
/// A buffer that a burst has grown beyond this is freed once it is drained.
const KEPT_BUFFER_BYTES: usize = 1 << 20;

static SEND: Reason = Reason::new("channel send");
pub(crate) static RECEIVE: Reason = Reason::new("channel receive");

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Bounded,
    Unbounded,
    /// Bounded, and its receivers may not close it: a timer's or a context's.
    Sealed,
}

#[doc(alias = "hchan")]
pub(crate) struct Channel<T> {
    pub(crate) queue: WaitQueue<State<T>, Option<T>, 2>,
    pub(crate) limit: usize,
    pub(crate) kind: Kind,
}

pub(crate) struct State<T> {
    buffer: VecDeque<T>,
    closed: bool,
    /// Only in a timer channel, and only while a value is still to come.
    schedule: Option<Schedule<T>>,
}

pub(crate) type Guard<'a, T> = QueueGuard<'a, State<T>, Option<T>, 2>;

/// An operation has ended. Drop this after unlocking: it wakes the peer that was served, if any.
#[must_use]
pub(crate) struct Done<T>(
    #[expect(dead_code, reason = "held to be dropped")] Option<Claim<Option<T>>>,
);

impl<T> State<T> {
    /// When a receiver must look again although nobody has woken it.
    #[inline]
    pub(crate) fn due(&self) -> Deadline {
        self.schedule.as_ref().map_or(Deadline::NEVER, Schedule::due)
    }
}

impl<T> Channel<T> {
    #[inline]
    pub(crate) fn new(kind: Kind, limit: usize) -> Self {
        Channel::with_schedule(kind, limit, None)
    }

    #[inline]
    pub(crate) fn with_schedule(kind: Kind, limit: usize, schedule: Option<Schedule<T>>) -> Self {
        let state = State { buffer: VecDeque::new(), closed: false, schedule };
        Channel { queue: WaitQueue::new(state), limit, kind }
    }

    /// Sends from `slot`, unless that would have to wait.
    #[inline(always)]
    pub(crate) fn give(&self, state: &mut Guard<'_, T>, slot: &mut Option<T>) -> Option<Done<T>> {
        if state.closed {
            return Some(Done(None));
        }
        if let Some(mut receiver) = state.claim(RECEIVERS) {
            receiver.with_value(|theirs| mem::swap(theirs, slot));
            return Some(Done(Some(receiver)));
        }
        if state.buffer.len() == self.limit {
            return None;
        }
        if state.buffer.len() == state.buffer.capacity() {
            self.grow(&mut state.buffer);
        }
        if let Some(value) = slot.take() {
            state.buffer.push_back(value);
        }
        Some(Done(None))
    }

    /// Receives into `slot`, unless that would have to wait.
    #[inline(always)]
    pub(crate) fn take(&self, state: &mut Guard<'_, T>, slot: &mut Option<T>) -> Option<Done<T>> {
        *slot = state.buffer.pop_front();
        if let Some(mut sender) = state.claim(SENDERS) {
            match (sender.with_value(Option::take), &*slot) {
                (Some(value), Some(_)) => state.buffer.push_back(value),
                (value, _) => *slot = value,
            }
            return Some(Done(Some(sender)));
        }
        if slot.is_some() {
            if state.buffer.capacity() * size_of::<T>() > KEPT_BUFFER_BYTES {
                free_if_drained(&mut state.buffer);
            }
        } else if state.schedule.is_some() {
            *slot = Schedule::take_due(&mut state.schedule);
        }
        (slot.is_some() || state.closed).then_some(Done(None))
    }

    #[cold]
    fn grow(&self, buffer: &mut VecDeque<T>) {
        let first = (FIRST_BUFFER_BYTES / size_of::<T>().max(1)).max(1);
        buffer.reserve_exact(buffer.len().max(first).min(self.limit - buffer.len()));
    }

    #[inline]
    #[track_caller]
    pub(crate) fn send(&self, value: T, timeout: Timeout) -> Result<(), SendTimeoutError<T>> {
        let mut slot = Some(value);
        let mut state = self.queue.lock();
        if let Some(done) = self.give(&mut state, &mut slot) {
            drop(state);
            drop(done);
            return slot.map_or(Ok(()), |value| Err(SendTimeoutError::Disconnected(value)));
        }
        Self::wait_to_send(state, slot, timeout)
    }

    #[inline(never)]
    #[track_caller]
    fn wait_to_send(
        state: Guard<'_, T>,
        slot: Option<T>,
        timeout: Timeout,
    ) -> Result<(), SendTimeoutError<T>> {
        let deadline = timeout.deadline();
        let (woken, slot) = if deadline == Deadline::PASSED {
            (false, slot)
        } else {
            let (outcome, slot) = state.wait(SENDERS, slot, &SEND, deadline);
            (outcome.woken(), slot)
        };
        match slot {
            None => Ok(()),
            Some(value) if woken => Err(SendTimeoutError::Disconnected(value)),
            Some(value) => Err(SendTimeoutError::Timeout(value)),
        }
    }

    #[inline]
    #[track_caller]
    pub(crate) fn recv(&self, timeout: Timeout) -> Result<T, RecvTimeoutError> {
        let mut slot = None;
        let mut state = self.queue.lock();
        if let Some(done) = self.take(&mut state, &mut slot) {
            drop(state);
            drop(done);
            return slot.ok_or(RecvTimeoutError::Disconnected);
        }
        self.wait_to_recv(state, timeout)
    }

    #[inline(never)]
    #[track_caller]
    fn wait_to_recv<'a>(
        &'a self,
        mut state: Guard<'a, T>,
        timeout: Timeout,
    ) -> Result<T, RecvTimeoutError> {
        let deadline = timeout.deadline();
        if deadline == Deadline::PASSED {
            return Err(RecvTimeoutError::Timeout);
        }
        loop {
            let due = state.due();
            let (outcome, mut slot) = state.wait(RECEIVERS, None, &RECEIVE, deadline.min(due));
            if !outcome.woken() && deadline < due {
                return Err(RecvTimeoutError::Timeout);
            }
            if let Some(value) = slot {
                return Ok(value);
            }
            state = self.queue.lock();
            if let Some(done) = self.take(&mut state, &mut slot) {
                drop(state);
                drop(done);
                return slot.ok_or(RecvTimeoutError::Disconnected);
            }
        }
    }

    /// Returns whether it was open.
    pub(crate) fn close(&self) -> bool {
        let mut state = self.queue.lock();
        let was_open = !mem::replace(&mut state.closed, true);
        let waiters = (state.claim_all(RECEIVERS), state.claim_all(SENDERS));
        drop(state);
        drop(waiters);
        was_open
    }

    /// Closes, and takes out the values that nobody is left to receive.
    pub(crate) fn close_and_drain(&self) -> VecDeque<T> {
        let mut state = self.queue.lock();
        state.closed = true;
        let values = mem::take(&mut state.buffer);
        state.wake_all(SENDERS);
        values
    }

    /// Returns whether a value was still to come.
    pub(crate) fn reschedule(&self, schedule: Option<Schedule<T>>) -> bool {
        let mut state = self.queue.lock();
        let was_pending = mem::replace(&mut state.schedule, schedule).is_some();
        // After a stop the waiters must look again too, or their parks would keep its time.
        state.wake_all(RECEIVERS);
        was_pending
    }

    #[inline]
    pub(crate) fn is_closed(&self) -> bool {
        self.queue.lock().closed
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        let state = self.queue.lock();
        state.buffer.len() + usize::from(state.due().has_passed())
    }

    #[inline]
    pub(crate) fn capacity(&self) -> Option<usize> {
        (self.kind != Kind::Unbounded).then_some(self.limit)
    }
}

#[cold]
fn free_if_drained<T>(buffer: &mut VecDeque<T>) {
    if buffer.is_empty() {
        *buffer = VecDeque::new();
    }
}
