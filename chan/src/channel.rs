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
//! Every operation has a [slot](crate::slot), which a sender brings full and a receiver empty. An
//! operation that ends with its slot unchanged has found the channel closed. The exception is a
//! receiver on a [timer channel](crate::schedule), which is woken to look again.
//!
//! Values are moved under the lock, but never dropped there.

use crate::buffer::Buffer;
use crate::schedule::{Role, Roles, Schedule};
use crate::slot::{self, SlotRef};
use crate::timeout::Timeout;
use gopark_runtime::layer::{
    Claim, Deadline, Outcome, QueueGuard, Reason, Site, Terms, WaitQueue, unwind,
};
use std::mem;

/// The two sides of a channel, which number its lines.
pub(crate) const SENDERS: usize = 0;
pub(crate) const RECEIVERS: usize = 1;

static SEND: Reason = Reason::new("channel send");
pub(crate) static RECEIVE: Reason = Reason::new("channel receive");

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Bounded,
    Unbounded,
    /// Bounded, and its receivers may not close it: a context's.
    Sealed,
    /// It has no sender, and never closes.
    Timer,
}

/// An operation's time ran out before it could end.
pub(crate) struct TimedOut;

#[doc(alias = "hchan")]
pub(crate) struct Channel<T> {
    pub(crate) queue: WaitQueue<State<T>, SlotRef<T>, 2>,
    pub(crate) limit: usize,
    pub(crate) kind: Kind,
}

pub(crate) struct State<T> {
    buffer: Buffer<T>,
    closed: bool,
    /// Only in a timer channel, and only while a value is still to come.
    schedule: Option<Schedule<T>>,
    /// Only in a timer channel.
    pub(crate) roles: Roles,
}

pub(crate) type Guard<'a, T> = QueueGuard<'a, State<T>, SlotRef<T>, 2>;

/// An operation has ended. Drop this after unlocking: it wakes the peer that was served, if any.
#[must_use]
pub(crate) struct Done<T>(
    #[expect(dead_code, reason = "held to be dropped")] Option<Claim<SlotRef<T>>>,
);

impl<T> State<T> {
    /// When a timer channel's next value comes.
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
        let state =
            State { buffer: Buffer::new(), closed: false, schedule, roles: Roles::default() };
        Channel { queue: WaitQueue::new(state), limit, kind }
    }

    /// Sends from `slot`, which is full, unless that would have to wait.
    #[inline(always)]
    pub(crate) fn give(&self, state: &mut Guard<'_, T>, slot: &mut Option<T>) -> Option<Done<T>> {
        if state.closed {
            return Some(Done(None));
        }
        if let Some(mut receiver) = state.claim(RECEIVERS) {
            slot::transfer(slot, slot::of(&mut receiver));
            return Some(Done(Some(receiver)));
        }
        if state.buffer.len() == self.limit {
            return None;
        }
        state.buffer.push(slot, self.limit);
        Some(Done(None))
    }

    /// Receives into `slot`, which is empty, unless that would have to wait.
    #[inline(always)]
    pub(crate) fn take(&self, state: &mut Guard<'_, T>, slot: &mut Option<T>) -> Option<Done<T>> {
        let was_buffered = state.buffer.pop(slot);
        if let Some(mut sender) = state.claim(SENDERS) {
            match was_buffered {
                true => state.buffer.push(slot::of(&mut sender), self.limit),
                false => slot::transfer(slot::of(&mut sender), slot),
            }
            return Some(Done(Some(sender)));
        }
        if was_buffered {
            state.buffer.free_if_large_and_empty();
        } else if state.schedule.is_some() {
            Schedule::take_due(&mut state.schedule, slot);
        }
        (slot.is_some() || state.closed).then_some(Done(None))
    }

    /// Sends from `slot`. If that is still full after `Ok`, the channel is closed.
    #[inline]
    #[track_caller]
    pub(crate) fn send(&self, slot: &mut Option<T>, timeout: Timeout) -> Result<(), TimedOut> {
        let mut state = self.queue.lock();
        if let Some(done) = self.give(&mut state, slot) {
            drop(state);
            drop(done);
            return Ok(());
        }
        Self::wait_to_send(state, slot, timeout)
    }

    #[inline(never)]
    #[track_caller]
    fn wait_to_send(
        state: Guard<'_, T>,
        slot: &mut Option<T>,
        timeout: Timeout,
    ) -> Result<(), TimedOut> {
        let deadline = timeout.deadline();
        let woken = deadline != Deadline::PASSED
            && state.wait(SENDERS, SlotRef::new(slot), &SEND, deadline).0.woken();
        if woken { Ok(()) } else { Err(TimedOut) }
    }

    /// Receives into `slot`. If that is still empty after `Ok`, the channel is closed.
    #[inline]
    pub(crate) fn recv(
        &self,
        slot: &mut Option<T>,
        timeout: Timeout,
        site: Site,
    ) -> Result<(), TimedOut> {
        let mut state = self.queue.lock();
        if let Some(done) = self.take(&mut state, slot) {
            drop(state);
            drop(done);
            return Ok(());
        }
        self.wait_to_recv(state, slot, timeout, site)
    }

    #[inline(never)]
    fn wait_to_recv(
        &self,
        state: Guard<'_, T>,
        slot: &mut Option<T>,
        timeout: Timeout,
        site: Site,
    ) -> Result<(), TimedOut> {
        let deadline = timeout.deadline();
        if deadline == Deadline::PASSED {
            return Err(TimedOut);
        }
        let terms = Terms { site, ..Terms::new(&RECEIVE, deadline) };
        if self.kind == Kind::Timer {
            return self.wait_for_timer(state, slot, terms);
        }
        // Only a sender or a close wakes it, and a close finds the buffer empty.
        let woken = state.wait_on(RECEIVERS, SlotRef::new(slot), terms).0.woken();
        if woken { Ok(()) } else { Err(TimedOut) }
    }

    #[inline(never)]
    fn wait_for_timer(
        &self,
        state: Guard<'_, T>,
        slot: &mut Option<T>,
        terms: Terms,
    ) -> Result<(), TimedOut> {
        let mut receive = TimerReceive { channel: self, role: Role::Newcomer };
        // Declared after `receive`, whose drop takes the lock.
        let mut state = state;
        loop {
            receive.role = state.roles.assign(receive.role);
            let leads = receive.role == Role::Leader;
            let due = if leads { state.due() } else { Deadline::NEVER };
            let this_wait = Terms { at_front: leads, until: terms.until.min(due), ..terms };
            let (outcome, _) = state.wait_on(RECEIVERS, SlotRef::new(slot), this_wait);
            if outcome == Outcome::Interrupted {
                // With `panic = "abort"` no destructor would run.
                drop(receive);
                unwind();
            }
            if outcome == Outcome::TimedOut && terms.until < due {
                return Err(TimedOut);
            }
            state = self.queue.lock();
            Schedule::take_due(&mut state.schedule, slot);
            if slot.is_some() {
                return Ok(());
            }
        }
    }

    /// Ends a receive's part in a timer channel, and sees to it that somebody leads.
    pub(crate) fn release_role(&self, role: Role) {
        if role != Role::Newcomer {
            let mut state = self.queue.lock();
            let needs_leader = state.roles.release(role) && state.schedule.is_some();
            let successor = needs_leader.then(|| state.claim(RECEIVERS));
            drop(state);
            drop(successor);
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
    pub(crate) fn close_and_drain(&self) -> Buffer<T> {
        let mut state = self.queue.lock();
        state.closed = true;
        let values = mem::replace(&mut state.buffer, Buffer::new());
        state.wake_all(SENDERS);
        values
    }

    /// Returns whether a value was still to come.
    pub(crate) fn reschedule(&self, schedule: Option<Schedule<T>>) -> bool {
        let mut state = self.queue.lock();
        let was_pending = mem::replace(&mut state.schedule, schedule).is_some();
        // This is the leader, unless that is awake. After a stop it must look again too, or its park
        // would keep the old time.
        let first = state.claim(RECEIVERS);
        drop(state);
        drop(first);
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

/// A receive that waits on a timer channel.
struct TimerReceive<'a, T> {
    channel: &'a Channel<T>,
    role: Role,
}

impl<T> Drop for TimerReceive<'_, T> {
    fn drop(&mut self) {
        self.channel.release_role(self.role);
    }
}
