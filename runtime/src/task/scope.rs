//! The tasks of a scope, and the way of an abort down to them.
//!
//! A scope's state lies on the stack of its *owner*, the task or thread that opened it. Whoever else
//! points to it is counted in `users`, and the owner leaves only when that is zero.
//!
//! Lock order: a packet, the record of its task, that task's scopes, the records of their tasks, and
//! so on down. An abort holds at most three of them, however deep the scopes nest.

#![allow(unsafe_code)]

use super::coroutine::with_frame;
use super::job::Payload;
use super::record::{Record, TaskRef};
use crate::hook::in_simulation;
use crate::sched::Worker;
use crate::time::Deadline;
use crate::wait::interrupt::{Aborted, Relentless, deliver, is_shutdown};
use crate::wait::parker::Wakeup;
use crate::wait::shield::{Exposure, Interrupts};
use crate::wait::{Reason, WaitQueue};
use slab::Slab;
use std::iter::successors;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;
use std::thread;

/// Why a task has no value to give.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    Panic,
    Shutdown,
    Abort,
}

impl Cause {
    pub(crate) fn of(payload: &Payload) -> Cause {
        match &**payload {
            payload if payload.is::<Aborted>() || payload.is::<Relentless>() => Cause::Abort,
            payload if is_shutdown(payload) => Cause::Shutdown,
            _ => Cause::Panic,
        }
    }
}

/// Whether `payload` is that of an abort or of shutdown, and so no panic of the user's.
pub fn is_interruption(payload: &Payload) -> bool {
    Cause::of(payload) != Cause::Panic
}

pub(crate) struct ScopeState {
    members: WaitQueue<Members>,
    /// The scope that the owner had open before this one.
    outer: Option<ScopeRef>,
    /// The scope that the owner is a task of.
    within: Option<ScopeRef>,
    /// What the owner admitted as it opened this. Nothing else gets through to the tasks, so what a
    /// destructor or a shield has begun is spared as they are.
    admitted: Interrupts,
}

#[derive(Default)]
struct Members {
    tasks: Slab<TaskRef>,
    /// Its tasks, the aborts on their way through it, and the owner until that waits.
    users: usize,
    /// The interrupts of the owner that have reached it. They reach later tasks too.
    received: Interrupts,
    /// How many of each [`Cause`] nobody has joined.
    failures: [isize; 3],
}

/// A scope that has not ended.
#[derive(Clone, Copy)]
pub(crate) struct ScopeRef(NonNull<ScopeState>);

// SAFETY: it stands for a reference, and all that changes is under a lock.
unsafe impl Send for ScopeRef {}
// SAFETY: as above.
unsafe impl Sync for ScopeRef {}

impl ScopeRef {
    fn state(&self) -> &ScopeState {
        // SAFETY: its holder is counted as a user, of this scope or of one within it, or has locked
        // the record in whose chain it is.
        unsafe { self.0.as_ref() }
    }
}

/// One count in a scope's `users`, and the key of the task that it is for.
pub(crate) struct Membership(ScopeRef, Option<u32>);

impl Membership {
    #[inline]
    pub(super) fn scope(&self) -> ScopeRef {
        self.0
    }

    #[inline]
    pub(super) fn leave(self, failure: Option<Cause>) {
        let mut members = self.0.state().members.lock();
        if let Some(key) = self.1 {
            members.tasks.remove(key as usize);
        }
        if let Some(failure) = failure {
            members.failures[failure as usize] += 1;
        }
        members.users -= 1;
        let owner = (members.users == 0).then(|| members.claim(0));
        drop((members, owner));
    }
}

impl ScopeState {
    /// Calls `body` with a new scope, and then waits for its tasks, whatever happens. Also gives the
    /// failure of theirs that the owner must pass on.
    #[track_caller]
    pub(crate) fn with<T>(
        reason: &'static Reason,
        body: impl FnOnce(&ScopeState) -> T,
    ) -> (thread::Result<T>, Option<Cause>) {
        let owner = Worker::current_task();
        let mut chain = owner.as_ref().map(|owner| owner.details.lock());
        // An interrupt marks the task, and walks its chain, under the lock that we hold.
        let is_aborted = owner.is_some_and(|owner| owner.parker.abort_is_pending());
        let pending = if is_aborted { Interrupts::ABORT } else { Interrupts::NONE };
        let let_through = Exposure::of_caller(Exposure::admitted);
        let received = (pending | Exposure::of_caller(Exposure::standing)) & let_through;
        let members = Members { users: 1, received, ..Members::default() };
        let state = ScopeState {
            members: WaitQueue::new(members),
            outer: chain.as_ref().and_then(|chain| chain.scope),
            within: scope_of_caller(),
            admitted: let_through,
        };
        if let Some(chain) = &mut chain {
            chain.scope = Some(ScopeRef(NonNull::from(&state)));
        }
        drop(chain);

        let result = catch_unwind(AssertUnwindSafe(|| body(&state)));
        let mut members = state.members.lock();
        members.users -= 1;
        if members.users > 0 {
            static AFTER_PANIC: Reason =
                Reason::new("a scope whose body has panicked").uninterruptible();
            let has_panicked = result.as_ref().is_err_and(|payload| !is_interruption(payload));
            let reason = if has_panicked { &AFTER_PANIC } else { reason };
            debug_assert!(!reason.is_interruptible());
            members.wait(0, (), reason, Deadline::NEVER).0.woken();
        } else {
            drop(members);
        }
        if let Some(owner) = owner {
            owner.details.lock().scope = state.outer;
        }

        let members = state.members.lock();
        // A task that was aborted by its own handle is no failure of the scope.
        let was_aborted = members.received.has(Interrupts::ABORT);
        let counts = |&failure: &Cause| {
            members.failures[failure as usize] > 0 && (failure != Cause::Abort || was_aborted)
        };
        (result, [Cause::Panic, Cause::Shutdown, Cause::Abort].into_iter().find(counts))
    }

    /// Counts a task that has not been queued yet, or with `None` one that its runtime refuses.
    #[inline]
    pub(crate) fn add(&self, task: Option<TaskRef>) -> Membership {
        let mut members = self.members.lock();
        members.users += 1;
        let key = task.map(|task| members.tasks.insert(task) as u32);
        if let Some(task) = task {
            // A simulation must be able to end its first task, whatever its caller admits.
            let is_first = || task.runtime().simulation.is_some() && !in_simulation();
            if self.is_spared_by_shutdown() && !is_first() {
                task.exposure.hold_off(Interrupts::SHUTDOWN);
            }
            if members.received != Interrupts::NONE {
                // It has not started, so it does not wait.
                let _ = deliver(&task, members.received);
            }
        }
        Membership(ScopeRef(self.into()), key)
    }

    /// Whether it was opened in a shield or a destructor.
    #[inline]
    pub(crate) fn is_spared_by_shutdown(&self) -> bool {
        !self.admitted.has(Interrupts::SHUTDOWN)
    }

    /// Whether no task of the scope is live.
    pub(crate) fn is_empty(&self) -> bool {
        self.members.lock().tasks.is_empty()
    }

    /// Whether the caller is one of its tasks, or a task of their scopes, however deep.
    pub(crate) fn contains_caller(&self) -> bool {
        let mut scopes = successors(scope_of_caller(), |scope| scope.state().within);
        scopes.any(|scope| scope.0 == NonNull::from(self))
    }

    /// Somebody has joined a task that failed so.
    pub(crate) fn note_joined(&self, failure: Cause) {
        self.members.lock().failures[failure as usize] -= 1;
    }
}

fn scope_of_caller() -> Option<ScopeRef> {
    with_frame(|frame| frame.scope.get()).flatten()
}

/// An abort on its way, with any other interrupts that it brings. It is begun while its task is known
/// to be live, and finished with no lock held.
#[derive(Default)]
#[must_use]
pub(crate) struct Abort {
    wakeups: Vec<Wakeup>,
    /// The scopes that it has yet to go through, and what each lets through.
    scopes: Vec<(Membership, Interrupts)>,
}

impl Abort {
    pub(crate) fn begin(task: &Record, others: Interrupts) -> Abort {
        let mut abort = Abort::default();
        abort.reach(task, Interrupts::ABORT | others);
        abort
    }

    fn reach(&mut self, task: &Record, interrupts: Interrupts) {
        let details = task.details.lock();
        // Under the lock, so that the task opens no scope that misses both the mark and the walk.
        match deliver(task, interrupts) {
            Some(wakeup) => self.wakeups.push(wakeup),
            // If the task never has to wait, only the monitor can get the abort to it.
            None => task.runtime().monitor.note_abort(),
        }
        for scope in successors(details.scope, |scope| scope.state().outer) {
            let let_through = interrupts & scope.state().admitted;
            let mut members = scope.state().members.lock();
            if members.users > 0 && let_through != Interrupts::NONE {
                members.users += 1;
                members.received = members.received | let_through;
                self.scopes.push((Membership(scope, None), let_through));
            }
        }
    }

    pub(crate) fn finish(mut self) {
        while let Some((scope, interrupts)) = self.scopes.pop() {
            for (_, task) in &scope.0.state().members.lock().tasks {
                self.reach(task, interrupts);
            }
            scope.leave(None);
        }
        self.wakeups.into_iter().for_each(Wakeup::wake_urgently);
    }
}
