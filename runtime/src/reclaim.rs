//! Taking back what tasks have stopped using: pages of stacks, records, lanes and guards.
//!
//! The monitor does it, a little at a time. Once in each [`PERIOD`] it frees what has
//! [expired](gopark_lanes::util::free_list), and *sweeps* the stacks that stay, for pages that are not in use.
//! Guards are the exception: a worker takes them from others when it needs one.

use crate::sched::Shared;
use crate::task::arena::Chunk;
use crate::task::record::LaneRef;
use gopark_lanes::stack::{Stack, StackPool};
use gopark_lanes::util::clock::{self, MICROSECOND, MILLISECOND, SECOND};
use gopark_lanes::util::threads::Thread;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// Short enough that a burst is forgotten within seconds.
const PERIOD: u64 = SECOND;
/// How long one step of a sweep goes on while the workers are busy: a twentieth of the monitor's tick.
const BUSY_STEP: u64 = 100 * MICROSECOND;
/// The same while they sleep. A worker that wakes meanwhile goes unwatched for this long.
const IDLE_STEP: u64 = 10 * MILLISECOND;
/// Every this many sweeps, tasks that keep running lose their deepest pages too. If they do use
/// those, faulting them in again this rarely is not measurable.
const DEEP_SWEEP: u64 = 4;
/// What such a task keeps below its frames: room for ordinary calls, such as formatting and I/O.
const WORKING_DEPTH: usize = 16 << 10;
/// How many guards a worker takes at once, so that a sweep's cost is spread over many turns.
const GUARD_BATCH: usize = 256;
/// A reaper only waits. The destructors run on the lanes' own threads.
const REAPER_STACK_SIZE: usize = 256 << 10;

/// The part that other threads use.
#[derive(Default)]
pub(crate) struct Requests {
    /// The chunk at which to look for guards next.
    guard_cursor: AtomicUsize,
    /// Whether idle lanes are to end without waiting out their time.
    end_lanes: AtomicBool,
}

/// The monitor's side.
#[derive(Default)]
pub(crate) struct Reclaimer {
    /// When the present period began.
    began: u64,
    periods: u64,
    /// The runtime's count of turns as this period and the last one began.
    turns: [u64; 2],
    /// The chunks that the present sweep has yet to visit.
    unswept: Vec<Arc<Chunk>>,
    /// Likewise the lanes, each of which may have a stack that no task is using.
    unswept_lanes: Vec<LaneRef>,
    /// Threads that end lanes. Destructors are the user's code, which the monitor must not wait for.
    reapers: Vec<Thread>,
}

impl Reclaimer {
    /// Does what is due. Returns whether there is more to do at once.
    pub(crate) fn step(&mut self, runtime: &Shared, now: u64, is_idle: bool) -> bool {
        if runtime.reclaim.end_lanes.swap(false, Relaxed) {
            self.end_lanes(runtime, u64::MAX);
        }
        if now >= self.began + PERIOD && self.unswept.is_empty() && self.unswept_lanes.is_empty() {
            self.begin_period(runtime, now);
        }
        let until = now + if is_idle { IDLE_STEP } else { BUSY_STEP };
        while self.do_a_little(runtime) {
            if clock::real() >= until {
                return true;
            }
        }
        false
    }

    /// Returns whether there was anything left of this period's work.
    fn do_a_little(&mut self, runtime: &Shared) -> bool {
        if let Some(chunk) = self.unswept.pop() {
            trim_stacks(&chunk, self.periods % DEEP_SWEEP == 0);
            return true;
        }
        if let Some(lane) = self.unswept_lanes.pop() {
            if let Some(backlog) = lane.trim_stack() {
                runtime.requeue_from_outside(lane, backlog);
            }
            return true;
        }
        runtime.stacks.trim(self.began) || runtime.lanes.stacks().trim(self.began)
    }

    /// When `step` next has something to do, if no task runs until then.
    pub(crate) fn next_due(&self, runtime: &Shared) -> Option<u64> {
        let next_period = self.began + PERIOD;
        let ran_lately = runtime.total(|counters| &counters.turns) != self.turns[1];
        if ran_lately || self.reapers.iter().any(|reaper| !reaper.is_finished()) {
            return Some(next_period);
        }
        let expiries = [
            runtime.arena.next_expiry(),
            runtime.stacks.next_expiry(),
            runtime.lanes.next_expiry(),
            runtime.lanes.stacks().next_expiry(),
        ];
        let first = expiries.into_iter().flatten().min()?;
        Some(first.max(next_period))
    }

    fn begin_period(&mut self, runtime: &Shared, now: u64) {
        self.began = now;
        self.periods += 1;
        runtime.arena.trim(now);
        if let Some(trace) = &runtime.trace {
            trace.flush();
        }
        let turns = runtime.total(|counters| &counters.turns);
        let ran_lately = turns != self.turns[1];
        self.turns = [turns, self.turns[0]];
        // The rest holds lanes, which keeps their tasks from running, and runs destructors. In a
        // simulation only the seed may decide either.
        if runtime.simulation.is_some() {
            return;
        }
        if ran_lately {
            self.unswept = runtime.arena.snapshot().0;
            self.unswept_lanes =
                runtime.lanes.iter().filter(|lane| lane.has_dirty_stack()).collect();
        }
        self.end_lanes(runtime, now);
    }

    /// Ends the lanes that have expired by `time`.
    fn end_lanes(&mut self, runtime: &Shared, time: u64) {
        if runtime.lanes.has_idle(time) {
            self.reapers.retain(|reaper| !reaper.is_finished());
            let runtime = runtime.to_arc();
            let reap = move || {
                let requeue = |lane, backlog| runtime.requeue_from_outside(lane, backlog);
                runtime.lanes.end_idle(time, &requeue);
            };
            // If there is no thread to be had, the next period tries again.
            self.reapers.extend(Thread::start("gopark-reaper", REAPER_STACK_SIZE, reap));
        }
    }

    pub(crate) fn join_reapers(&mut self) {
        self.reapers.drain(..).for_each(Thread::join);
    }
}

/// Gives back the pages below the frames of each task that has not run since the last sweep.
fn trim_stacks(chunk: &Chunk, deep: bool) {
    for task in chunk.tasks() {
        let sweeps = task.idle_sweeps.load(Relaxed);
        if sweeps == 1 || sweeps == 0 && deep {
            task.while_suspended(None, |mut body| {
                let sweeps = task.idle_sweeps.load(Relaxed);
                body.trim(if sweeps == 0 { WORKING_DEPTH } else { 0 });
                task.idle_sweeps.store(sweeps + 1, Relaxed);
            });
        } else if sweeps == 0 {
            task.idle_sweeps.store(1, Relaxed);
        }
    }
}

impl Shared {
    pub(crate) fn pool_of(&self, stack: &Stack) -> &StackPool {
        if stack.is_of_lane() { self.lanes.stacks() } else { &self.stacks }
    }

    /// Takes the guards of some suspended tasks, going round them all in turn, so that those who
    /// lose one have mostly had it longest. `held` is the caller's lane. Returns whether it got any.
    #[cold]
    pub(crate) fn take_guards(&self, held: Option<LaneRef>) -> bool {
        let (mut taken, mut visited) = (0, 0);
        while let Some((chunk, chunks)) =
            self.arena.chunk(self.reclaim.guard_cursor.fetch_add(1, Relaxed))
        {
            for task in chunk.tasks().filter(|task| task.guarded.load(Relaxed)) {
                task.while_suspended(held, |mut body| {
                    if body.stack().as_mut().is_some_and(|stack| self.pool_of(stack).unguard(stack))
                    {
                        task.guarded.store(false, Relaxed);
                        taken += 1;
                    }
                });
            }
            visited += 1;
            if taken >= GUARD_BATCH || visited >= chunks {
                break;
            }
        }
        taken > 0
    }

    /// Has the idle lanes end now. Their destructors may be what a waiter needs.
    pub(crate) fn end_idle_lanes(&self) {
        self.reclaim.end_lanes.store(true, Relaxed);
        self.monitor.unpark();
    }
}
