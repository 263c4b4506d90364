//! Waiting for an edge with a [`Waker`], for futures.
//!
//! It is the protocol of [`readiness`](super::readiness), except that a future does not join the line:
//! under the same lock, and if the count of edges is unchanged, it *arms* its slot. A future may be
//! dropped without a word, so it cannot be trusted to wake the next. Therefore an edge wakes every
//! armed slot, beside the first in line.
//!
//! The waker of `block_on` is our own, and its task is claimed as one in line is. Any other is a user's
//! code, which must not run under a lock or in the scheduler. So its slot only becomes *due*, and
//! [`call_due`] calls the waker later.

use super::readiness::{Direction, LONGEST_STREAK, Operation, Polled, Readiness};
use gopark_runtime::layer::{
    BlockOn, Claims, Deadline, GRACE, Scheduled, end_of_grace, report_panic,
};
use gopark_runtime::shield;
use slab::Slab;
use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

/// A slot for each [`Half`] that has had to wait. They are under the lock of the descriptor's queue.
#[derive(Default)]
pub(crate) struct Wakers(Slab<Slot>);

struct Slot {
    direction: Direction,
    stage: Stage,
    /// That of `block_on` stays from one wait to the next, which saves cloning it.
    waker: Option<Waker>,
    /// When the half's [`Alarm`] will ring.
    alarm: Deadline,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Idle,
    Armed,
    Due,
}

impl Wakers {
    /// Ends the waits in `direction`. Returns whether the caller must see to [`call_due`].
    #[inline]
    pub(super) fn ring(&mut self, direction: Direction, claims: &mut Claims<bool>) -> bool {
        let mut any_is_due = false;
        for (_, slot) in &mut self.0 {
            if slot.direction != direction || slot.stage != Stage::Armed {
                continue;
            }
            if let Some(block_on) = slot.waker.as_ref().and_then(BlockOn::of) {
                slot.stage = Stage::Idle;
                if let Some(claim) = block_on.claim() {
                    claims.push(claim);
                }
            } else {
                slot.stage = Stage::Due;
                any_is_due = true;
            }
        }
        any_is_due
    }

    pub(super) fn any_waits(&self) -> bool {
        self.0.iter().any(|(_, slot)| slot.stage != Stage::Idle)
    }

    fn take_due(&mut self) -> Option<Waker> {
        let (_, slot) = self.0.iter_mut().find(|(_, slot)| slot.stage == Stage::Due)?;
        slot.stage = Stage::Idle;
        slot.waker.take()
    }
}

/// Calls the wakers that are due. The panic of one reaches neither the others nor the caller.
pub(super) fn call_due(readiness: &Readiness) {
    let next = || readiness.lock().ok()?.wakers.take_due();
    while let Some(waker) = next() {
        // Without the shield, this could catch an abort of the caller's.
        if let Err(payload) = catch_unwind(AssertUnwindSafe(|| shield(|| waker.wake()))) {
            report_panic(&payload);
        }
    }
}

/// The reading or the writing of one `Async`.
pub(crate) struct Half {
    readiness: Arc<Readiness>,
    operation: &'static Operation,
    /// The key of its slot.
    key: Option<usize>,
    /// Polls since the last that gave `Pending`.
    streak: u32,
    /// The end of the current operation's timeout, which its first wait fixes.
    timeout: Option<Deadline>,
    /// The length that the timeout had at the last wait.
    timeout_setting: Option<Duration>,
    /// When the current operation gives up for lack of headway, if the caller's context has ended.
    grace: Deadline,
    timer: Option<Scheduled>,
}

impl Half {
    pub(super) fn new(readiness: Arc<Readiness>, operation: &'static Operation) -> Half {
        Half {
            readiness,
            operation,
            key: None,
            streak: 0,
            timeout: None,
            timeout_setting: None,
            grace: Deadline::NEVER,
            timer: None,
        }
    }

    /// Makes `call`, which never waits. If it would block, `waker` is woken when it is worth trying
    /// again. `call` gives the bytes that it moved, and fewer than `room` mean that it has emptied the
    /// stream, as in [`Source::read_stream`](super::Source::read_stream). Where they do not, pass 0.
    #[inline]
    pub(crate) fn poll(
        &mut self,
        polled: &impl Polled,
        waker: &Waker,
        room: usize,
        call: impl FnMut() -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        self.streak += 1;
        if self.streak == LONGEST_STREAK {
            // Unlike a yield, this also gives the other futures of the same task a turn.
            self.streak = 0;
            waker.wake_by_ref();
            return Poll::Pending;
        }
        let result = self.call_or_arm(polled, waker, room, call);
        if let Ok(Poll::Pending) = result {
            self.streak = 0;
        } else {
            self.timeout = None;
            self.grace = Deadline::NEVER;
        }
        result?.map(Ok)
    }

    #[inline]
    fn call_or_arm(
        &mut self,
        polled: &impl Polled,
        waker: &Waker,
        room: usize,
        mut call: impl FnMut() -> io::Result<usize>,
    ) -> io::Result<Poll<usize>> {
        let readiness = polled.readiness();
        let direction = self.operation.direction;
        let edges = readiness.edges(direction);
        let would_block = room > 0 && readiness.is_drained(edges);
        // The poller may lag behind the kernel, so only the call below may give up.
        if would_block && self.arm(polled, waker, edges).unwrap_or(false) {
            return Ok(Poll::Pending);
        }
        loop {
            let edges = readiness.edges(direction);
            readiness.check(direction)?;
            let result = match direction {
                Direction::Read => readiness.attempt(&mut call),
                Direction::Write => {
                    readiness.try_lock_writes().and_then(|_lock| readiness.attempt(&mut call))
                }
            };
            match result {
                Ok(count) => {
                    if 0 < count && count < room {
                        readiness.set_drained(edges);
                    }
                    return Ok(Poll::Ready(count));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(error),
            }
            if self.arm(polled, waker, edges)? {
                return Ok(Poll::Pending);
            }
        }
    }

    /// Leaves `waker` in the slot. Returns false if it is worth trying again at once.
    fn arm(&mut self, polled: &impl Polled, waker: &Waker, edges: u64) -> io::Result<bool> {
        let readiness = polled.readiness();
        let direction = self.operation.direction;
        readiness.may_wait()?;
        // Cloning and dropping a user's waker run a user's code, so both happen outside the lock.
        let block_on = BlockOn::of(waker);
        let mut spare = if block_on.is_some() { None } else { Some(waker.clone()) };

        let mut queue = readiness.lock()?;
        if readiness.edges(direction) != edges || readiness.check(direction).is_err() {
            return Ok(false);
        }
        if queue.unpolled {
            return polled.change_poller(queue).map(|()| false);
        }
        // A timeout that was changed since an earlier wait, perhaps of a future that is gone, starts now.
        if self.timeout_setting != queue.timeouts[direction as usize] {
            self.timeout_setting = queue.timeouts[direction as usize];
            self.timeout = None;
        }
        let timeout = queue.end_of_timeout(direction, &mut self.timeout)?;
        self.grace = match end_of_grace() {
            // The stream may have passed to a task that is in no hurry.
            Deadline::NEVER => Deadline::NEVER,
            end => end.min(self.grace),
        };
        if self.grace.has_passed() {
            return Err(ErrorKind::TimedOut.into());
        }
        let mut until = timeout.min(self.grace).min(readiness.deadline(direction));
        if self.grace != Deadline::NEVER && direction == Direction::Write {
            // As in `Request::park`: only another call shows a little headway.
            until = until.min(Deadline::after(GRACE / 10));
        }

        let slots = &mut queue.wakers.0;
        let key = *self.key.get_or_insert_with(|| {
            slots.insert(Slot {
                direction,
                stage: Stage::Idle,
                waker: None,
                alarm: Deadline::NEVER,
            })
        });
        let slot = &mut slots[key];
        if !slot.waker.as_ref().is_some_and(|kept| kept.will_wake(waker)) {
            spare = slot.waker.replace(spare.unwrap_or_else(|| waker.clone()));
        }
        slot.stage = Stage::Armed;
        // An alarm that is too early stays, so a busy stream sets a timer only once in each timeout.
        let needs_alarm = until < slot.alarm;
        slot.alarm = slot.alarm.min(until);
        drop(queue);
        drop(spare);

        if needs_alarm {
            self.cancel_timer();
            let alarm = Alarm { readiness: Arc::clone(&self.readiness), key, when: until };
            self.timer = Some(Scheduled::new(until, move || drop(alarm)));
        }
        if let Some(block_on) = block_on {
            block_on.waits_for(readiness.reason(self.operation));
        }
        Ok(true)
    }

    /// Begins the grace anew, because the stream has made headway in the other direction.
    #[inline]
    pub(crate) fn renew_grace(&mut self) {
        self.grace = Deadline::NEVER;
    }

    fn cancel_timer(&mut self) {
        if let Some(timer) = self.timer.take() {
            timer.cancel();
        }
    }
}

impl Drop for Half {
    fn drop(&mut self) {
        let Some(key) = self.key else { return };
        // In a forked child, the slot and the timer are the parent's.
        let Ok(mut queue) = self.readiness.lock() else { return };
        let slot = queue.wakers.0.remove(key);
        drop(queue);
        drop(slot);
        self.cancel_timer();
    }
}

/// Wakes a half at its deadline or the end of its timeout. It rings when it is dropped, so that if its
/// runtime shuts down first, the half is polled and sets another.
struct Alarm {
    readiness: Arc<Readiness>,
    key: usize,
    when: Deadline,
}

impl Drop for Alarm {
    fn drop(&mut self) {
        let Ok(mut queue) = self.readiness.lock() else { return };
        let Some(slot) = queue.wakers.0.get_mut(self.key) else { return };
        if slot.alarm != self.when {
            return;
        }
        slot.alarm = Deadline::NEVER;
        if slot.stage == Stage::Armed {
            slot.stage = Stage::Due;
        }
        drop(queue);
        call_due(&self.readiness);
    }
}
