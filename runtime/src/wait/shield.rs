//! Which interrupts may reach a task.
//!
//! | the task | admits |
//! |---|---|
//! | as a rule | all |
//! | is unwinding, or gopark is dropping a value on it | only [`HURRY`](Interrupts::HURRY) |
//! | is in a [`shield`] | none |
//!
//! An interrupt that is not admitted waits until it is. A scope lets through to its tasks what its owner
//! admitted when it opened the scope, also from inside `blocking`.

use crate::sched::Worker;
use crate::task::record::{Record, TaskRef};
use std::cell::Cell;
use std::ops::{BitAnd, BitOr};
use std::sync::atomic::{AtomicU8, Ordering::Relaxed, Ordering::SeqCst};
use std::thread;

/// A set of the ways to disturb a task from outside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Interrupts(pub(super) u8);

impl Interrupts {
    pub(crate) const NONE: Interrupts = Interrupts(0);
    /// Its runtime is closing, so it unwinds at every wait.
    pub(crate) const SHUTDOWN: Interrupts = Interrupts(1);
    /// It unwinds at one wait.
    pub(crate) const ABORT: Interrupts = Interrupts(2);
    /// From now on, each of its waits for a descriptor lasts no longer than the grace.
    pub(crate) const HURRY: Interrupts = Interrupts(4);
    /// From now on, an abort stays pending although it has been delivered.
    pub(crate) const INSIST: Interrupts = Interrupts(8);
    pub(crate) const ALL: Interrupts = Interrupts(15);

    #[inline]
    pub(crate) fn has(self, other: Interrupts) -> bool {
        self.0 & other.0 != 0
    }

    pub(crate) fn without(self, other: Interrupts) -> Interrupts {
        Interrupts(self.0 & !other.0)
    }
}

impl BitOr for Interrupts {
    type Output = Interrupts;

    #[inline]
    fn bitor(self, other: Interrupts) -> Interrupts {
        Interrupts(self.0 | other.0)
    }
}

impl BitAnd for Interrupts {
    type Output = Interrupts;

    #[inline]
    fn bitand(self, other: Interrupts) -> Interrupts {
        Interrupts(self.0 & other.0)
    }
}

/// A task's part in this. Its pending abort is in its parker.
#[derive(Default)]
pub(crate) struct Exposure {
    /// What it does not admit. Once it has started, only the task uses this.
    held_off: AtomicU8,
    /// `HURRY` and `INSIST`, once they have come. They stay until it ends.
    standing: AtomicU8,
    /// How many aborts it has met since `INSIST` came. Only the task uses this.
    pub(super) times_insisted: AtomicU8,
}

impl Exposure {
    /// For a task that has ended.
    #[inline]
    pub(crate) fn reset(&self) {
        self.held_off.store(0, Relaxed);
        self.standing.store(0, Relaxed);
        self.times_insisted.store(0, Relaxed);
    }

    /// For the task, or its spawner before it starts. Gives what was held off before.
    #[inline]
    pub(crate) fn hold_off(&self, interrupts: Interrupts) -> Interrupts {
        let before = self.held_off.load(Relaxed);
        self.held_off.store(before | interrupts.0, Relaxed);
        Interrupts(before)
    }

    #[inline]
    pub(crate) fn standing(&self) -> Interrupts {
        Interrupts(self.standing.load(SeqCst))
    }

    /// The caller looks at the task's parker next. A wait arms that, and then looks here.
    pub(super) fn note(&self, interrupts: Interrupts) {
        self.standing.fetch_or(interrupts.without(Interrupts::ABORT).0, SeqCst);
    }
}

/// What may reach the calling task, which is `task`, now.
#[inline]
pub(crate) fn admitted(task: &Record) -> Interrupts {
    // A second unwind would end the process.
    let most = if thread::panicking() { Interrupts::HURRY } else { Interrupts::ALL };
    most.without(Interrupts(task.exposure.held_off.load(Relaxed)))
}

thread_local! {
    /// On a worker that makes a blocking call: what the task admitted. On any other thread, all.
    pub(crate) static ADMITTED_BY_THREAD: Cell<Interrupts> = const { Cell::new(Interrupts::ALL) };
}

/// Calls `f`, and meanwhile the calling task admits at most what `at_most` gives for it.
#[inline]
fn admitting<T>(at_most: impl FnOnce(&Record) -> Interrupts, f: impl FnOnce() -> T) -> T {
    struct Restore(TaskRef, Interrupts);
    impl Drop for Restore {
        #[inline]
        fn drop(&mut self) {
            self.0.exposure.held_off.store(self.1.0, Relaxed);
        }
    }
    let Some(task) = Worker::current_task() else { return f() };
    let before = task.exposure.hold_off(Interrupts::ALL.without(at_most(&task)));
    let _restore = Restore(task, before);
    f()
}

/// Calls `f`, which drops values of the user's, on the terms that destructors have in an unwind.
#[inline]
pub fn as_destructor<T>(f: impl FnOnce() -> T) -> T {
    admitting(|_| Interrupts::HURRY, f)
}

/// Calls `f`, and lets no [abort](crate::JoinHandle::abort) or timeout of `Context::run` interrupt it.
/// It is for what must finish once it has begun, such as a commit.
///
/// ```
/// use gopark::context::{Context, Error};
/// use gopark::{task, timer};
/// use std::time::Duration;
///
/// let (ctx, cancel) = Context::background().with_cancel();
/// let mut committed = false;
/// let result = ctx.run(|| {
///     task::shield(|| {
///         cancel.cancel();
///         timer::sleep(Duration::from_millis(10));
///         committed = true;
///     });
///     timer::sleep(Duration::from_secs(3600));
/// });
/// assert_eq!((committed, result), (true, Err(Error::Canceled)));
/// ```
///
/// - An abort that comes meanwhile takes effect at the first wait afterwards, so a loop needs a wait
///   outside its shields. Shields nest.
/// - `f` runs in place, as the same task. On a plain thread it is simply called.
/// - The grace of `Context::run` does not apply, so give `f` a limit of its own if it could hang: a
///   socket's timeout works inside it, and so does another `Context::run`.
/// - It covers the tasks of the [scopes](crate::scope) that `f` opens, but not those of a scope that
///   was open before.
/// - The shutdown of a [`Runtime`](crate::Runtime) lets it finish too. The end of a simulation does not.
#[doc(alias = "uninterruptible", alias = "NonCancellable")]
pub fn shield<T>(f: impl FnOnce() -> T) -> T {
    // A simulation must be able to unwind a task that is part of a deadlock, to report that.
    let at_most = |task: &Record| match task.runtime().simulation {
        Some(_) => Interrupts::SHUTDOWN,
        None => Interrupts::NONE,
    };
    admitting(at_most, f)
}
