//! Threads for many tasks that block, as fast as the kernel can start them.
//!
//! Hand-offs alone would bring one thread after another, each of which must first get a core and then be
//! seen to block. But where one task has blocked, queued ones of its kind are likely to. So the monitor sends
//! two of them on *errands*: a turn on a spare worker, without a processor. Each errand that blocks brings two
//! more, so their number doubles with each look. One that does not block brings none.

use super::TIME_SLICE;
use super::lists::retry;
use super::stall::{Activity, Turn};
use super::state::{Shared, WorkerRef};
use super::workers::Call;
use crate::task::record::{Runnable, Site};
use std::sync::atomic::Ordering::Relaxed;

/// The most errands that have not been seen to block. With so many under way the kernel sets the pace, even
/// on a busy machine.
const MOST_UNDER_WAY: usize = 64;

#[derive(Default)]
pub(super) struct Errands {
    /// The workers that have not been seen to block, and their turns.
    under_way: Vec<(WorkerRef, Option<Turn>)>,
    /// The kind of each task that this look has found blocked.
    pub(super) blockers: Vec<Site>,
}

impl Errands {
    /// Notes the errands that have blocked, and passes on those that turn out to compute.
    pub(super) fn watch(&mut self, now: u64, mut computes: impl FnMut(Turn)) {
        self.under_way.retain_mut(|(worker, seen)| {
            if !worker.is_on_errand.load(Relaxed) {
                return false;
            }
            let Some(turn) = Turn::follow(seen, *worker, now) else { return true };
            turn.check(now);
            if turn.activity == Activity::Blocked {
                self.blockers.push(turn.site);
                false
            } else if turn.has_lasted(TIME_SLICE, now) {
                computes(*turn);
                false
            } else {
                true
            }
        });
    }

    /// Starts two for each blocker, unless there are `enough_threads`, and forgets the blockers.
    pub(super) fn start_more(&mut self, runtime: &Shared, enough_threads: bool) {
        let kinds = std::mem::take(&mut self.blockers);
        let room = if enough_threads { 0 } else { MOST_UNDER_WAY - self.under_way.len() };
        for _ in 0..room.min(2 * kinds.len()) {
            let Some(task) = take_task_of(runtime, &kinds) else { return };
            let Ok(spare) = runtime.take_spare() else { return runtime.inject(task) };
            spare.call(Call::Errand(task));
            self.under_way.push((spare, None));
        }
    }
}

/// Takes a task of one of these `kinds` from the head of some queue.
fn take_task_of(runtime: &Shared, kinds: &[Site]) -> Option<Runnable> {
    let is_wanted = |task: &Runnable| kinds.contains(&task.spawned_at());
    for processor in &runtime.processors {
        if let Some(task) = processor.queue.take_if(is_wanted) {
            return Some(task);
        }
    }
    for injector in [&runtime.urgent_injector, &runtime.injector] {
        match retry(|| injector.steal()) {
            Some(task) if is_wanted(&task) => return Some(task),
            Some(task) => runtime.inject(task),
            None => {}
        }
    }
    None
}
