//! How a seed chooses the next task, and when a timer fires or bytes arrive.
//!
//! A uniform choice at every step nearly never lets one task get far ahead of another: fifty steps in
//! a row have a chance of one in 2^50. So half of the strict seeds use *probabilistic concurrency
//! testing* (PCT; Burckhardt, Kothari, Musuvathi and Nagarakatte, ASPLOS 2010). Each task gets a random
//! priority, the highest that can run does, and at a few random steps, the *change points*, the running
//! task drops below all others.

use super::Plan;
use crate::task::record::Runnable;
use fastrand::Rng;
use gopark_lanes::util::clock::SECOND;
use std::ops::RangeInclusive;

/// Studies of real bugs find that nearly all need two switches at the right places, or fewer. One
/// more leaves a margin.
const CHANGE_POINTS: RangeInclusive<usize> = 0..=3;
/// PCT spreads them over the length of the run, which one seed cannot know. So it guesses, as a power
/// of two, from the steps of the least test to those of one with some hundred calls.
const LENGTH_BITS: RangeInclusive<u32> = 3..=10;
/// After this many times that length the choice is uniform again. Else a task that polls for one of
/// lower priority would do so for ever. It is long enough that a guess which is too short still gets a lead.
const HORIZON: u64 = 8;
/// A seed that fires timers early does so at one step in 2 to the power of one of these: from
/// nearly all timeouts passing, to one in a short run.
const STALL_BITS: RangeInclusive<u32> = 1..=6;
/// How far such a seed may move the clock in all. It is beyond the timeouts that programs mean to
/// meet, and short of one that a test sets only against a hang, such as an hour.
const MOST_STALLED: u64 = 600 * SECOND;
/// While tasks can run, bytes arrive at one step in 2 to the power of one of these: from at once, so
/// that a reader finds several writes together, to so late that it mostly finds a part of one.
const DELIVERY_BITS: RangeInclusive<u32> = 0..=6;

pub(super) struct Strategy {
    random: Rng,
    priorities: Option<Priorities>,
    /// If timers fire while tasks can run: one in how many steps, and how much time is left for that.
    stalls: Option<(u32, u64)>,
    /// One in how many steps delivers bytes. It is drawn when the run first has a network.
    deliveries: Option<u32>,
}

struct Priorities {
    /// By the id of a task. Those that have met a change point are negative.
    of_task: Vec<i64>,
    change_points: Vec<u64>,
    horizon: u64,
}

impl Strategy {
    pub(super) fn new(seed: u64, Plan { strict, step_limit }: Plan) -> Strategy {
        let mut random = Rng::with_seed(seed);
        let priorities = (strict && seed & 1 != 0).then(|| {
            let length = 1 << random.u32(LENGTH_BITS);
            let change_points = (0..random.usize(CHANGE_POINTS)).map(|_| random.u64(1..=length));
            Priorities {
                change_points: change_points.collect(),
                of_task: Vec::new(),
                horizon: (HORIZON * length).min(step_limit / 2),
            }
        });
        let stalls = (strict && seed & 2 != 0).then(|| (1 << random.u32(STALL_BITS), MOST_STALLED));
        Strategy { random, priorities, stalls, deliveries: None }
    }

    /// The place in `ready`, which is not empty, of the task that takes this `step`.
    pub(super) fn choose(&mut self, ready: &[Runnable], step: u64) -> usize {
        let Some(Priorities { of_task, change_points, .. }) =
            self.priorities.as_mut().filter(|pct| step <= pct.horizon)
        else {
            return self.random.usize(..ready.len());
        };
        let id = |place: usize| ready[place].id() as usize;
        let newest = (0..ready.len()).map(id).max().unwrap_or(0);
        of_task.resize_with(of_task.len().max(newest + 1), || self.random.i64(0..));
        let highest = (0..ready.len()).max_by_key(|&place| of_task[id(place)]).unwrap_or(0);
        if change_points.contains(&step) {
            of_task[id(highest)] = -(step as i64);
        }
        highest
    }

    /// Whether bytes in flight arrive now, though tasks could run.
    pub(super) fn delivers(&mut self) -> bool {
        let odds = *self.deliveries.get_or_insert_with(|| 1 << self.random.u32(DELIVERY_BITS));
        self.random.u32(..odds) == 0
    }

    /// Whether the machine stalls for these `nanos`, until the next timer, though tasks could run.
    pub(super) fn stalls_for(&mut self, nanos: u64) -> bool {
        let Some((odds, left)) = &mut self.stalls else { return false };
        let stalls = nanos <= *left && self.random.u32(..*odds) == 0;
        *left -= if stalls { nanos } else { 0 };
        stalls
    }
}
