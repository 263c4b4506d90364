//! The tasks of a scope, and the way of an abort down to them.
//!
//! A scope's state lies on the stack of its *owner*, the task or thread that opened it. Whoever else
//! points to it is counted in `users`, and the owner leaves only when that is zero.
//!
//! Lock order: a packet, the record of its task, that task's scopes, the records of their tasks, and
//! so on down. An abort holds at most three of them, however deep the scopes nest.

#![allow(unsafe_code)]

use super::job::Payload;
use super::record::{Record, TaskRef};
use crate::sched::Worker;
use crate::time::Deadline;
use crate::wait::interrupt::{Aborted, is_shutdown};
use crate::wait::parker::Wakeup;
use crate::wait::{Reason, WaitQueue};
use slab::Slab;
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
            payload if payload.is::<Aborted>() => Cause::Abort,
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
}

#[derive(Default)]
struct Members {
    tasks: Slab<TaskRef>,
    /// Its tasks, the aborts on their way through it, and the owner until that waits.
    users: usize,
    /// Whether an abort of the owner has reached it. It then reaches later tasks too.
    aborted: bool,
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
        // SAFETY: its holder is counted as a user, or has locked the record in whose chain it is.
        unsafe { self.0.as_ref() }
    }
}

/// One count in a scope's `users`, and the key of the task that it is for.
pub(crate) struct Membership(ScopeRef, Option<u32>);

impl Membership {
    #[inline]
    pub(super) fn leave(self, failure: Option<Cause>) {
        let mut members = self.0.state().members.lock();
        self.1.map(|key| members.tasks.remove(key as usize));
        failure.inspect(|&failure| members.failures[failure as usize] += 1);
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
        // An abort does not reach what a destructor has begun.
        let owner = Worker::current_task().filter(|_| !thread::panicking());
        let mut chain = owner.as_ref().map(|owner| owner.details.lock());
        let members = WaitQueue::new(Members { users: 1, ..Members::default() });
        let state = ScopeState { members, outer: chain.as_ref().and_then(|chain| chain.scope) };
        if let (Some(chain), Some(owner)) = (&mut chain, owner) {
            chain.scope = Some(ScopeRef(NonNull::from(&state)));
            // An abort sets the task's bit before it looks at the chain.
            if owner.parker.abort_is_pending() {
                state.members.lock().aborted = true;
            }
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
        owner.inspect(|owner| owner.details.lock().scope = state.outer);

        let members = state.members.lock();
        // A task that was aborted by its own handle is no failure of the scope.
        let counts = |&failure: &Cause| {
            members.failures[failure as usize] > 0 && (failure != Cause::Abort || members.aborted)
        };
        (result, [Cause::Panic, Cause::Shutdown, Cause::Abort].into_iter().find(counts))
    }

    /// Counts a task that has not been queued yet, or with `None` one that its runtime refuses.
    #[inline]
    pub(crate) fn add(&self, task: Option<TaskRef>) -> Membership {
        let mut members = self.members.lock();
        members.users += 1;
        let key = task.map(|task| members.tasks.insert(task) as u32);
        if let (true, Some(task)) = (members.aborted, task) {
            // It has not started, so it does not wait.
            let _ = task.parker.abort();
        }
        Membership(ScopeRef(self.into()), key)
    }

    /// Whether no task of the scope is live.
    pub(crate) fn is_empty(&self) -> bool {
        self.members.lock().tasks.is_empty()
    }

    /// Somebody has joined a task that failed so.
    pub(crate) fn note_joined(&self, failure: Cause) {
        self.members.lock().failures[failure as usize] -= 1;
    }
}

/// An abort on its way. It is begun while its task is known to be live, and finished with no lock held.
#[derive(Default)]
#[must_use]
pub(crate) struct Abort {
    wakeups: Vec<Wakeup>,
    /// The scopes that it has yet to go through.
    scopes: Vec<Membership>,
}

impl Abort {
    pub(crate) fn begin(task: &Record) -> Abort {
        let mut abort = Abort::default();
        abort.reach(task);
        abort
    }

    fn reach(&mut self, task: &Record) {
        let details = task.details.lock();
        // Under the lock, so that the task opens no scope that misses both the bit and the walk.
        match task.parker.abort() {
            Some(wakeup) => self.wakeups.push(wakeup),
            // If the task never has to wait, only the monitor can get the abort to it.
            None => task.runtime().monitor.resume(),
        }
        for scope in std::iter::successors(details.scope, |scope| scope.state().outer) {
            let mut members = scope.state().members.lock();
            if members.users > 0 {
                (members.users, members.aborted) = (members.users + 1, true);
                self.scopes.push(Membership(scope, None));
            }
        }
    }

    pub(crate) fn finish(mut self) {
        while let Some(scope) = self.scopes.pop() {
            scope.0.state().members.lock().tasks.iter().for_each(|(_, task)| self.reach(task));
            scope.leave(None);
        }
        self.wakeups.into_iter().for_each(Wakeup::wake_urgently);
    }
}
