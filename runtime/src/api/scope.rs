//! Tasks that borrow.
//!
//! A scope's wait is uninterruptible, and it cannot be skipped or forgotten. So what a scoped task borrows
//! outlives it, even if the task never ends.

#![allow(unsafe_code)]

use super::join::Spawned;
use super::spawn::{Builder, start_task};
use crate::sched::Shared;
use crate::sched::Worker;
use crate::task::job::{Flags, Options};
use crate::task::packet;
use crate::task::record::Site;
use crate::task::scope::{Cause, ScopeState};
use crate::wait::interrupt::{self, SHUTDOWN_MESSAGE};
use crate::wait::shield::{Interrupts, as_destructor};
use crate::wait::{Reason, unwind};
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::panic::{Location, catch_unwind, resume_unwind};
use std::ptr::NonNull;
use std::task::Waker;
use std::{io, thread};

/// Spawns tasks that may borrow from outside a [`scope`], which has the example.
#[repr(transparent)]
pub struct Scope<'scope, 'env: 'scope> {
    state: ScopeState,
    invariant: PhantomData<(&'scope mut &'scope (), &'env mut &'env ())>,
}

impl<'scope> Scope<'scope, '_> {
    /// As [`spawn`](crate::spawn), but the task may borrow whatever outlives the scope.
    #[inline]
    #[track_caller]
    pub fn spawn<F, T>(&'scope self, f: F) -> ScopedJoinHandle<'scope, T>
    where
        F: FnOnce() -> T + Send + 'scope,
        T: Send + 'scope,
    {
        spawn_at(self, Location::caller(), f)
    }
}

/// As [`Scope::spawn`], for a caller inside a closure, which hides the user's `site`.
#[inline(always)] // So that a large closure is not copied into one more frame.
#[track_caller]
pub fn spawn_at<'scope, F, T>(
    scope: &'scope Scope<'scope, '_>,
    site: Site,
    f: F,
) -> ScopedJoinHandle<'scope, T>
where
    F: FnOnce() -> T + Send + 'scope,
    T: Send + 'scope,
{
    let runtime = super::runtime::current();
    // SAFETY: `scope` waits for the tasks of the state before `'scope` ends.
    let task = unsafe { spawn_in(&scope.state, &runtime, &mut ManuallyDrop::new(f), site, None) };
    ScopedJoinHandle(task, &scope.state)
}

impl Builder {
    /// As [`Scope::spawn`], with this builder's options.
    ///
    /// ```
    /// use gopark::task::{self, Builder};
    ///
    /// let client = String::from("alice");
    /// gopark::scope(|s| {
    ///     let check = || assert_eq!(task::current().unwrap().name(), Some(&*client));
    ///     Builder::new().name(&client).spawn_scoped(s, check).map(drop)
    /// })?;
    /// # std::io::Result::Ok(())
    /// ```
    ///
    /// # Errors
    ///
    /// As [`spawn`](Self::spawn).
    #[track_caller]
    pub fn spawn_scoped<'scope, F, T>(
        self,
        scope: &'scope Scope<'scope, '_>,
        f: F,
    ) -> io::Result<ScopedJoinHandle<'scope, T>>
    where
        F: FnOnce() -> T + Send + 'scope,
        T: Send + 'scope,
    {
        let (runtime, site) = (super::runtime::try_current()?, Location::caller());
        let options = Some(self.into_options(&runtime)?);
        // SAFETY: as in `spawn_at`.
        let task =
            unsafe { spawn_in(&scope.state, &runtime, &mut ManuallyDrop::new(f), site, options) };
        Ok(ScopedJoinHandle(task, &scope.state))
    }
}

/// # Safety
///
/// `f` is not used again, and what it and its result borrow outlives `scope`.
#[inline]
#[track_caller]
unsafe fn spawn_in<T: Send, F: FnOnce() -> T + Send>(
    scope: &ScopeState,
    runtime: &Shared,
    f: &mut ManuallyDrop<F>,
    site: Site,
    options: Option<Box<Options>>,
) -> Spawned<T> {
    // SAFETY: the job leaves the scope only when it is done with the closure and the result.
    let (mut task, joiner) = unsafe { packet::new_borrowing(f) };
    (task.kind.site, task.options) = (site, options);
    // A scoped task is a part of its spawner's work.
    if Worker::current_task().is_some_and(|spawner| spawner.has(Flags::DAEMON)) {
        let options = task.options.get_or_insert_default();
        options.flags = options.flags.with(Flags::DAEMON);
    }
    start_task((task, joiner), runtime, Some(scope))
}

/// Whether the caller is a task of `scope`, or a task of their scopes, however deep.
pub fn is_within(scope: &Scope<'_, '_>) -> bool {
    scope.state.contains_caller()
}

/// The right to wait for a task of a [`scope`], which has the example, or to abort it.
pub struct ScopedJoinHandle<'scope, T>(Spawned<T>, &'scope ScopeState);

impl<T> ScopedJoinHandle<'_, T> {
    /// As [`JoinHandle::join`](crate::JoinHandle::join). A panic that is taken here does not reach
    /// the scope.
    #[inline]
    #[track_caller]
    pub fn join(self) -> thread::Result<T> {
        self.0.join().inspect_err(|payload| self.1.note_joined(Cause::of(payload)))
    }

    /// Whether [`join`](Self::join) would return at once.
    #[track_caller]
    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }

    /// As [`JoinHandle::abort`](crate::JoinHandle::abort). The scope does not count that as a panic.
    ///
    /// ```
    /// gopark::scope(|s| s.spawn(|| gopark::chan::never::<()>().recv()).abort());
    /// ```
    #[cfg(panic = "unwind")]
    #[track_caller]
    pub fn abort(&self) {
        self.0.abort(Interrupts::NONE);
    }
}

/// Has `waker` woken once `task` has ended and its task-locals are gone, or dropped if that is so.
pub fn wake_at_end<T>(task: &ScopedJoinHandle<'_, T>, waker: Waker) {
    task.0.joiner.register(&waker);
}

/// Aborts `task`, and limits its waits for descriptors to the [`GRACE`](interrupt::GRACE).
#[track_caller]
pub fn abort_and_hurry<T>(task: &ScopedJoinHandle<'_, T>) {
    task.0.abort(Interrupts::HURRY);
}

/// Aborts `task` at every wait from now on.
#[track_caller]
pub fn abort_for_good<T>(task: &ScopedJoinHandle<'_, T>) {
    task.0.abort(Interrupts::INSIST);
}

/// Calls `f` with a [`Scope`], and waits for all tasks spawned in it, as [`std::thread::scope`] does.
///
/// Its tasks may borrow. In Go one would use a `sync.WaitGroup`.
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
/// If `f` panics, or a task that nobody joined did. Either way it first waits for all tasks, so one that
/// `f` was yet to stop keeps it waiting.
///
/// # Abort
///
/// An [abort](crate::JoinHandle::abort) of the caller reaches the scope's tasks, and those that are
/// spawned in it later never run. The scope still waits for them all. Then it unwinds if any was cut
/// short, and else the abort takes effect at the caller's next wait.
#[track_caller]
pub fn scope<'env, F, T>(f: F) -> T
where
    F: for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T,
{
    try_scope(f).unwrap_or_else(|payload| resume_unwind(payload))
}

/// As [`scope`], but gives the payload of `f`, of an abort or of shutdown in place of unwinding with it.
#[inline]
#[track_caller]
pub fn try_scope<'env, F, T>(f: F) -> thread::Result<T>
where
    F: for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T,
{
    static SCOPE: Reason = Reason::new("scope").uninterruptible();
    let (result, failure) = ScopeState::with(&SCOPE, |state| {
        // SAFETY: a `Scope` is only its state, which lives until `f` and all its tasks are over.
        f(unsafe { NonNull::from(state).cast().as_ref() })
    });
    let cause = result.as_ref().err().map(Cause::of);
    match failure {
        // An abort of `f` must not hide the panic of a task. Shutdown may: it makes tasks fail by the way.
        Some(Cause::Panic) if matches!(cause, None | Some(Cause::Abort)) => {
            panic!("a scoped task panicked")
        }
        Some(failure) if result.is_ok() && !thread::panicking() => {
            // Or its destructor would meet the very interrupt that is to be passed on.
            as_destructor(|| drop(result));
            catch_unwind(|| pass_on(failure))
        }
        _ => result,
    }
}

/// Ends a caller whose tasks were cut short, since it would else go on as if they had done their work.
#[cold]
#[track_caller]
fn pass_on(failure: Cause) -> ! {
    match Worker::current_task() {
        _ if failure == Cause::Abort => interrupt::unwind_aborted(),
        Some(task) if task.runtime().is_closing() => unwind(),
        _ => panic!("{SHUTDOWN_MESSAGE}"),
    }
}

/// Runs `f` as a task, on the runtime that [`spawn`](crate::spawn) would use, and waits for it.
///
/// A plain thread needs no such thing to use gopark. But each of its waits is a trip through the kernel,
/// so a `main` that is busy with channels or locks is much faster inside `run`.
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
///
/// # Abort
///
/// As for a [`scope`] with one task.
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
        Err(payload) => match Cause::of(&payload) {
            Cause::Panic => resume_unwind(payload),
            failure => pass_on(failure),
        },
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
    let mut f = ManuallyDrop::new(f);
    let mut task = None;
    let site = Location::caller();
    let (result, _) = ScopeState::with(&RUN, |scope| {
        // SAFETY: the scope is over before this function returns.
        task = Some(unsafe { spawn_in(scope, runtime, &mut f, site, None) });
        meanwhile();
    });
    result.and_then(|()| task.expect("it was spawned").joiner.join(&RUN))
}

crate::opaque_debug!(Scope<'scope, 'env>, ScopedJoinHandle<'scope, T>);
