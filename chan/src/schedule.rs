//! What makes a channel a timer.
//!
//! Nothing is ever sent on a timer channel. It only knows when its next value is due, and a receiver
//! makes that value on finding that the time has come. So a timer costs the scheduler nothing while
//! nobody waits for it, and stopping it leaves no stale value behind, because there is none.
//!
//! Of the receivers who must wait, only one, the *leader*, parks until the value is due. It stands at
//! the front of the line, where a reset finds it. The *followers* park until they are woken. A
//! receiver that stops waiting, for whatever reason, and leaves no leader behind, wakes the first
//! follower to take over. A tick therefore wakes two, however many wait.
//!
//! A select stays the leader when it wakes only to park again. If it stepped down each time, two
//! selects on the same two timers could wake each other for ever.

use gopark_runtime::layer::{Deadline, in_simulation};
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

/// What one receive is to its timer channel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// It has not waited.
    Newcomer,
    Follower,
    Leader,
}

/// The receives that have waited on a timer channel and not yet ended, whether parked or awake.
///
/// While a value is to come and there are some but no leader, one of them is awake.
#[derive(Default)]
pub(crate) struct Roles {
    count: u32,
    has_leader: bool,
}

impl Roles {
    /// The role in which a receive parks, given the one that it had.
    pub(crate) fn assign(&mut self, role: Role) -> Role {
        // A newcomer that took the lead from a follower who is waking up would take its tick too.
        let may_lead = role != Role::Newcomer || self.count == 0;
        self.count += u32::from(role == Role::Newcomer);
        if role == Role::Leader || (may_lead && !self.has_leader) {
            self.has_leader = true;
            Role::Leader
        } else {
            Role::Follower
        }
    }

    /// Ends a receive that has waited. Returns whether no leader is left.
    pub(crate) fn release(&mut self, role: Role) -> bool {
        self.count -= 1;
        self.has_leader &= role != Role::Leader;
        !self.has_leader
    }
}

pub(crate) struct Schedule<T> {
    due: Deadline,
    /// The time of the latest look. Only a simulation's clock can have been ahead of the next one's.
    seen: Deadline,
    /// In nanoseconds.
    period: Option<NonZeroU64>,
    /// The identity: it shows code that is generic in `T` that `T` is `Instant`.
    value: fn(Instant) -> T,
}

impl Schedule<Instant> {
    pub(crate) fn new(first: Deadline, period: Option<Duration>) -> Self {
        let period = period.map(|period| {
            let nanos = period.as_nanos().try_into().unwrap_or(u64::MAX);
            NonZeroU64::new(nanos).expect("the period of a timer channel must not be zero")
        });
        let due = if first == Deadline::PASSED { Deadline::now() } else { first };
        let seen = if in_simulation() { Deadline::now() } else { Deadline::PASSED };
        Schedule { due, seen, period, value: |instant| instant }
    }
}

impl<T> Schedule<T> {
    pub(crate) fn due(&self) -> Deadline {
        self.due
    }

    /// Puts the value that is due, if any, in `slot`, and moves the schedule on or ends it.
    #[inline(never)]
    pub(crate) fn take_due(schedule: &mut Option<Self>, slot: &mut Option<T>) {
        let now = Deadline::now();
        if let Some(this) = schedule {
            // A timer that is kept from a simulation has the same time left on the new clock.
            if now < this.seen && this.due != Deadline::NEVER {
                this.due = Deadline(now.0 + this.due.0.saturating_sub(this.seen.0));
            }
            this.seen = now;
        }
        if let Some(this) = schedule.as_mut().filter(|this| this.due <= now) {
            *slot = Some((this.value)(this.due.instant()));
            match this.period {
                Some(period) => this.due = this.due.next_beat(period, now),
                None => *schedule = None,
            }
        }
    }
}
