//! How the clock moves while tasks never rest.
//!
//! Mostly it stands still while a task can run, so that times are exact. But then a task that polls
//! until a deadline would poll for ever, and nothing tells such a loop from long work except that it
//! goes on. So after a long stretch without rest, work begins to take time, and ever more of it.

use super::Plan;

/// The work of one step.
pub(super) const STEP: u64 = 1;
/// The work of a look at the clock, or of a poll that finds nothing. These are the marks of a task
/// that waits for time to pass.
pub(super) const POLL: u64 = 32;

/// The step limit is cut into this many stretches. The first takes no time, and each later one twice as
/// much as the one before. By default a second has then passed after 700,000 steps or 22,000 polls, an
/// hour after three million steps, and a month before the limit.
const STRETCHES: u64 = 25;
/// The nanoseconds of a step in the second stretch: about what a real one takes.
const FIRST_COST: u64 = 1000;
/// A step costs a second at most, which keeps the clock far from overflowing.
const MOST_DOUBLINGS: u64 = 20;

#[derive(Default)]
pub(super) struct Pace {
    /// The work in one stretch. `None` while time is stopped.
    stretch: Option<u64>,
    /// Since all tasks last waited.
    work: u64,
}

impl Pace {
    pub(super) fn new(plan: Plan) -> Pace {
        Pace { stretch: Some(plan.step_limit.div_ceil(STRETCHES).max(1)), work: 0 }
    }

    /// Counts `work`, and gives the nanoseconds that it takes.
    pub(super) fn spend(&mut self, work: u64) -> u64 {
        let Some(stretch) = self.stretch else { return 0 };
        self.work += work;
        match self.work / stretch {
            0 => 0,
            stretches => work * (FIRST_COST << MOST_DOUBLINGS.min(stretches - 1)),
        }
    }

    /// All tasks wait, so none was polling.
    pub(super) fn rest(&mut self) {
        self.work = 0;
    }

    pub(super) fn stop(&mut self) {
        self.stretch = None;
    }
}
