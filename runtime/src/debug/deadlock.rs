//! The report of a process in which nothing can ever run again.
//!
//! Such a process has its main thread blocked in gopark, so that thread does the looking, ever more
//! rarely, and the scheduler pays nothing. A report needs all of this, twice over, with nothing
//! having happened in between:
//!
//! - Every thread of the process is one of ours, or is blocked in gopark with no timeout.
//! - No runtime has a timer, or a task that is not parked, or one that waits for the outside world.

use super::dump::Dump;
use super::registry;
use crate::clock::{self, Deadline, MILLISECOND, SECOND};
use crate::lock::SlowLock;
use crate::sched::shared::Shared;
use crate::sys::process;
use crate::task::record::{Phase, Site, Task};
use crate::wait::Reason;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, MutexGuard};
use std::thread;

/// The pauses between looks grow from one to the other.
const PAUSES: Range<u64> = 100 * MILLISECOND..4 * SECOND;

/// The threads that cannot wake a task by themselves.
struct Census {
    ours: usize,
    blocked: usize,
    /// Goes up with every change to the counts.
    generation: u64,
    /// Where the blocked ones wait, by thread id.
    waits: BTreeMap<u32, (&'static Reason, Site)>,
}

thread_local! {
    static IS_OURS: Cell<bool> = const { Cell::new(false) };
}

fn census() -> MutexGuard<'static, Census> {
    static CENSUS: SlowLock<Census> =
        SlowLock::new(Census { ours: 0, blocked: 0, generation: 0, waits: BTreeMap::new() });
    CENSUS.lock()
}

fn amend(change: impl FnOnce(&mut Census)) {
    let mut census = census();
    census.generation += 1;
    change(&mut census);
}

/// Before and after `body` the thread counts as foreign, as its destructors may do anything.
pub(crate) fn as_our_thread(body: impl FnOnce()) {
    IS_OURS.set(true);
    amend(|census| census.ours += 1);
    body();
    amend(|census| census.ours -= 1);
}

/// Called before waking a thread that was counted as blocked.
pub(crate) fn thread_woken() {
    amend(|census| census.blocked -= 1);
}

/// A plain thread's wait without a timeout.
pub(crate) struct Vigil {
    wait: (&'static Reason, Site),
    /// `None` if there is no need to look again.
    pause: Option<u64>,
    counted: bool,
}

impl Vigil {
    pub(crate) fn new(reason: &'static Reason, site: Site) -> Vigil {
        Vigil {
            wait: (reason, site),
            pause: (!IS_OURS.get()).then_some(PAUSES.start),
            counted: false,
        }
    }

    pub(crate) fn next_look(&self) -> Deadline {
        self.pause.map_or(Deadline::NEVER, |pause| Deadline(clock::real() + pause))
    }

    /// `mark` tells the thread's waker that it is counted, unless the waker came first.
    pub(crate) fn look(&mut self, mark: impl FnOnce() -> bool) {
        if !self.counted {
            amend(|census| {
                self.counted = mark();
                if self.counted {
                    census.blocked += 1;
                    census.waits.insert(process::thread_id(), self.wait);
                }
            });
        }
        self.pause = self
            .pause
            .filter(|_| process::is_main_thread())
            .map(|pause| (2 * pause).min(PAUSES.end));
        if self.pause.is_some() {
            report_if_deadlocked();
        }
    }
}

impl Drop for Vigil {
    fn drop(&mut self) {
        if self.counted {
            census().waits.remove(&process::thread_id());
        }
    }
}

fn is_stalled(runtime: &Shared) -> bool {
    let stalled = |task: &Task| {
        let external = task.last_wait().is_some_and(|(reason, _)| reason.external);
        task.phase() == Phase::Resting && task.parker.is_armed() && !external
    };
    let in_use =
        runtime.config.deadlock_report && runtime.simulation.is_none() && !runtime.is_closing();
    runtime.has_ended()
        || in_use && runtime.next_timer() == u64::MAX && runtime.arena.tasks().all(stalled)
}

/// If everything stands still, a number that is larger once anything has happened.
fn standstill(runtimes: &[Arc<Shared>]) -> Option<u64> {
    let events = || {
        let of =
            |runtime: &Arc<Shared>| runtime.total(|c| &c.turns) + runtime.census(|c| &c.retired).0;
        runtimes.iter().map(of).sum::<u64>() + census().generation
    };
    let before = events();
    let counted = Some(census()).map(|census| census.ours + census.blocked);
    let still =
        process::thread_count() == counted && runtimes.iter().all(|runtime| is_stalled(runtime));
    (still && events() == before).then_some(before)
}

fn report_if_deadlocked() {
    let runtimes = registry::all();
    let wanted = !runtimes.is_empty() || crate::config::deadlock_report(None).unwrap_or(true);
    let first = wanted.then(|| standstill(&runtimes)).flatten();
    let runtimes = registry::all();
    if first.is_none() || first != standstill(&runtimes) {
        return;
    }
    let mut text =
        String::from("deadlock: every task and thread is blocked, and nothing can wake one\n\n");
    for (&id, (reason, site)) in &census().waits {
        let thread = if id == std::process::id() {
            "the main thread".into()
        } else {
            format!("thread {id}")
        };
        text += &format!("{thread}\n  blocked on {} at {site}\n\n", reason.name);
    }
    process::report(format_args!("{text}{}", Dump::of(runtimes.iter().map(|runtime| &**runtime))));
    // `exit` destroys its thread's thread-locals, and ours may be lent to a task that this would wake.
    let _ = thread::Builder::new().spawn(|| std::process::exit(2)).map(thread::JoinHandle::join);
    process::exit_at_once(2);
}
