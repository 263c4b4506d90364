//! Starting tasks.

use super::join::{JoinHandle, Spawned};
use crate::config::check_stack_size;
use crate::sched::Shared;
use crate::sched::spawn::start;
use crate::task::job::{Flags, NewTask, Options};
use crate::task::packet::{self, Joiner};
use crate::task::scope::ScopeState;
use std::io;
use std::sync::Arc;

/// Starts a task on `runtime`, and in `scope`.
#[inline]
#[track_caller]
pub(super) fn start_task<T>(
    (task, joiner): (NewTask, Joiner<T>),
    runtime: &Shared,
    scope: Option<&ScopeState>,
) -> Spawned<T> {
    Spawned { task: start(task, runtime, scope), joiner }
}

/// Runs `f` as a new task. It is Go's `go` statement.
///
/// The task runs on the caller's runtime, or else on a default one that starts on first use. The handle
/// gives its result or its panic, and can [abort](JoinHandle::abort) it. Dropping the handle lets the
/// task run on. As in Go, the program ends when `main` returns, whatever tasks are left.
///
/// ```
/// let tasks: Vec<_> = (0..1000).map(|n| gopark::spawn(move || n * 2)).collect();
/// let sum: i32 = tasks.into_iter().map(|task| task.join().unwrap()).sum();
/// assert_eq!(sum, 999_000);
/// ```
///
/// The bounds are those of [`std::thread::spawn`]. What a task captures must be `Send`:
///
/// ```compile_fail,E0277
/// let shared = std::rc::Rc::new(1);
/// gopark::spawn(move || *shared);
/// ```
///
/// So must its result:
///
/// ```compile_fail,E0277
/// gopark::spawn(|| std::rc::Rc::new(1));
/// ```
///
/// And it borrows nothing, unless it is in a [`scope`](crate::scope):
///
/// ```compile_fail,E0373
/// let local = 1;
/// gopark::spawn(|| local + 1);
/// ```
///
/// # Panics
///
/// If the default runtime is needed and cannot start, as when an environment variable is bad.
#[doc(alias = "go")]
#[inline]
#[track_caller]
pub fn spawn<F, T>(f: F) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    let runtime = super::runtime::current();
    JoinHandle(start_task(packet::new(f), &runtime, None))
}

/// Spawns a task with a name, a stack size or a lane of its own, as [`std::thread::Builder`] does a
/// thread.
///
/// ```
/// use gopark::task;
///
/// let parser = task::Builder::new().name("parser").stack_size(4 << 20).spawn(|| {
///     assert_eq!(task::current().unwrap().name(), Some("parser"));
/// })?;
/// parser.join().unwrap();
/// # std::io::Result::Ok(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Builder {
    name: Option<String>,
    stack_size: Option<usize>,
    flags: Flags,
}

impl Builder {
    /// No name, and the runtime's stack size.
    pub fn new() -> Builder {
        Builder::default()
    }

    /// Names the task, for panics, dumps and traces.
    pub fn name(self, name: impl Into<String>) -> Builder {
        Builder { name: Some(name.into()), ..self }
    }

    /// Sets the size of the task's stack, in bytes. Such a stack is not pooled, so it costs some
    /// system calls.
    pub fn stack_size(self, bytes: usize) -> Builder {
        Builder { stack_size: Some(bytes), ..self }
    }

    /// Gives the task a *lane*, its thread-local storage, that no other live task shares, whatever the
    /// runtime's settings and however many tasks there are. If it can get none, it fails with the
    /// cause as its panic.
    ///
    /// ```
    /// let runtime = gopark::Runtime::builder().lanes(1).build()?;
    /// runtime.run(|| {
    ///     let id = || std::thread::current().id();
    ///     let theirs = gopark::task::Builder::new().own_lane().spawn(id)?.join().unwrap();
    ///     assert_ne!(theirs, id());
    ///     std::io::Result::Ok(())
    /// })?;
    /// # std::io::Result::Ok(())
    /// ```
    pub fn own_lane(self) -> Builder {
        Builder { flags: self.flags.with(Flags::OWN_LANE), ..self }
    }

    /// Marks a task that is meant to outlive the first task of a simulation, such as a logger, so that
    /// [`sim::check`](crate::simulation::check) does not call it a leak, nor the tasks of its scopes.
    /// It changes nothing else.
    ///
    /// ```
    /// use gopark::{chan, sim, task};
    ///
    /// let idle = || chan::never::<()>().recv();
    /// sim::check(0..10, || drop(task::Builder::new().daemon().spawn(idle))).unwrap();
    /// ```
    pub fn daemon(self) -> Builder {
        Builder { flags: self.flags.with(Flags::DAEMON), ..self }
    }

    /// As [`spawn`].
    ///
    /// # Errors
    ///
    /// If the stack size is out of range or cannot be had, or the default runtime cannot start.
    #[track_caller]
    pub fn spawn<F, T>(self, f: F) -> io::Result<JoinHandle<T>>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        let runtime = crate::api::runtime::try_current()?;
        let options = self.into_options(&runtime)?;
        let (mut task, joiner) = packet::new(f);
        task.options = Some(options);
        Ok(JoinHandle(start_task((task, joiner), &runtime, None)))
    }

    pub(super) fn into_options(self, runtime: &Shared) -> io::Result<Box<Options>> {
        let stack = self.stack_size.map(|size| runtime.stacks.single(check_stack_size(size)?));
        let name = self.name.map(Arc::from);
        Ok(Box::new(Options { name, stack: stack.transpose()?, flags: self.flags }))
    }
}
