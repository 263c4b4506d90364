//! Park and ready, and the one place where the race to end a wait is settled.
//!
//! A task may be readied before it has finished suspending. That needs no handshake: its worker
//! still holds its lane, so nobody can resume it yet.

#![allow(unsafe_code)]

use super::interrupt::{self, unwind};
use super::note::Note;
use super::shield::Interrupts;
use crate::debug::probes::blocked::BlockedThread;
use crate::sched::Worker;
use crate::task::coroutine::{Pause, pause, pause_task};
use crate::task::record::{Runnable, Site, TaskRef};
use crate::time::Deadline;
use gopark_lanes::util::shim::AtomicU64;
use std::marker::PhantomData;
use std::panic::Location;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::*;

// A parker's word is a state, flags, and above them the token of the waiter that was claimed.
const WOKEN: u64 = 0;
const TIMED_OUT: u64 = 1;
const SHUT_DOWN: u64 = 2;
const ABORTED: u64 = 3;
const HURRIED: u64 = 4;
const ARMED: u64 = 8;
const STATE: u64 = 15;
/// While it is armed: the interrupts that may end this wait.
const MAY_SHUT_DOWN: u64 = flags(Interrupts::SHUTDOWN);
const MAY_ABORT: u64 = flags(Interrupts::ABORT);
const MAY_HURRY: u64 = flags(Interrupts::HURRY);
/// An abort has found no wait that it could end, and is to meet the next.
const ABORT_PENDING: u64 = 256;
const TOKEN_SHIFT: u32 = 9;

const fn flags(interrupts: Interrupts) -> u64 {
    (interrupts.0 as u64) << 4
}

/// Why somebody waits, for dumps and traces.
#[derive(Debug)]
pub struct Reason {
    pub(crate) name: &'static str,
    /// What may end the wait.
    interrupts: Interrupts,
    pub(crate) external: bool,
    /// For an external wait: whether its end could still wake anybody else.
    pub(crate) matters: fn() -> bool,
    pub(crate) is_lock: bool,
}

impl Reason {
    /// A wait that other tasks or threads end, and that shutdown or an abort interrupts.
    pub const fn new(name: &'static str) -> Reason {
        let interrupts = Interrupts(Interrupts::SHUTDOWN.0 | Interrupts::ABORT.0);
        Reason { name, interrupts, external: false, matters: || true, is_lock: false }
    }

    /// Neither shutdown nor an abort interrupts this wait.
    pub const fn uninterruptible(self) -> Reason {
        Reason { interrupts: Interrupts::NONE, ..self }
    }

    /// The waiter gives up at its [`end_of_grace`](interrupt::end_of_grace), which it must make a part
    /// of its deadline. If the grace begins during the wait, that times out early, to be begun again.
    pub const fn with_grace(self) -> Reason {
        Reason { interrupts: Interrupts(self.interrupts.0 | Interrupts::HURRY.0), ..self }
    }

    /// It is for a lock, whose [`Holders`](crate::debug::probes::holders::Holders) a report can name.
    pub const fn lock(self) -> Reason {
        Reason { is_lock: true, ..self }
    }

    /// Something outside the process may end this wait, so it is never part of a deadlock.
    pub const fn external(self) -> Reason {
        Reason { external: true, ..self }
    }

    /// As [`external`](Self::external), for a task that serves others: it hides no deadlock of theirs
    /// while `matters` says that it has nobody to wake. That must not wait.
    pub const fn external_while(self, matters: fn() -> bool) -> Reason {
        Reason { external: true, matters, ..self }
    }

    pub(crate) fn is_interruptible(&self) -> bool {
        self.interrupts != Interrupts::NONE
    }
}

/// How a wait ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "a task that is interrupted must unwind"]
pub enum Outcome {
    /// The waiter with this token was claimed.
    Woken(usize),
    /// The deadline came first, or a wait [with a grace](Reason::with_grace) needs an earlier one.
    TimedOut,
    /// The task was aborted, or its runtime is shutting down: tidy up, then call [`unwind`].
    Interrupted,
}

impl Outcome {
    /// Whether the waiter was woken, as opposed to timed out. Unwinds if it was interrupted.
    #[inline]
    pub fn woken(self) -> bool {
        match self {
            Outcome::Woken(_) => true,
            Outcome::TimedOut => false,
            Outcome::Interrupted => unwind(),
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

    /// For a task that has ended.
    #[inline]
    pub(crate) fn reset(&self) {
        self.word.store(WOKEN, Relaxed);
    }

    pub(crate) fn is_armed(&self) -> bool {
        self.word.load(Relaxed) & ARMED != 0
    }

    pub(crate) fn has_timed_out(&self) -> bool {
        self.word.load(Relaxed) & STATE == TIMED_OUT
    }

    #[inline]
    pub(crate) fn abort_is_pending(&self) -> bool {
        self.word.load(Relaxed) & ABORT_PENDING != 0
    }

    /// For its owner, outside a wait. Returns whether an abort was pending.
    #[inline]
    pub(crate) fn take_abort(&self) -> bool {
        self.abort_is_pending() && self.word.fetch_and(!ABORT_PENDING, Acquire) & ABORT_PENDING != 0
    }

    /// Begins a wait. Returns whether an abort was pending, which the caller must then repeat.
    #[inline]
    fn arm(&self, flags: u64) -> bool {
        // Shutdown sets `closing` and then looks at this word; `park` does the reverse.
        let before = self.word.swap(ARMED | flags, SeqCst);
        debug_assert!(before & ARMED == 0, "a task began a wait inside another");
        before & ABORT_PENDING != 0
    }

    /// For its owner, who has armed it: does what an interrupt that came earlier could not. Returns
    /// whether that has ended the wait, which then needs no wake-up.
    #[inline(always)]
    fn interrupt_self(
        &self,
        owes_abort: bool,
        is_closing: impl FnOnce() -> bool,
        missed_grace: impl FnOnce() -> bool,
    ) -> bool {
        owes_abort && self.abort().is_some()
            || is_closing() && self.shut_down().is_some()
            || missed_grace() && self.hurry().is_some()
    }

    /// Ends the wait, if there is one and it has the `needed` flags.
    #[inline]
    fn settle(&self, outcome: u64, needed: u64) -> Option<Wakeup> {
        let may = |word: u64| word & (ARMED | needed) == ARMED | needed;
        let settle = |word| may(word).then_some(outcome | word & ABORT_PENDING);
        self.word.fetch_update(SeqCst, SeqCst, settle).ok().map(|_| Wakeup(self.into()))
    }

    #[inline]
    pub(super) fn claim(&self, token: usize) -> Option<Wakeup> {
        self.settle(WOKEN | (token as u64) << TOKEN_SHIFT, 0)
    }

    pub(crate) fn time_out(&self) -> Option<Wakeup> {
        self.settle(TIMED_OUT, 0)
    }

    pub(crate) fn shut_down(&self) -> Option<Wakeup> {
        self.settle(SHUT_DOWN, MAY_SHUT_DOWN)
    }

    /// Unlike after `time_out`, the wait's timer is still set.
    pub(super) fn hurry(&self) -> Option<Wakeup> {
        self.settle(HURRIED, MAY_HURRY)
    }

    /// Ends the present wait, or else leaves word for the next. That is one step, so it does only one.
    pub(crate) fn abort(&self) -> Option<Wakeup> {
        let ends_wait = |word| word & (ARMED | MAY_ABORT) == ARMED | MAY_ABORT;
        let abort = |word| Some(if ends_wait(word) { ABORTED } else { word | ABORT_PENDING });
        let (Ok(old) | Err(old)) = self.word.fetch_update(SeqCst, SeqCst, abort);
        ends_wait(old).then(|| Wakeup(self.into()))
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

    /// As [`wake`](Self::wake), for an abort. The task does not wait behind a batch.
    pub(crate) fn wake_urgently(self) {
        if let Some(task) = self.into_runnable() {
            crate::sched::ready_urgently(task);
        }
    }
}

/// One wait of the calling task or thread, from arming to waking.
pub struct Wait {
    /// Used if the caller is a plain thread. For a task it only says which.
    own: Parker,
    reason: &'static Reason,
    site: Site,
    /// Whether arming took a pending abort out of the word.
    owes_abort: bool,
    not_send: PhantomData<*mut ()>,
}

impl Wait {
    /// Arms the caller's parker, for the user's call at `site`.
    ///
    /// # Safety
    ///
    /// The caller calls [`park`](Self::park) once, and until then neither unwinds, nor yields, nor
    /// starts another wait.
    #[inline(always)]
    pub unsafe fn arm(reason: &'static Reason, site: Site) -> Wait {
        let (sleeper, owes_abort) = match Worker::current_task() {
            Some(task) => {
                task.describe_wait(reason, site);
                let mut interrupts = reason.interrupts;
                if cfg!(panic = "abort") {
                    // Those whom it waits for are leaked, so it would never end.
                    interrupts = interrupts | Interrupts::SHUTDOWN;
                }
                (Sleeper::Task(task), task.parker.arm(flags(interrupts & task.exposure.admitted())))
            }
            None => (Sleeper::Thread(Note::new()), false),
        };
        let own = Parker { word: AtomicU64::new(ARMED), sleeper };
        Wait { own, reason, site, owes_abort, not_send: PhantomData }
    }

    #[inline]
    pub(super) fn parker(&self) -> &Parker {
        match &self.own.sleeper {
            Sleeper::Task(task) => &task.parker,
            Sleeper::Thread(_) => &self.own,
        }
    }

    /// Sleeps until the wait is settled, by a claim, by `deadline` or by an interruption.
    ///
    /// # Safety
    ///
    /// Called once.
    #[doc(alias = "gopark")]
    #[inline(always)] // Each return after a switch is likely to be mispredicted.
    pub unsafe fn park(&self, deadline: Deadline) -> Outcome {
        match &self.own.sleeper {
            Sleeper::Task(task) => {
                let is_closing = || task.runtime().is_closing();
                let missed_grace = || {
                    task.exposure.standing().has(Interrupts::HURRY) && self.outlasts_grace(deadline)
                };
                if !task.parker.interrupt_self(self.owes_abort, is_closing, missed_grace) {
                    park_task(*task, deadline);
                }
            }
            Sleeper::Thread(note) => self.park_thread(note, deadline),
        }
        let word = self.parker().word.load(Acquire);
        match word & STATE {
            WOKEN => Outcome::Woken((word >> TOKEN_SHIFT) as usize),
            TIMED_OUT | HURRIED => Outcome::TimedOut,
            state => {
                interrupt::note_cause(state == ABORTED);
                Outcome::Interrupted
            }
        }
    }

    #[cold]
    fn outlasts_grace(&self, deadline: Deadline) -> bool {
        self.reason.interrupts.has(Interrupts::HURRY) && interrupt::end_of_grace() < deadline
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
        if cfg!(panic = "abort")
            && !self.reason.is_interruptible()
            && outcome == Outcome::Interrupted
        {
            unwind();
        }
    }
}

#[inline(always)]
fn park_task(task: TaskRef, deadline: Deadline) {
    let parker = &task.parker;
    if deadline == Deadline::NEVER {
        // SAFETY: a `Wait` stays with the task that armed it.
        unsafe { pause_task(&task, Pause::Park) };
    } else if deadline != Deadline::PASSED || parker.time_out().is_none() {
        park_task_until(task, deadline);
    }
}

#[inline(never)]
fn park_task_until(task: TaskRef, deadline: Deadline) {
    let (heap, key) = task.runtime().add_timer(deadline, crate::timers::Action::TimeOut(task));
    pause(Pause::Park);
    if !task.parker.has_timed_out() {
        heap.cancel(key);
    }
}

/// Parks the calling task, or sleeps the calling thread, until `deadline`.
#[track_caller]
pub fn sleep(deadline: Deadline) {
    static SLEEP: Reason = Reason::new("sleep");
    // SAFETY: armed, then parked at once.
    let outcome = unsafe { Wait::arm(&SLEEP, Location::caller()).park(deadline) };
    outcome.woken();
}

crate::opaque_debug!(Wait);

#[cfg(all(test, gopark_loom))]
mod models {
    use super::*;
    use loom::sync::Arc;
    use loom::sync::atomic::{AtomicBool, fence};
    use loom::thread;

    /// A task's parker, and the flag of a shutdown or a grace. A wake-up is a `true` from whoever has
    /// settled it.
    struct World(Parker, AtomicBool);

    impl World {
        fn new() -> Arc<World> {
            let sleeper = Sleeper::Thread(Note::new());
            Arc::new(World(Parker { word: AtomicU64::new(WOKEN), sleeper }, AtomicBool::new(false)))
        }
    }

    fn hurry(world: &World) -> bool {
        world.1.store(true, SeqCst);
        fence(SeqCst);
        world.0.hurry().is_some()
    }

    /// Races an abort and a `rival` against one wait with these `flags`.
    fn abort_beside(flags: u64, rival: fn(&World) -> bool) {
        crate::layer::model(move || {
            let world = World::new();
            let start = |act: fn(&World) -> bool| {
                let world = world.clone();
                thread::spawn(move || act(&world))
            };
            let World(parker, flag) = &*world;
            let aborter = start(|world| world.0.abort().is_some());
            let owes_abort = parker.arm(flags);
            // loom models SeqCst only in fences.
            fence(SeqCst);
            let rival = start(rival);
            let is_set = || flag.load(SeqCst);
            let by_itself = parker.interrupt_self(owes_abort, is_set, is_set);
            let settled = [by_itself, aborter.join().unwrap(), rival.join().unwrap()];
            assert_eq!(settled.into_iter().filter(|&won| won).count(), 1, "one ends the wait");
            let delivered = parker.word.load(Relaxed) & STATE == ABORTED;
            assert_ne!(delivered, parker.take_abort(), "the abort is delivered, or still pending");
            assert!(!delivered || flags & MAY_ABORT != 0);
        });
    }

    #[test]
    fn an_abort_that_races_a_wake_up_is_neither_lost_nor_doubled() {
        abort_beside(MAY_ABORT, |world| world.0.claim(3).is_some());
        abort_beside(0, |world| world.0.claim(3).is_some());
    }

    #[test]
    fn an_abort_that_races_a_timeout_is_neither_lost_nor_doubled() {
        abort_beside(MAY_ABORT, |world| world.0.time_out().is_some());
    }

    #[test]
    fn an_abort_that_races_shutdown_is_neither_lost_nor_doubled() {
        abort_beside(MAY_ABORT | MAY_SHUT_DOWN, |world| {
            world.1.store(true, SeqCst);
            fence(SeqCst);
            world.0.shut_down().is_some()
        });
    }

    #[test]
    fn an_abort_that_races_a_hurry_is_neither_lost_nor_doubled() {
        for flags in [MAY_HURRY, MAY_HURRY | MAY_ABORT] {
            abort_beside(flags, hurry);
        }
    }

    #[test]
    fn a_hurry_reaches_a_wait_that_is_just_beginning() {
        crate::layer::model(|| {
            let world = World::new();
            let theirs = world.clone();
            let other = thread::spawn(move || hurry(&theirs));
            let owes_abort = world.0.arm(MAY_HURRY);
            fence(SeqCst);
            let by_itself = world.0.interrupt_self(owes_abort, || false, || world.1.load(SeqCst));
            assert_ne!(by_itself, other.join().unwrap(), "one ends the wait");
            assert!(!world.0.has_timed_out(), "its timer must be cancelled");
        });
    }
}
