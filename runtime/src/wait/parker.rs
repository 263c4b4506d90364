//! Park and ready, and the one place where the race to end a wait is settled.
//!
//! A task may be readied before it has finished suspending. That needs no handshake: its worker
//! still holds its lane, so nobody can resume it yet.

use super::blocked::BlockedThread;
use super::interrupt::{self, unwind};
use super::note::Note;
use crate::clock::Deadline;
use crate::sched::worker::Worker;
use crate::task::coroutine::{Pause, pause};
use crate::task::record::{Runnable, TaskRef};
use crate::util::shim::AtomicU64;
use std::marker::PhantomData;
use std::panic::Location;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::*;

// A parker's word: one of these in the low three bits, and a number above them.
const WOKEN: u64 = 0; // the number is the token of the waiter that was claimed
const TIMED_OUT: u64 = 1;
const SHUT_DOWN: u64 = 2;
const ARMED: u64 = 4; // a bit, set in the two states below
const ARMED_UNINTERRUPTIBLY: u64 = 5; // shutdown must leave it alone
const KIND_BITS: u32 = 3;
const KIND: u64 = (1 << KIND_BITS) - 1;

/// Why somebody waits, for dumps and traces.
#[derive(Debug)]
pub struct Reason {
    pub(crate) name: &'static str,
    uninterruptible: bool,
    pub(crate) external: bool,
}

impl Reason {
    /// A wait that other tasks or threads end, and that shutdown interrupts.
    pub const fn new(name: &'static str) -> Reason {
        Reason { name, uninterruptible: false, external: false }
    }

    /// Shutdown does not interrupt this wait.
    pub const fn uninterruptible(self) -> Reason {
        Reason { uninterruptible: true, ..self }
    }

    /// Something outside the process may end this wait, so it is never part of a deadlock.
    pub(crate) const fn external(self) -> Reason {
        Reason { external: true, ..self }
    }
}

/// How a wait ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "a task that is shut down must unwind"]
pub enum Outcome {
    /// The waiter with this token was claimed.
    Woken(usize),
    /// The deadline came first.
    TimedOut,
    /// The task's runtime is shutting down: tidy up, then call [`unwind`].
    ShutDown,
}

impl Outcome {
    /// Whether the waiter was woken, as opposed to timed out. Unwinds on shutdown.
    #[inline]
    pub fn woken(self) -> bool {
        match self {
            Outcome::Woken(_) => true,
            Outcome::TimedOut => false,
            Outcome::ShutDown => unwind(),
        }
    }
}

/// The one who waits. A task has its parker in its record, a thread on its stack.
pub(crate) struct Parker {
    word: AtomicU64,
    sleeper: Sleeper,
}

enum Sleeper {
    Task(TaskRef),
    Thread(Note),
}

/// The duty to wake a parker, which falls to whoever settled it. The parker waits until then.
#[must_use]
pub(crate) struct Wakeup(NonNull<Parker>);

impl Parker {
    pub(crate) fn of_task(task: TaskRef) -> Parker {
        Parker { word: AtomicU64::new(WOKEN), sleeper: Sleeper::Task(task) }
    }

    pub(crate) fn is_armed(&self) -> bool {
        self.word.load(Relaxed) & ARMED != 0
    }

    pub(crate) fn has_timed_out(&self) -> bool {
        self.word.load(Relaxed) == TIMED_OUT
    }

    #[inline]
    fn settle(&self, outcome: u64, may: impl Fn(u64) -> bool) -> Option<Wakeup> {
        let word = self.word.load(SeqCst);
        // While a waiter or timer points here the word changes once, so one attempt is enough.
        let won = word & ARMED != 0
            && may(word)
            && self.word.compare_exchange(word, outcome, AcqRel, Relaxed).is_ok();
        won.then(|| Wakeup(self.into()))
    }

    #[inline]
    pub(super) fn claim(&self, token: usize) -> Option<Wakeup> {
        self.settle(WOKEN | (token as u64) << KIND_BITS, |_| true)
    }

    pub(crate) fn time_out(&self) -> Option<Wakeup> {
        self.settle(TIMED_OUT, |_| true)
    }

    pub(crate) fn shut_down(&self) -> Option<Wakeup> {
        self.settle(SHUT_DOWN, |word| word != ARMED_UNINTERRUPTIBLY)
    }
}

impl Wakeup {
    /// # Safety
    ///
    /// The caller settled `parker`, and forgot the wake-up that it got.
    #[inline]
    pub(super) unsafe fn remake(parker: *const Parker) -> Wakeup {
        // SAFETY: a settled parker is alive until it is woken.
        Wakeup(unsafe { &*parker }.into())
    }

    /// Wakes a thread; hands a task to the caller, to be queued.
    #[inline]
    pub(crate) fn into_runnable(self) -> Option<Runnable> {
        // SAFETY: the parker waits for this very call.
        match unsafe { &self.0.as_ref().sleeper } {
            // SAFETY: the task has parked, or is about to, and only we may queue it.
            Sleeper::Task(task) => Some(unsafe { Runnable::new(*task) }),
            Sleeper::Thread(note) => {
                // SAFETY: the thread waits until the note is rung, and only we may ring it.
                unsafe { Note::ring(note) };
                None
            }
        }
    }

    /// Go's `goready`.
    #[inline]
    pub(crate) fn wake(self) {
        if let Some(task) = self.into_runnable() {
            crate::sched::ready(task);
        }
    }
}

/// One wait of the calling task or thread, from arming to waking.
pub struct Wait {
    /// Used if the caller is a plain thread. For a task it only says which.
    own: Parker,
    reason: &'static Reason,
    site: &'static Location<'static>,
    not_send: PhantomData<*mut ()>,
}

impl Wait {
    /// Arms the caller's parker.
    ///
    /// # Safety
    ///
    /// The caller calls [`park`](Self::park) once, and until then neither unwinds, nor yields, nor
    /// starts another wait.
    #[inline]
    #[track_caller]
    pub unsafe fn arm(reason: &'static Reason) -> Wait {
        let site = Location::caller();
        let sleeper = match Worker::current_task() {
            Some(task) => {
                task.describe_wait(reason, site);
                let may_unwind = !reason.uninterruptible && interrupt::is_allowed(&task);
                let word =
                    if may_unwind || cfg!(panic = "abort") { ARMED } else { ARMED_UNINTERRUPTIBLY };
                // Shutdown sets `closing` and then looks at this word; `park` does the reverse.
                task.parker.word.store(word, SeqCst);
                Sleeper::Task(task)
            }
            None => Sleeper::Thread(Note::new()),
        };
        Wait {
            own: Parker { word: AtomicU64::new(ARMED), sleeper },
            reason,
            site,
            not_send: PhantomData,
        }
    }

    #[inline]
    pub(super) fn parker(&self) -> &Parker {
        match &self.own.sleeper {
            Sleeper::Task(task) => &task.parker,
            Sleeper::Thread(_) => &self.own,
        }
    }

    /// Sleeps until the wait is settled, by a claim, by `deadline` or by shutdown.
    ///
    /// # Safety
    ///
    /// Called once.
    #[doc(alias = "gopark")]
    #[inline]
    pub unsafe fn park(&self, deadline: Deadline) -> Outcome {
        match &self.own.sleeper {
            Sleeper::Task(task) => park_task(*task, deadline),
            Sleeper::Thread(note) => self.park_thread(note, deadline),
        }
        let word = self.parker().word.load(Acquire);
        match word & KIND {
            WOKEN => Outcome::Woken((word >> KIND_BITS) as usize),
            TIMED_OUT => Outcome::TimedOut,
            _ => Outcome::ShutDown,
        }
    }

    #[inline(never)]
    fn park_thread(&self, note: &Note, deadline: Deadline) {
        if deadline == Deadline::NEVER && !self.reason.external {
            note.sleep_watched(BlockedThread::new(self.reason, self.site));
        } else if !note.sleep_until(deadline) && self.own.time_out().is_none() {
            // We lost to a claim, whose owner is about to ring.
            note.sleep_until(Deadline::NEVER);
        }
    }

    /// Without unwinding even an uninterruptible wait is interrupted, and its task is leaked on the spot.
    #[inline]
    pub(super) fn abandon_if_uninterruptible(&self, outcome: Outcome) {
        if cfg!(panic = "abort") && self.reason.uninterruptible && outcome == Outcome::ShutDown {
            unwind();
        }
    }
}

#[inline]
fn park_task(task: TaskRef, deadline: Deadline) {
    let parker = &task.parker;
    // A task that settles its own wait has nobody to wake.
    if task.runtime().is_closing() && parker.shut_down().is_some() {
        return;
    }
    if deadline == Deadline::NEVER {
        pause(Pause::Park);
    } else if deadline != Deadline::PASSED || parker.time_out().is_none() {
        park_task_until(task, deadline);
    }
}

#[inline(never)]
fn park_task_until(task: TaskRef, deadline: Deadline) {
    let (heap, key) = task.runtime().add_timer(deadline, crate::timers::Action::TimeOut(task));
    pause(Pause::Park);
    if task.parker.has_timed_out() {
        task.prefetch.warm_follower();
    } else {
        heap.cancel(key);
    }
}

/// Parks the calling task, or sleeps the calling thread, until `deadline`.
#[track_caller]
pub fn sleep(deadline: Deadline) {
    static SLEEP: Reason = Reason::new("sleep");
    // SAFETY: armed, then parked at once.
    let outcome = unsafe { Wait::arm(&SLEEP).park(deadline) };
    outcome.woken();
}

crate::opaque_debug!(Wait);
