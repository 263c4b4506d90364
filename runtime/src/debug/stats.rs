//! A runtime's counters.

use crate::sched::Shared;

/// Counters of a runtime since it started. They are read one by one while it runs.
///
/// ```
/// let runtime = gopark::Runtime::new()?;
/// runtime.run(|| gopark::spawn(|| {}).join().unwrap());
/// assert_eq!((runtime.stats().spawned, runtime.stats().live), (2, 0));
/// # std::io::Result::Ok(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Processors.
    pub procs: usize,
    /// Worker threads, spares among them.
    pub workers: usize,
    /// Lanes, the thread-local storage of tasks. One that has had no task for seconds ends.
    pub lanes: usize,
    /// Live tasks that share their lane with another.
    pub sharing: usize,
    /// Timers that are waiting to fire.
    pub timers: usize,
    /// Tasks spawned.
    pub spawned: u64,
    /// Tasks spawned that have not ended.
    pub live: u64,
    /// Times that a task was started or resumed, or went on after a yield or a wait in `spawn`, or made a
    /// blocking call.
    pub turns: u64,
    /// Turns of a task that came from a runnext slot.
    pub runnext_turns: u64,
    /// Times that a worker took tasks from another.
    pub steals: u64,
    /// Times that a worker went to sleep.
    pub sleeps: u64,
}

impl Stats {
    pub(crate) fn of(runtime: &Shared) -> Stats {
        let (spawned, finished) = runtime.task_counts(|counters| &counters.finished);
        Stats {
            procs: runtime.config.procs,
            workers: runtime.workers.threads(),
            lanes: runtime.lanes.live(),
            sharing: runtime.lanes.sharing(),
            timers: runtime.processors.iter().map(|processor| processor.timers.len()).sum(),
            spawned,
            live: spawned - finished,
            turns: runtime.total(|counters| &counters.turns)
                + runtime.total(|counters| &counters.spawn_waits),
            runnext_turns: runtime.total(|counters| &counters.from_runnext),
            steals: runtime.total(|counters| &counters.steals),
            sleeps: runtime.total(|counters| &counters.sleeps),
        }
    }
}
