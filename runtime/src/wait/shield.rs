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

use crate::hook::in_simulation;
use crate::sched::Worker;
use std::ops::{BitAnd, BitOr};
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed, Ordering::SeqCst};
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
pub(crate) struct Exposure {
    /// What it does not admit. Once it has started, only the task uses this.
    held_off: AtomicU8,
    /// `HURRY` and `INSIST`, once they have come. They stay until it ends.
    standing: AtomicU8,
    /// Set in [`as_hurried_destructor`]. Only the task uses this.
    hurries_itself: AtomicBool,
    /// How many aborts it has met since `INSIST` came. Only the task uses this.
    pub(super) times_insisted: AtomicU8,
}

thread_local! {
    /// No interrupt reaches a thread. But it may hurry itself, and its scopes go by what it admits.
    static OF_THREAD: Exposure = const { Exposure::new() };
}

impl Exposure {
    pub(crate) const fn new() -> Exposure {
        Exposure {
            held_off: AtomicU8::new(0),
            standing: AtomicU8::new(0),
            hurries_itself: AtomicBool::new(false),
            times_insisted: AtomicU8::new(0),
        }
    }

    /// Lends that of the calling task, or else of the calling thread.
    #[inline]
    pub(crate) fn of_caller<R>(f: impl FnOnce(&Exposure) -> R) -> R {
        match Worker::current_task() {
            Some(task) => f(&task.exposure),
            None => OF_THREAD.with(f),
        }
    }

    /// For a task that has ended.
    #[inline]
    pub(crate) fn reset(&self) {
        self.held_off.store(0, Relaxed);
        self.standing.store(0, Relaxed);
        self.times_insisted.store(0, Relaxed);
    }

    /// For the task, or its spawner before it starts.
    #[inline]
    pub(crate) fn hold_off(&self, interrupts: Interrupts) {
        self.held_off.store(self.held_off.load(Relaxed) | interrupts.0, Relaxed);
    }

    /// For the caller's own: what may reach it now.
    #[inline]
    pub(crate) fn admitted(&self) -> Interrupts {
        // A second unwind would end the process.
        let most = if thread::panicking() { Interrupts::HURRY } else { Interrupts::ALL };
        most.without(Interrupts(self.held_off.load(Relaxed)))
    }

    #[inline]
    pub(crate) fn standing(&self) -> Interrupts {
        let standing = Interrupts(self.standing.load(SeqCst));
        if self.hurries_itself.load(Relaxed) { standing | Interrupts::HURRY } else { standing }
    }

    /// The caller looks at the task's parker next. A wait arms that, and then looks here.
    pub(super) fn note(&self, interrupts: Interrupts) {
        self.standing.fetch_or(interrupts.without(Interrupts::ABORT).0, SeqCst);
    }
}

/// Calls `f`, and meanwhile the caller's exposure is as `change` has made it.
#[inline]
fn with_changed_exposure<T>(change: impl FnOnce(&Exposure), f: impl FnOnce() -> T) -> T {
    struct Restore<'a> {
        exposure: &'a Exposure,
        held_off: u8,
        hurries_itself: bool,
    }
    impl Drop for Restore<'_> {
        #[inline]
        fn drop(&mut self) {
            self.exposure.held_off.store(self.held_off, Relaxed);
            self.exposure.hurries_itself.store(self.hurries_itself, Relaxed);
        }
    }
    Exposure::of_caller(|exposure| {
        let held_off = exposure.held_off.load(Relaxed);
        let hurries_itself = exposure.hurries_itself.load(Relaxed);
        let _restore = Restore { exposure, held_off, hurries_itself };
        change(exposure);
        f()
    })
}

/// Calls `f`, and meanwhile the caller admits `at_most` these.
#[inline]
pub(crate) fn admitting<T>(at_most: Interrupts, f: impl FnOnce() -> T) -> T {
    with_changed_exposure(|exposure| exposure.hold_off(Interrupts::ALL.without(at_most)), f)
}

/// Calls `f`, which drops values of the user's, on the terms that destructors have in an unwind.
#[inline]
pub fn as_destructor<T>(f: impl FnOnce() -> T) -> T {
    admitting(Interrupts::HURRY, f)
}

/// As [`as_destructor`], for values whose context has ended already. So their waits have a grace, even inside
/// a shield.
pub fn as_hurried_destructor<T>(f: impl FnOnce() -> T) -> T {
    let hurry = |exposure: &Exposure| {
        exposure.held_off.store(Interrupts::ALL.without(Interrupts::HURRY).0, Relaxed);
        exposure.hurries_itself.store(true, Relaxed);
    };
    with_changed_exposure(hurry, f)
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
/// - `f` runs in place, as the same task or thread.
/// - The grace of `Context::run` does not apply, so give `f` a limit of its own if it could hang: a
///   socket's timeout works inside it, and so does another `Context::run`.
/// - It covers the tasks of the [scopes](crate::scope) that `f` opens, but not those of a scope that
///   was open before.
/// - The shutdown of a [`Runtime`](crate::Runtime) lets it finish too. The end of a simulation does not.
#[doc(alias = "uninterruptible", alias = "NonCancellable")]
pub fn shield<T>(f: impl FnOnce() -> T) -> T {
    // A simulation must be able to unwind a task that is part of a deadlock, to report that.
    let at_most = if in_simulation() { Interrupts::SHUTDOWN } else { Interrupts::NONE };
    admitting(at_most, f)
}
