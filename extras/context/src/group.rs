//! Tasks that succeed or fail together.

#![allow(unsafe_code)]

use crate::{Cancel, Context};
use gopark_runtime::layer::{
    Claims, Deadline, Lock, Reason, WaitQueue, is_interruption, report_panic, try_scope, wait_point,
};
use gopark_runtime::{Aborted, Scope};
use std::any::Any;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// Spawns the tasks of a [`Context::group`], which has the example.
#[doc(alias = "errgroup")]
pub struct Group<'scope, 'env: 'scope, E> {
    /// A `Scope<'scope, 'env>`. No reference can be kept, since the group must outlive it.
    scope: AtomicPtr<()>,
    lifetimes: PhantomData<&'scope Scope<'scope, 'env>>,
    context: Context,
    cancel: Cancel,
    first_failure: Lock<Option<Failure<E>>>,
    /// Whoever is woken here has been counted in already.
    count: WaitQueue<Count>,
}

enum Failure<E> {
    Error(E),
    Panic(Box<dyn Any + Send>),
}

struct Count {
    running: usize,
    limit: usize,
}

/// One in a group's count of running tasks.
struct Place<'a>(&'a WaitQueue<Count>);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        amend(self.0, |count| count.running -= 1);
    }
}

/// Changes the count, and lets in those for whom there is room then.
fn amend(count: &WaitQueue<Count>, change: impl FnOnce(&mut Count)) {
    let (mut admitted, mut count) = (Claims::new(), count.lock());
    change(&mut count);
    while count.running < count.limit {
        let Some(next) = count.claim(0) else { break };
        admitted.push(next);
        count.running += 1;
    }
    drop((count, admitted));
}

impl Context {
    /// Calls `f` with a [`Group`], and waits for all tasks spawned in it. It is Go's `errgroup`, and like
    /// those of a [`scope`](gopark_runtime::scope) its tasks may borrow.
    ///
    /// Each task is given a child of this context. The first error or panic cancels that child, so that
    /// the others can stop, and so does the end of the group. They are not aborted: to cut short a wait
    /// that knows no context, use [`run`](Self::run). `f` itself gives no error, so spawn whatever can fail,
    /// such as an accept loop, as a task too.
    ///
    /// ```
    /// use gopark::context::Context;
    /// use std::num::ParseIntError;
    ///
    /// let (texts, mut numbers) = (["1", "2", "three"], [0u8; 3]);
    /// let result: Result<(), ParseIntError> = Context::background().group(|g| {
    ///     g.set_limit(2);
    ///     for (text, number) in texts.iter().zip(&mut numbers) {
    ///         g.spawn(move |_ctx| text.parse().map(|parsed| *number = parsed));
    ///     }
    /// });
    /// assert!(result.is_err());
    /// assert_eq!(numbers, [1, 2, 0]);
    /// ```
    ///
    /// # Errors
    ///
    /// The first error of a task, once all have ended.
    ///
    /// # Panics
    ///
    /// If the first failure was a panic, of a task or of `f`, it resumes in the caller once all have
    /// ended. An abort of the caller reaches the tasks, as in a scope.
    #[doc(alias = "errgroup")]
    #[track_caller]
    pub fn group<'env, E: Send + 'env>(
        &self,
        f: impl for<'scope> FnOnce(&'scope Group<'scope, 'env, E>),
    ) -> Result<(), E> {
        let (context, cancel) = self.with_cancel();
        let _cancel_at_the_end = cancel.clone().drop_guard();
        let group: Group<'env, 'env, E> = Group {
            scope: AtomicPtr::default(),
            lifetimes: PhantomData,
            context,
            cancel,
            first_failure: Lock::new(None),
            count: WaitQueue::new(Count { running: 0, limit: usize::MAX }),
        };
        let ended = try_scope(|scope| {
            group.scope.store(ptr::from_ref(scope).cast_mut().cast(), Relaxed);
            // SAFETY: only a lifetime changes. `f` accepts any, so it lets the group and what it
            // spawns go nowhere that outlives this closure, except into tasks that the scope waits for.
            let group = unsafe { &*ptr::from_ref(&group).cast::<Group<'_, 'env, E>>() };
            group.watch(|| {
                f(group);
                Ok(())
            });
        });
        let first_failure = group.first_failure.lock().take();
        match (first_failure, ended) {
            // An abort of the caller must not hide a panic.
            (Some(Failure::Panic(payload)), _) if !is_interruption(&payload) => {
                resume_unwind(payload)
            }
            (_, Err(payload)) | (Some(Failure::Panic(payload)), _) => resume_unwind(payload),
            (Some(Failure::Error(error)), _) => Err(error),
            (None, _) => Ok(()),
        }
    }
}

impl<'scope, 'env, E: Send> Group<'scope, 'env, E> {
    /// Runs `f` as a task of the group. While the [limit](Self::set_limit) is reached, it first waits
    /// for another to end. Tasks may call it too.
    #[doc(alias = "Go")]
    #[track_caller]
    pub fn spawn<F>(&'scope self, f: F)
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'scope,
    {
        self.spawn_by(Deadline::NEVER, f);
    }

    /// As [`spawn`](Self::spawn), but if the limit is reached it drops `f` and returns false.
    #[doc(alias = "TryGo")]
    #[must_use = "the task may not have been spawned"]
    #[track_caller]
    pub fn try_spawn<F>(&'scope self, f: F) -> bool
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'scope,
    {
        self.spawn_by(Deadline::PASSED, f)
    }

    /// Lets at most `limit` tasks run at once. It may be changed at any time; those that run go on.
    ///
    /// # Panics
    ///
    /// If `limit` is 0, with which no task could ever start.
    #[doc(alias = "SetLimit")]
    #[track_caller]
    pub fn set_limit(&self, limit: usize) {
        assert!(limit > 0, "a group's limit must be at least 1");
        amend(&self.count, |count| count.limit = limit);
    }

    /// The context that the tasks are given.
    pub fn context(&self) -> &Context {
        &self.context
    }

    #[track_caller]
    fn spawn_by<F>(&'scope self, until: Deadline, f: F) -> bool
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'scope,
    {
        static LIMIT: Reason = Reason::new("a group's limit");
        wait_point("spawn");
        let mut count = self.count.lock();
        if count.running < count.limit {
            count.running += 1;
            drop(count);
        } else if !count.wait(0, (), &LIMIT, until).0.woken() {
            return false;
        }
        let place = Place(&self.count);
        // SAFETY: `group` stored it before anybody saw us, and it lives for as long as they can.
        let scope = unsafe { &*self.scope.load(Relaxed).cast::<Scope<'scope, 'env>>() };
        scope.spawn(move || {
            let _place = place;
            self.watch(|| f(&self.context));
        });
        true
    }

    /// Calls `f`, and if it fails cancels the context and keeps the first failure.
    fn watch(&self, f: impl FnOnce() -> Result<(), E>) {
        let cancel_on_failure = self.cancel.clone().drop_guard();
        let (failure, interruption) = match catch_unwind(AssertUnwindSafe(f)) {
            Ok(Ok(())) => return drop(cancel_on_failure.disarm()),
            Ok(Err(error)) => (Failure::Error(error), None),
            // The scope passes on an interruption of the caller. This is for one that a task has met.
            Err(payload) if is_interruption(&payload) => {
                (Failure::Panic(Box::new(Aborted)), Some(payload))
            }
            Err(payload) => (Failure::Panic(payload), None),
        };
        let mut first = self.first_failure.lock();
        let later = if first.is_none() { first.replace(failure) } else { Some(failure) };
        drop(first);
        // Nobody else will see it, and a simulation must.
        if let Some(Failure::Panic(payload)) = later {
            report_panic(&payload);
        }
        if let Some(payload) = interruption {
            resume_unwind(payload);
        }
    }
}

gopark_runtime::opaque_debug!(Group<'scope, 'env, E>);
