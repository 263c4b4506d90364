//! A list of the live tasks.

use crate::sched::shared::Shared;
use crate::task::current::{Task, TaskId};
use crate::task::record::{self, Phase, Site};
use std::collections::HashMap;
use std::fmt;
use std::panic::Location;

/// How many of like tasks are named.
const SAMPLES: usize = 4;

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
    likeness: Likeness,
}

/// What like tasks have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Likeness {
    spawned_at: Site,
    state: TaskState,
    wait: Option<(&'static str, Site)>,
    shares_lane: bool,
}

impl TaskInfo {
    pub(super) fn of(record: &record::Task) -> TaskInfo {
        let state = match record.phase() {
            Phase::Running => TaskState::Running,
            Phase::Blocking => TaskState::Blocking,
            _ if record.parker.is_armed() => TaskState::Parked,
            _ => TaskState::Runnable,
        };
        let waits = matches!(state, TaskState::Parked | TaskState::Blocking);
        let wait = record.last_wait().filter(|_| waits).map(|(reason, site)| (reason.name, site));
        let shares_lane = record.lane.get().is_some_and(|lane| lane.tasks() > 1);
        TaskInfo {
            task: Task::of(record),
            likeness: Likeness { spawned_at: record.spawned_at(), state, wait, shares_lane },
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
        self.likeness.spawned_at
    }

    /// What it is doing.
    pub fn state(&self) -> TaskState {
        self.likeness.state
    }

    /// Whether another live task has the same lane, and so the same thread-locals.
    pub fn shares_lane(&self) -> bool {
        self.likeness.shares_lane
    }

    /// What it waits on, in words for people, such as "mutex".
    pub fn waits_on(&self) -> Option<&'static str> {
        self.likeness.wait.map(|(reason, _)| reason)
    }

    /// The call that waits.
    pub fn waits_at(&self) -> Option<&'static Location<'static>> {
        self.likeness.wait.map(|(_, site)| site)
    }
}

/// Every live task of a runtime, read one by one while they run.
///
/// It displays with like tasks folded into one entry that names the first few; `{:#}` names them all.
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
pub struct Dump(Vec<TaskInfo>);

impl Dump {
    pub(crate) fn of<'a>(runtimes: impl IntoIterator<Item = &'a Shared>) -> Dump {
        let snapshots: Vec<_> =
            runtimes.into_iter().map(|runtime| runtime.arena.snapshot()).collect();
        Dump::of_records(snapshots.iter().flat_map(|snapshot| snapshot.tasks()))
    }

    pub(crate) fn of_records<'a>(records: impl Iterator<Item = &'a record::Task>) -> Dump {
        let mut tasks: Vec<_> = records.map(TaskInfo::of).collect();
        tasks.sort_unstable_by_key(TaskInfo::id);
        Dump(tasks)
    }

    /// The tasks, by id.
    pub fn tasks(&self) -> &[TaskInfo] {
        &self.0
    }

    /// How many of them are parked.
    pub fn parked(&self) -> usize {
        self.0.iter().filter(|task| task.state() == TaskState::Parked).count()
    }
}

impl fmt::Display for Dump {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut groups: HashMap<Likeness, Vec<&Task>> = HashMap::new();
        self.0.iter().for_each(|info| groups.entry(info.likeness).or_default().push(&info.task));
        let mut groups: Vec<_> = groups.into_iter().collect();
        groups.sort_unstable_by_key(|(_, tasks)| tasks[0].id());

        write!(f, "{} live task{}", self.0.len(), if self.0.len() == 1 { "" } else { "s" })?;
        for (Likeness { spawned_at, state, wait, shares_lane }, tasks) in groups {
            f.write_str("\n\n")?;
            if tasks.len() > 1 {
                write!(f, "{} tasks: ", tasks.len())?;
            }
            let named = if f.alternate() { tasks.len() } else { tasks.len().min(SAMPLES) };
            for (place, task) in tasks[..named].iter().enumerate() {
                write!(f, "{}{task}", if place == 0 { "" } else { ", " })?;
            }
            if named < tasks.len() {
                write!(f, " and {} more", tasks.len() - named)?;
            }
            match (state, wait) {
                (TaskState::Parked, Some((reason, site))) => {
                    write!(f, "\n  parked on {reason} at {site}")
                }
                (TaskState::Blocking, Some((_, site))) => write!(f, "\n  blocking at {site}"),
                (TaskState::Running | TaskState::Blocking, _) => f.write_str("\n  running"),
                _ => f.write_str("\n  runnable"),
            }?;
            write!(f, "\n  spawned at {spawned_at}")?;
            if shares_lane {
                f.write_str("; shares its lane")?;
            }
        }
        Ok(())
    }
}
