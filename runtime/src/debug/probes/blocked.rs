//! A plain thread's long wait, and the report of a process in which nothing can ever run again.
//!
//! Such a process has its main thread blocked in gopark, so that thread does the looking, ever more
//! rarely, and the scheduler pays nothing. A report needs both of these, twice over, with nothing
//! having happened in between:
//!
//! - Every thread of the process is one of ours, or is blocked in gopark with no timeout.
//! - No task can run again, which the [`TaskView`] tells. Until a runtime starts there is none.

use crate::config;
use crate::debug::probes::holders::LockWait;
use crate::task::record::Site;
use crate::time::Deadline;
use crate::wait::Reason;
use gopark_lanes::sys::{fork, process};
use gopark_lanes::util::clock::{self, MILLISECOND, SECOND};
use gopark_lanes::util::lock::SlowLock;
use gopark_lanes::util::threads::{self, amend_census, census};
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::OnceLock;
use std::thread;

/// The pauses between looks double from one to the other: a program that hangs as it starts is
/// reported at once, and a server whose main thread waits for months is hardly woken.
const PAUSES: Range<u64> = 100 * MILLISECOND..4 * SECOND;

/// How long the process's exit handlers get. They never start if the deadlock is in one of them, or in
/// a thread-local's destructor as `main` returns.
const EXIT_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(1);

/// Whether it is another than the main thread, and its id.
type ThreadKey = (bool, u32);

/// Where the blocked threads wait, with the main thread first.
static WAITS: SlowLock<BTreeMap<ThreadKey, (&Reason, Site)>> = SlowLock::new(BTreeMap::new());

pub(crate) static TASK_VIEW: OnceLock<TaskView> = OnceLock::new();

/// What the report needs to know of the runtimes.
pub(crate) struct TaskView {
    /// If no task can run again, a number that is larger once any has.
    pub(crate) standstill: fn() -> Option<u64>,
    pub(crate) describe: fn() -> String,
}

/// A plain thread's wait without a timeout.
pub(crate) struct BlockedThread {
    wait: (&'static Reason, Site),
    /// `None` if there is no need to look again.
    pause: Option<u64>,
    counted: bool,
}

impl BlockedThread {
    pub(crate) fn new(reason: &'static Reason, site: Site) -> BlockedThread {
        let pause = (!threads::is_ours()).then_some(PAUSES.start);
        BlockedThread { wait: (reason, site), pause, counted: false }
    }

    pub(crate) fn next_look(&self) -> Deadline {
        self.pause.map_or(Deadline::NEVER, |pause| Deadline(clock::real() + pause))
    }

    /// `mark` tells the thread's waker that it is counted, unless the waker came first.
    pub(crate) fn look(&mut self, still_waits: impl FnOnce() -> bool, mark: impl FnOnce() -> bool) {
        let (reason, site) = self.wait;
        fork::exit_if_alone(format_args!("{} at {site}", reason.name), still_waits);
        if !self.counted {
            amend_census(|census| {
                self.counted = mark();
                if self.counted {
                    census.blocked += 1;
                    WAITS.lock().insert(key(), self.wait);
                }
            });
        }
        self.pause = self
            .pause
            .filter(|_| process::is_main_thread())
            .map(|pause| (2 * pause).min(PAUSES.end));
        if self.pause.is_some() && standstill().is_some_and(|first| standstill() == Some(first)) {
            report_and_exit();
        }
    }
}

impl Drop for BlockedThread {
    fn drop(&mut self) {
        if self.counted {
            WAITS.lock().remove(&key());
        }
    }
}

fn key() -> ThreadKey {
    (!process::is_main_thread(), process::thread_id())
}

/// If everything stands still, a number that is larger once anything has happened.
fn standstill() -> Option<u64> {
    let (generation, counted) = Some(census()).map(|c| (c.generation, c.ours + c.blocked))?;
    (process::thread_count() == Some(counted)).then_some(())?;
    let tasks = match TASK_VIEW.get() {
        Some(view) => (view.standstill)()?,
        None => config::deadlock_report(None).unwrap_or(true).then_some(0)?,
    };
    (census().generation == generation).then_some(generation + tasks)
}

fn report_and_exit() -> ! {
    let mut text =
        String::from("deadlock: every task and thread is blocked, and nothing can wake one\n\n");
    for (&(is_other, _), (reason, site)) in &*WAITS.lock() {
        let thread = if is_other { "another thread" } else { "the main thread" };
        text += &format!("{thread}\n  blocked on {} at {site}\n", reason.name);
        // This is the main thread.
        for holder in
            LockWait::of_thread().filter(|_| !is_other).into_iter().flat_map(|lock| lock.holders)
        {
            let who = holder.task.map_or("a plain thread".into(), |id| format!("task {id}"));
            text += &format!("  held by {who}, which took it at {}\n", holder.site);
        }
        text += "\n";
    }
    text += &TASK_VIEW.get().map_or("0 live tasks".into(), |view| (view.describe)());
    process::report(text);
    // `exit` destroys its thread's thread-locals, and ours may be lent to a task that this would wake.
    if thread::Builder::new().spawn(|| std::process::exit(2)).is_ok() {
        thread::sleep(EXIT_TIMEOUT);
    }
    process::exit_at_once(2)
}
