//! The runtimes' half of the deadlock report; `probes/blocked.rs` has the threads' half.

use super::dump::Dump;
use crate::config;
use crate::debug::probes::blocked::{TASK_VIEW, TaskView};
use crate::debug::probes::runtimes;
use crate::sched::Shared;
use crate::task::record::{Phase, Record};
use std::sync::Arc;

pub(crate) fn install() {
    let describe = || Dump::for_report(&runtimes::all()).to_string();
    TASK_VIEW.get_or_init(|| TaskView { standstill, describe });
}

/// Whether it has no timer, no task that is not parked, and none that waits for the outside world.
fn is_stalled(runtime: &Shared) -> bool {
    let stalled = |task: &Record| {
        let external =
            task.last_wait().is_some_and(|(reason, _)| reason.external && (reason.matters)());
        task.phase() == Phase::Suspended && task.parker.is_armed() && !external
    };
    let in_use =
        runtime.config.deadlock_report && runtime.simulation.is_none() && !runtime.is_closing();
    runtime.has_ended()
        || in_use
            && runtime.next_timer() == u64::MAX
            && runtime.arena.snapshot().tasks().all(stalled)
            && !runtime.poller.sources.is_awaited()
}

fn standstill() -> Option<u64> {
    let runtimes = runtimes::all();
    let events_of =
        |runtime: &Arc<Shared>| runtime.total(|c| &c.turns) + runtime.task_counts(|c| &c.retired).0;
    let events = || runtimes.iter().map(events_of).sum::<u64>();
    let wanted = !runtimes.is_empty() || config::deadlock_report(None).unwrap_or(true);
    let before = events();
    let still = wanted && runtimes.iter().all(|runtime| is_stalled(runtime));
    (still && events() == before).then_some(())?;
    // A thread-local of a task that has ended may hold what the others wait for, such as a sender.
    let with_idle_lanes = runtimes.iter().filter(|runtime| runtime.lanes.has_idle(u64::MAX));
    (with_idle_lanes.map(|runtime| runtime.end_idle_lanes()).count() == 0).then_some(before)
}
