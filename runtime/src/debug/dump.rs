//! A list of the live tasks. [`text`](super::text) displays it.

use super::backtrace::{FrameReader, Frames};
use super::locks;
use crate::debug::probes::holders::LockWait;
use crate::sched::Shared;
use crate::sched::Worker;
use crate::task::coroutine::Suspended;
use crate::task::current::{Task, TaskId};
use crate::task::record::{self, LaneRef, Phase, Site};
use gopark_lanes::util::clock;
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// How long one dump may wait for lanes. That is far more than a preempted worker needs to go on,
/// and a process that is stuck still gets its dump.
const PATIENCE: u64 = 2 * clock::SECOND;

/// What a task is doing. [`Dump`] has the example.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum TaskState {
    /// It waits for a worker, or for its lane.
    Runnable,
    /// A worker runs it.
    Running,
    /// It is inside [`blocking`](crate::blocking).
    Blocking,
    /// It waits for something to happen.
    Parked,
}

/// One task of a [`Dump`], which has the example.
#[derive(Clone, Debug)]
pub struct TaskInfo {
    pub(super) task: Task,
    pub(super) spawned_at: Site,
    pub(super) state: TaskState,
    pub(super) wait: Option<(&'static str, Site)>,
    waited: Option<Duration>,
    shares_lane: bool,
    pub(super) lock: Option<LockWait>,
    pub(super) backtrace: Option<Frames>,
}

impl TaskInfo {
    /// `now` is the time on the clock of its runtime.
    pub(super) fn of(record: &record::Record, now: u64) -> TaskInfo {
        let state = match record.phase() {
            Phase::Running => TaskState::Running,
            Phase::Blocking => TaskState::Blocking,
            _ if record.parker.is_armed() => TaskState::Parked,
            _ => TaskState::Runnable,
        };
        let waits = matches!(state, TaskState::Parked | TaskState::Blocking);
        let waited = Duration::from_nanos(now.saturating_sub(record.paused_at.load(Relaxed)));
        TaskInfo {
            task: Task::of(record),
            spawned_at: record.spawned_at(),
            state,
            wait: record.last_wait().filter(|_| waits).map(|(reason, site)| (reason.name, site)),
            waited: waits.then_some(waited),
            shares_lane: record.lane.get().is_some_and(|lane| lane.tasks() > 1),
            lock: None,
            backtrace: None,
        }
    }

    /// Also gets what lies on the stack of a parked task, which takes its lane. The caller's is `held`.
    ///
    /// A lane-mate may keep the lane for ever. Anybody else is about to let go, such as the worker
    /// that the task has just paused on, so we wait for that, until the real time `give_up`.
    fn in_depth(
        record: &record::Record,
        now: u64,
        held: Option<LaneRef>,
        give_up: u64,
        mut reader: Option<&mut FrameReader<'_>>,
    ) -> TaskInfo {
        loop {
            let info = TaskInfo::of(record, now);
            let wants_lock = record.last_wait().is_some_and(|(reason, _)| reason.is_lock);
            if info.state != TaskState::Parked || !(wants_lock || reader.is_some()) {
                return info;
            }
            let look = |mut body: Suspended<'_>| TaskInfo {
                lock: body.lock_wait().filter(|_| record.parker.is_armed()),
                backtrace: reader.as_mut().and_then(|reader| reader.read(&mut body)),
                ..TaskInfo::of(record, now)
            };
            match record.while_suspended(held, look) {
                Some(info) => return info,
                None if info.shares_lane || clock::real() >= give_up => return info,
                None => std::thread::yield_now(),
            }
        }
    }

    /// Its id.
    pub fn id(&self) -> TaskId {
        self.task.id()
    }

    /// Its name.
    pub fn name(&self) -> Option<&str> {
        self.task.name()
    }

    /// The call that spawned it.
    pub fn spawned_at(&self) -> &'static Location<'static> {
        self.spawned_at
    }

    /// What it is doing.
    pub fn state(&self) -> TaskState {
        self.state
    }

    /// Whether another live task has the same lane, and so the same thread-locals.
    pub fn shares_lane(&self) -> bool {
        self.shares_lane
    }

    /// What it waits on, in words for people, such as "mutex".
    pub fn waits_on(&self) -> Option<&'static str> {
        self.wait.map(|(reason, _)| reason)
    }

    /// The call that waits.
    pub fn waits_at(&self) -> Option<&'static Location<'static>> {
        self.wait.map(|(_, site)| site)
    }

    /// How long it has been parked or blocking, to within a few milliseconds. In a simulation that is
    /// virtual time.
    pub fn waited(&self) -> Option<Duration> {
        self.waited
    }

    /// If it waits for a lock: who holds that, and the call that took it. The id is `None` for a plain
    /// thread, and may be that of a task which has ended. At most three readers are known.
    pub fn lock_holders(
        &self,
    ) -> impl Iterator<Item = (Option<TaskId>, &'static Location<'static>)> {
        let holders = self.lock.iter().flat_map(|lock| &lock.holders);
        holders.map(|holder| (holder.task.map(TaskId), holder.site))
    }

    /// Its frames, one on each line and the innermost first, if it is parked and the dump came from
    /// [`dump_with_backtraces`](crate::dump_with_backtraces).
    pub fn backtrace(&self) -> Option<&str> {
        self.backtrace.as_ref().map(Frames::text)
    }
}

/// Every live task of a runtime, read one by one while they run.
///
/// It displays with like tasks folded into one entry that names the first few; `{:#}` names them all.
/// An entry says how long its tasks have waited, and who holds the lock that they wait for. Tasks that
/// wait for each other's locks come first. Go prints such a list on SIGQUIT.
///
/// ```
/// use gopark::task::{Builder, TaskState};
///
/// gopark::run(|| {
///     let dump = Builder::new().name("looker").spawn(gopark::dump).unwrap().join().unwrap();
///     let looker = dump.tasks().iter().find(|task| task.name() == Some("looker")).unwrap();
///     assert_eq!(looker.state(), TaskState::Running);
///     println!("{dump}");
/// });
/// ```
#[derive(Clone, Debug)]
pub struct Dump {
    tasks: Vec<TaskInfo>,
    cycles: Vec<Vec<TaskId>>,
}

impl Dump {
    pub(crate) fn of<'a>(runtimes: impl IntoIterator<Item = &'a Shared>, backtraces: bool) -> Dump {
        Dump::on_lane(Worker::current_task().and_then(|task| task.lane.get()), runtimes, backtraces)
    }

    /// For the runtime's own reports, which have backtraces if a runtime is set to.
    pub(crate) fn for_report(runtimes: &[Arc<Shared>]) -> Dump {
        let backtraces = runtimes.iter().any(|runtime| runtime.config.backtraces);
        Dump::of(runtimes.iter().map(|runtime| &**runtime), backtraces)
    }

    /// For a caller that holds the lane `held`.
    pub(crate) fn on_lane<'a>(
        held: Option<LaneRef>,
        runtimes: impl IntoIterator<Item = &'a Shared>,
        backtraces: bool,
    ) -> Dump {
        let runtimes: Vec<_> =
            runtimes.into_iter().map(|runtime| (runtime, runtime.arena.snapshot())).collect();
        let (mut tasks, give_up) = (Vec::new(), clock::real() + PATIENCE);
        for (runtime, snapshot) in &runtimes {
            let now = runtime
                .simulation
                .as_ref()
                .map_or_else(clock::real, |hook| hook.clock.load(Relaxed));
            let mut reader = backtraces.then(|| FrameReader::new(runtime)).flatten();
            let look = |task| (TaskInfo::in_depth(task, now, held, give_up, reader.as_mut()), task);
            tasks.extend(snapshot.tasks().map(look));
        }
        tasks.sort_unstable_by_key(|(info, _)| info.id());
        let (tasks, records): (Vec<_>, Vec<_>) = tasks.into_iter().unzip();
        // The tasks were read one by one, so their waits may never have held at once.
        let still_waits = |&index: &usize| {
            let again = TaskInfo::in_depth(records[index], 0, held, give_up, None);
            again.id() == tasks[index].id() && again.lock == tasks[index].lock
        };
        let cycles =
            locks::cycles(&tasks).into_iter().filter(|cycle| cycle.iter().all(still_waits));
        let cycles =
            cycles.map(|cycle| cycle.iter().map(|&index| tasks[index].id()).collect()).collect();
        Dump { tasks, cycles }
    }

    pub(super) fn of_records<'a>(records: impl Iterator<Item = &'a record::Record>) -> Dump {
        let now = clock::real();
        let mut tasks: Vec<_> = records.map(|task| TaskInfo::of(task, now)).collect();
        tasks.sort_unstable_by_key(TaskInfo::id);
        Dump { tasks, cycles: Vec::new() }
    }

    pub(super) fn find(&self, id: TaskId) -> Option<&TaskInfo> {
        Some(&self.tasks[self.tasks.binary_search_by_key(&id, TaskInfo::id).ok()?])
    }

    /// The deadlocks among locks. In each, a task waits for the next, and the last for the first. A task
    /// that locks twice is a cycle of one.
    pub fn lock_cycles(&self) -> &[Vec<TaskId>] {
        &self.cycles
    }

    /// The tasks, by id.
    pub fn tasks(&self) -> &[TaskInfo] {
        &self.tasks
    }

    /// How many of them are parked.
    pub fn parked(&self) -> usize {
        self.tasks.iter().filter(|task| task.state() == TaskState::Parked).count()
    }
}
