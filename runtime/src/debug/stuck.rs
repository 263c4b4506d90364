//! The report of a lane whose task does not pause while its lane-mates wait.

use super::dump::Dump;
use crate::lane::Lane;
use crate::sched::shared::Shared;
use crate::sys::process;
use crate::task::record::Task;
use crate::util::clock::SECOND;
use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

/// A lane is reported when this many looks, a second apart, have found the same backlog.
const LOOKS: u32 = 4;

#[derive(Default)]
pub(crate) struct StuckLanes {
    next_look: u64,
    /// How often each backlog was seen, by its lane's index and its own number there.
    sightings: HashMap<(usize, u64), u32>,
}

impl StuckLanes {
    pub(crate) fn look(&mut self, runtime: &Shared, now: u64) {
        if now < self.next_look {
            return;
        }
        self.next_look = now + SECOND;
        let before = std::mem::take(&mut self.sightings);
        for (index, lane) in
            runtime.lanes.iter().enumerate().filter(|(_, lane)| lane.claim.has_backlog())
        {
            let backlog = (index, lane.backlogs_served.load(Relaxed));
            let looks = before.get(&backlog).map_or(1, |looks| looks.saturating_add(1));
            self.sightings.insert(backlog, looks);
            if looks == LOOKS {
                report(runtime, lane);
            }
        }
    }
}

fn report(runtime: &Shared, lane: &Lane) {
    let on_lane = |task: &&Task| task.lane.get().is_some_and(|own| std::ptr::eq(&*own, lane));
    let tasks = runtime.arena.tasks().filter(on_lane).filter(|task| !task.parker.is_armed());
    process::report(format_args!(
        "a task has not parked for seconds, and the tasks that share its lane cannot run.\n\
         Wrap what blocks or computes in gopark::blocking, hold gopark's Mutex and not std's across \
         a wait, or raise GOPARK_LANES.\nOn that lane: {}",
        Dump::of_records(tasks),
    ));
}
