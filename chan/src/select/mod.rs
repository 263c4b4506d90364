//! Select: exactly one of several operations happens.
//!
//! 1. Try the arms one by one, in a random order, each under its own lock. Under load this is all.
//! 2. Lock every channel, once each and in the order of their addresses, and try the arms again.
//!    Only this look is atomic, so only it may decide on `default`, or pass over a biased arm.
//! 3. Still under those locks, join every line with one shared wait. Unlock, and park. Whoever
//!    settles that wait first has chosen the arm, and does its work.
//! 4. Leave the other lines. If the wait ended without a hand-off (a close, or a timer channel that
//!    is due, was reset or needs a leader), try the arm concerned, and failing that go back to 2.
//!
//! A select claims nobody while it stands in a line, so it cannot pair with itself.

#![allow(unsafe_code)]

mod arms;
mod dynamic;
mod macros;
mod operation;

pub use arms::{Place, RecvArm, SendArm};
pub use dynamic::Select;

use crate::timeout::Timeout;
use gopark_runtime::layer::{Deadline, Outcome, Reason, Site, Wait, poll_point, random, unwind};
use operation::Step;

static SELECT: Reason = Reason::new("select");

/// Which of several ready arms wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Any, with equal chances.
    Random,
    /// The first.
    Biased,
}

/// An arm without its type. It is made from a `&mut`, so no arm stands in a select twice.
#[doc(alias = "scase")]
pub struct Case<'a> {
    arm: &'a dyn Step,
    /// Of the channel; 0 if the arm is switched off.
    address: usize,
    /// This case's place in the order of trying.
    rank: usize,
    /// Once the cases are sorted by address: `cases[n].by_rank` is where the case of rank `n` is.
    by_rank: usize,
}

/// Completes one of `cases`, whose arm then knows that it won, or times out.
#[doc(alias = "selectgo")]
#[inline]
#[track_caller]
pub fn select(cases: &mut [Case<'_>], order: Order, timeout: Timeout) {
    select_at(cases, order, timeout, std::panic::Location::caller());
}

/// As [`select`], for a caller inside a closure, which hides the user's `site`.
#[inline]
pub fn select_at(cases: &mut [Case<'_>], order: Order, timeout: Timeout, site: Site) {
    timeout.begin_call("select", site);
    let cases = switched_on(cases);
    let count = cases.len();
    let tries = if order == Order::Random { count } else { count.min(1) };
    for next in 0..tries {
        // A shuffle that goes only as far as it is needed.
        let is_open = order == Order::Random && count - next > 1;
        let chosen = next + if is_open { random(count - next) } else { 0 };
        if cases[chosen].arm.attempt() {
            return;
        }
        cases.swap(next, chosen);
    }
    let deadline = timeout.deadline();
    // One look at one channel is atomic already.
    poll_point((count > 1 || deadline != Deadline::PASSED) && select_slowly(cases, deadline, site));
}

/// The cases that have a channel, in their order.
#[inline]
fn switched_on<'s, 'a>(cases: &'s mut [Case<'a>]) -> &'s mut [Case<'a>] {
    let mut count = 0;
    for next in 0..cases.len() {
        if cases[next].address != 0 {
            if count != next {
                cases.swap(count, next);
            }
            count += 1;
        }
    }
    &mut cases[..count]
}

/// Returns whether an arm won.
#[inline(never)]
fn select_slowly(cases: &mut [Case<'_>], deadline: Deadline, site: Site) -> bool {
    sort_by_address(cases);
    let cases = &*cases;
    let channels = || cases.chunk_by(|a, b| a.address == b.address).map(|same| same[0].arm);
    let mut timers = TimerRoles(&[]);
    loop {
        channels().for_each(Step::lock);
        // SAFETY: each channel was locked once, above, and every path calls this once.
        let unlock = || channels().for_each(|arm| unsafe { arm.unlock() });

        for index in cases.iter().map(|case| case.by_rank) {
            // SAFETY: its channel is locked, and it is in no line.
            if unsafe { cases[index].arm.attempt_locked(&unlock) } {
                return true;
            }
        }
        if deadline == Deadline::PASSED {
            unlock();
            return false;
        }

        // SAFETY: nothing between here and `park` waits or unwinds.
        let wait = unsafe { Wait::arm(&SELECT, site) };
        // The timer channel that is due first. It wins even if we wake so late that others are due.
        let (mut due, mut timer) = (Deadline::NEVER, 0);
        // By rank, so that of two arms on one channel the one that was tried first is served.
        for index in cases.iter().map(|case| case.by_rank) {
            // SAFETY: its channel is locked. It is borrowed, and `wait` stays, until it has left.
            if let Some(at) = unsafe { cases[index].arm.join(&wait, index) } {
                timers.0 = cases;
                if at < due {
                    (due, timer) = (at, index);
                }
            }
        }
        unlock();
        // SAFETY: the one call.
        let outcome = unsafe { wait.park(deadline.min(due)) };
        for (index, case) in cases.iter().enumerate() {
            if outcome != Outcome::Woken(index) {
                case.arm.leave();
            }
        }

        let won = match outcome {
            Outcome::Woken(index) => cases[index].arm.was_served() || cases[index].arm.attempt(),
            Outcome::TimedOut if deadline < due => return false,
            Outcome::TimedOut => cases[timer].arm.attempt(),
            Outcome::Interrupted => {
                // With `panic = "abort"` no destructor would run.
                drop(timers);
                unwind()
            }
        };
        if won {
            return true;
        }
    }
}

/// The cases of a select that has waited on a timer channel, whose roles end with it.
struct TimerRoles<'s, 'a>(&'s [Case<'a>]);

impl Drop for TimerRoles<'_, '_> {
    #[inline]
    fn drop(&mut self) {
        // Not by address, which a simulation cannot repeat.
        self.0.iter().for_each(|case| self.0[case.by_rank].arm.release_role());
    }
}

/// Puts the cases in the order of locking, and notes in them the order that they had.
#[inline(never)] // Its frame need not stay on a parked stack.
fn sort_by_address(cases: &mut [Case<'_>]) {
    for (rank, case) in cases.iter_mut().enumerate() {
        case.rank = rank;
    }
    cases.sort_unstable_by_key(|case| case.address);
    for index in 0..cases.len() {
        cases[cases[index].rank].by_rank = index;
    }
}

/// Ends the chain of bodies in a select that has no `default`.
#[cold]
pub fn no_arm_won() -> ! {
    unreachable!("a select without a default ended with no arm chosen")
}

gopark_runtime::opaque_debug!(Case<'a>);
