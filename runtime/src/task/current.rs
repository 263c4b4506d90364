//! What a task can ask of itself.

use crate::sched::Worker;
use crate::task::coroutine::{Pause, pause};
use crate::wait::interrupt::unwind_if_interrupted;
use std::fmt;
use std::sync::Arc;

/// A number that no other task of the process has. A simulation numbers its tasks afresh.
///
/// ```
/// let id = || gopark::run(|| gopark::task::current().unwrap().id());
/// assert_ne!(id(), id());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TaskId(pub(crate) u64);

impl TaskId {
    /// The number, as dumps and traces show it.
    pub fn as_u64(self) -> u64 {
        self.0
    }
}

impl fmt::Display for TaskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The id and name of a task. See [`current`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Task {
    pub(crate) id: TaskId,
    pub(crate) name: Option<Arc<str>>,
}

impl Task {
    pub(crate) fn of(record: &super::record::Record) -> Task {
        Task { id: TaskId(record.id()), name: record.name() }
    }

    /// Its id.
    pub fn id(&self) -> TaskId {
        self.id
    }

    /// The name that its [`Builder`](crate::Builder) gave it.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }
}

/// As in `task 7 "parser"`. The name is quoted and escaped.
impl fmt::Display for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "task {}", self.id)?;
        self.name.as_ref().map_or(Ok(()), |name| write!(f, " {name:?}"))
    }
}

/// The calling task, or `None` on a plain thread and inside [`blocking`](crate::blocking).
///
/// ```
/// assert!(gopark::task::current().is_none());
/// assert!(gopark::run(gopark::task::current).is_some());
/// ```
pub fn current() -> Option<Task> {
    Worker::current_task().map(|task| Task::of(&task))
}

/// Lets other tasks run: the caller goes to the back of its run queue. It is Go's `runtime.Gosched`.
///
/// Nothing preempts a task, so call it now and then in a long computation. That is also where an
/// [abort](crate::JoinHandle::abort) can end one. On a plain thread it is [`std::thread::yield_now`].
///
/// ```
/// let endless = gopark::spawn(|| loop { gopark::yield_now() });
/// endless.abort();
/// assert!(endless.join().is_err());
/// ```
#[doc(alias = "Gosched")]
#[inline]
pub fn yield_now() {
    yield_uninterruptibly();
    unwind_if_interrupted();
}

/// As [`yield_now`], but neither shutdown nor an abort ends the task here.
#[inline]
pub fn yield_uninterruptibly() {
    let is_alone = Worker::with_current(Worker::take_next_turn_too) == Some(true);
    if !is_alone && !pause(Pause::Yield) {
        #[cfg(not(gopark_loom))]
        std::thread::yield_now();
        #[cfg(gopark_loom)]
        loom::thread::yield_now();
    }
}
