//! The report of tasks that do not pause while their lane-mates wait.

use crate::sched::Shared;
use crate::task::current::Task;
use crate::task::record::{LaneRef, Phase};
use gopark_lanes::sys::process;
use gopark_lanes::util::clock::SECOND;
use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

/// A lane is stuck when this many looks, a second apart, have found the same backlog. A computation
/// of a second or two is no fault.
const LOOKS: u32 = 4;

#[derive(Default)]
pub(crate) struct StuckLanes {
    next_look: u64,
    /// How often each backlog was seen, by its lane's address and its own number there.
    looks: HashMap<(usize, u64), u32>,
    /// One report stands for all lanes that get stuck until none is.
    reported: bool,
}

impl StuckLanes {
    pub(crate) fn look(&mut self, runtime: &Shared, now: u64) {
        if now < self.next_look {
            return;
        }
        self.next_look = now + SECOND;
        let (before, mut stuck) = (std::mem::take(&mut self.looks), None);
        for lane in runtime.lanes.iter().filter(|lane| lane.hold.has_backlog()) {
            let backlog = (lane.as_ptr().addr(), lane.backlogs_served.load(Relaxed));
            let looks = before.get(&backlog).map_or(1, |looks| looks.saturating_add(1));
            self.looks.insert(backlog, looks);
            stuck = stuck.or((looks >= LOOKS).then_some(lane));
        }
        if let (Some(lane), false) = (stuck, self.reported) {
            report(runtime, lane, self.looks.len());
        }
        self.reported = stuck.is_some();
    }
}

fn report(runtime: &Shared, lane: LaneRef, lanes: usize) {
    let snapshot = runtime.arena.snapshot();
    let on_lane = snapshot.tasks().filter(|task| task.lane.get() == Some(lane));
    let (blocker, mates): (Vec<_>, Vec<_>) =
        on_lane.partition(|task| task.phase() == Phase::Running);
    let Some(blocker) = blocker.first() else { return };
    let since = blocker.last_wait().map_or("since it started".into(), |(reason, site)| {
        format!("since it waited on {} at {site}", reason.name)
    });
    let others = match lanes - 1 {
        0 => String::new(),
        others => format!("Tasks wait for {others} more lanes too.\n"),
    };
    process::report(format_args!(
        "{}, spawned at {}, has not parked for seconds, {since}.\n\
         So these tasks that share its lane cannot run: {}\n\n{others}\
         Give tasks their own lanes (share_lanes(false) or GOPARK_SHARE_LANES=0, in place of any \
         GOPARK_LANES), wrap what blocks or computes in gopark::blocking, or hold gopark's Mutex and \
         not std's across a wait.",
        Task::of(blocker),
        blocker.spawned_at(),
        super::dump::Dump::of_records(mates.into_iter()),
    ));
}
