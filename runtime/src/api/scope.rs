//! Tasks that borrow.
//!
//! A scope's wait is uninterruptible, and it cannot be skipped or forgotten. So what a scoped task borrows
//! outlives it, even if the task never ends.

use super::join::{self, JOIN, Joiner};
use crate::clock::Deadline;
use crate::sched::shared::Shared;
use crate::sched::worker::Worker;
use crate::task::job::{Flags, Job, NewTask, Options, Payload};
use crate::task::panics::contain;
use crate::wait::interrupt::{self, SHUTDOWN_MESSAGE, is_shutdown};
use crate::wait::{Reason, WaitQueue, unwind};
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::*};
use std::thread;

/// How a scope's tasks are doing.
pub(super) struct ScopeState {
    /// One for each task, and one for the scope itself until it waits.
    running: AtomicUsize,
    owner: WaitQueue<()>,
    /// Failures that nobody has joined.
    panicked: AtomicIsize,
    shut_down: AtomicIsize,
}

impl ScopeState {
    pub(super) fn note_failure(&self, payload: &Payload, change: isize) {
        let count = if is_shutdown(&**payload) { &self.shut_down } else { &self.panicked };
        count.fetch_add(change, Relaxed);
    }

    #[inline]
    pub(super) fn leave(&self) {
        if self.running.fetch_sub(1, AcqRel) == 1 {
            let owner = self.owner.lock().claim(0);
            drop(owner);
        }
    }

    #[track_caller]
    fn wait(&self, reason: &'static Reason) {
        // Under the lock, so that the last to leave finds us in line.
        let line = self.owner.lock();
        if self.running.fetch_sub(1, AcqRel) != 1 {
            line.wait(0, (), reason, Deadline::NEVER).0.woken();
        }
    }
}

/// Spawns tasks that may borrow from outside a [`scope`], which has the example.
pub struct Scope<'scope, 'env: 'scope> {
    state: Arc<ScopeState>,
    invariant: PhantomData<(&'scope mut &'scope (), &'env mut &'env ())>,
}

impl<'scope> Scope<'scope, '_> {
    fn new() -> Self {
        let (panicked, shut_down) = Default::default();
        let state =
            ScopeState { running: 1.into(), owner: WaitQueue::new(()), panicked, shut_down };
        Scope { state: Arc::new(state), invariant: PhantomData }
    }

    /// As [`spawn`](crate::spawn), but the task may borrow whatever outlives the scope.
    #[track_caller]
    pub fn spawn<F, T>(&'scope self, f: F) -> ScopedJoinHandle<'scope, T>
    where
        F: FnOnce() -> T + Send + 'scope,
        T: Send + 'scope,
    {
        // A default runtime that cannot start must panic before the task is counted.
        if Worker::current_task().is_none() {
            crate::api::runtime::current();
        }
        // SAFETY: `scope` waits on the state before `'scope` ends.
        ScopedJoinHandle(unsafe { spawn_scoped(&self.state, None, f) })
    }
}

/// # Safety
///
/// The caller waits on `state` before `'a` ends.
#[track_caller]
unsafe fn spawn_scoped<'a, T: Send + 'a, F: FnOnce() -> T + Send + 'a>(
    state: &Arc<ScopeState>,
    runtime: Option<&Shared>,
    f: F,
) -> Joiner<'a, T> {
    let (job, joiner) = join::pair(f, Some(Arc::clone(state)));
    state.running.fetch_add(1, Relaxed);
    // SAFETY: the job leaves the state only when it is done with the closure and the result.
    let job = unsafe { std::mem::transmute::<Arc<dyn Job + 'a>, Arc<dyn Job>>(job) };
    let mut task = NewTask::of::<F>(job);
    if Worker::current_task().is_some_and(|caller| !interrupt::is_allowed(&caller)) {
        task.options =
            Some(Box::new(Options { flags: Flags::UNINTERRUPTIBLE, ..Options::default() }));
    }
    super::spawn::start(task, runtime);
    joiner
}

/// The right to wait for a task of a [`scope`], which has the example.
pub struct ScopedJoinHandle<'scope, T>(Joiner<'scope, T>);

impl<T> ScopedJoinHandle<'_, T> {
    /// As [`JoinHandle::join`](crate::JoinHandle::join). A panic that is taken here does not reach
    /// the scope.
    #[track_caller]
    pub fn join(self) -> thread::Result<T> {
        self.0.join(&JOIN)
    }

    /// Whether [`join`](Self::join) would return at once.
    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}

/// Calls `f` with a [`Scope`], and waits for all tasks spawned in it, as [`std::thread::scope`] does.
///
/// ```
/// let mut numbers = [1, 2, 3, 4];
/// let (low, high) = numbers.split_at_mut(2);
/// let sum = gopark::scope(|s| {
///     s.spawn(|| low.reverse());
///     s.spawn(|| high.iter().sum::<i32>()).join().unwrap()
/// });
/// assert_eq!((numbers, sum), ([2, 1, 3, 4], 7));
/// ```
///
/// A task cannot borrow what the scope outlives:
///
/// ```compile_fail,E0373
/// gopark::scope(|s| {
///     let local = 1;
///     s.spawn(|| local + 1);
/// });
/// ```
///
/// Nor can a handle leave it:
///
/// ```compile_fail
/// let handle = gopark::scope(|s| s.spawn(|| 1));
/// ```
///
/// # Panics
///
/// If `f` panics, or a task that nobody joined did.
#[track_caller]
pub fn scope<'env, F, T>(f: F) -> T
where
    F: for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T,
{
    static SCOPE: Reason = Reason::new("scope").uninterruptible();
    let scope = Scope::new();
    let result = catch_unwind(AssertUnwindSafe(|| f(&scope)));
    scope.state.wait(&SCOPE);
    let value = result.unwrap_or_else(|payload| resume_unwind(payload));
    assert!(scope.state.panicked.load(Relaxed) == 0, "a scoped task panicked");
    if scope.state.shut_down.load(Relaxed) != 0 && !thread::panicking() {
        pass_on_shutdown();
    }
    value
}

#[cold]
#[track_caller]
fn pass_on_shutdown() -> ! {
    match Worker::current_task() {
        Some(task) if task.runtime().is_closing() => unwind(),
        _ => panic!("{SHUTDOWN_MESSAGE}"),
    }
}

/// Runs `f` as a task, on the runtime that [`spawn`](crate::spawn) would use, and waits for it.
///
/// ```
/// let words = ["a", "task", "may", "borrow"];
/// assert_eq!(gopark::run(|| words.len()), 4);
/// ```
///
/// ```compile_fail,E0277
/// let shared = std::rc::Rc::new(1);
/// gopark::run(|| *shared);
/// ```
///
/// # Panics
///
/// A panic of `f` resumes in the caller.
#[track_caller]
pub fn run<F, T>(f: F) -> T
where
    F: FnOnce() -> T + Send,
    T: Send,
{
    run_on(&crate::api::runtime::current(), f)
}

#[track_caller]
pub(crate) fn run_on<T: Send>(runtime: &Shared, f: impl FnOnce() -> T + Send) -> T {
    match try_run_on(runtime, f, || {}) {
        Ok(value) => value,
        Err(payload) if is_shutdown(&*payload) => pass_on_shutdown(),
        Err(payload) => resume_unwind(payload),
    }
}

/// Runs `f` as a task, calls `meanwhile`, and waits for the task whatever happens.
#[track_caller]
pub(crate) fn try_run_on<T: Send>(
    runtime: &Shared,
    f: impl FnOnce() -> T + Send,
    meanwhile: impl FnOnce(),
) -> thread::Result<T> {
    static RUN: Reason = Reason::new("run").uninterruptible();
    let state = Scope::new().state;
    // SAFETY: we wait below, and nothing unwinds before that.
    let joiner = unsafe { spawn_scoped(&state, Some(runtime), f) };
    contain(meanwhile);
    state.wait(&RUN);
    joiner.join(&RUN)
}

crate::opaque_debug!(Scope<'scope, 'env>, ScopedJoinHandle<'scope, T>);
