//! Tasks that succeed or fail together.

#![allow(unsafe_code)]

use crate::{Cancel, Context};
use gopark_runtime::layer::{
    Claims, Deadline, Lock, Reason, Site, WaitQueue, as_destructor, is_interruption, is_within,
    report_panic, spawn_at, try_scope, wait_point,
};
use gopark_runtime::{Aborted, Scope, current};
use std::any::Any;
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, Location, catch_unwind, resume_unwind};
use std::ptr;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use std::thread::{self, ThreadId};

/// Spawns the tasks of a [`Context::group`], which has the example.
#[doc(alias = "errgroup")]
pub struct Group<'scope, 'env: 'scope, E> {
    /// A `Scope<'scope, 'env>`. No reference can be kept, since the group must outlive it.
    scope: AtomicPtr<()>,
    lifetimes: PhantomData<&'scope Scope<'scope, 'env>>,
    context: Context,
    cancel: Cancel,
    first_failure: Lock<Option<Failure<E>>>,
    /// The plain thread that runs the body, if no task does.
    body_thread: Option<ThreadId>,
    /// Whoever is woken here has been counted in already.
    count: WaitQueue<Count<'scope>>,
}

enum Failure<E> {
    Error(E),
    Panic(Box<dyn Any + Send>),
}

struct Count<'scope> {
    running: usize,
    limit: usize,
    /// The spawns that found no room and could not wait. While there is one, somebody has a place and
    /// will pass it on. So none is left when the scope ends.
    deferred: VecDeque<Box<dyn FnOnce(Place<'scope>) + Send + 'scope>>,
}

impl Count<'_> {
    /// Counts a newcomer in, if there is room.
    fn take_place(&mut self) -> bool {
        let has_room = self.running < self.limit;
        self.running += usize::from(has_room);
        has_room
    }
}

/// One in a group's count of running tasks.
struct Place<'scope>(&'scope WaitQueue<Count<'scope>>);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        amend(self.0, |count| count.running -= 1);
    }
}

/// Changes the count, and lets in those for whom there is room then.
fn amend<'scope>(queue: &'scope WaitQueue<Count<'scope>>, change: impl FnOnce(&mut Count<'_>)) {
    let (mut spawns, mut waiters) = (Vec::new(), Claims::new());
    let mut count = queue.lock();
    change(&mut count);
    while count.running < count.limit {
        if let Some(spawn) = count.deferred.pop_front() {
            spawns.push((spawn, Place(queue)));
        } else if let Some(waiter) = count.claim(0) {
            waiters.push(waiter);
        } else {
            break;
        }
        count.running += 1;
    }
    drop((count, waiters));
    for (spawn, place) in spawns {
        spawn(place);
    }
}

impl Context {
    /// Calls `f` with a [`Group`], and waits for all tasks spawned in it. It is Go's `errgroup`, and like
    /// those of a [`scope`](gopark_runtime::scope) its tasks may borrow.
    ///
    /// Each task is given a child of this context. The first error or panic cancels that child, so that
    /// the others can stop, and so does the end of the group. They are not aborted: to cut short a wait
    /// that knows no context, use [`run`](Self::run). `f` itself reports an error with [`Group::fail`].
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
    /// The first error, once all have ended.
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
            body_thread: current().is_none().then(|| thread::current().id()),
            count: WaitQueue::new(Count {
                running: 0,
                limit: usize::MAX,
                deferred: VecDeque::new(),
            }),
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
    /// for another to end.
    ///
    /// The group's own tasks may call it too, and they never wait, since all might then be waiting for
    /// each other. Their `f` is queued, and starts when there is room. So a loop that the limit is to
    /// slow down, such as an accept loop, belongs in the group's body. One case is not recognised as the
    /// group's own, and waits: a task that one of them has started from a plain thread, or inside `blocking`.
    ///
    /// ```
    /// use gopark::context::{Context, Group};
    /// use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
    ///
    /// fn visit<'s>(g: &'s Group<'s, '_, ()>, depth: u32, seen: &'s AtomicU32) {
    ///     g.spawn(move |_ctx| {
    ///         seen.fetch_add(1, Relaxed);
    ///         for _child in 0..depth {
    ///             visit(g, depth - 1, seen);
    ///         }
    ///         Ok(())
    ///     });
    /// }
    ///
    /// let seen = AtomicU32::new(0);
    /// let result = Context::background().group(|g| {
    ///     g.set_limit(1);
    ///     visit(g, 3, &seen);
    /// });
    /// assert_eq!((result, seen.into_inner()), (Ok(()), 16));
    /// ```
    #[doc(alias = "Go")]
    #[track_caller]
    pub fn spawn<F>(&'scope self, f: F)
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'scope,
    {
        static LIMIT: Reason = Reason::new("a group's limit");
        let site = Location::caller();
        wait_point("spawn");
        if !self.count.lock().take_place() {
            let may_wait = self.caller_may_wait();
            let mut count = self.count.lock();
            if count.take_place() {
                drop(count);
            } else if may_wait {
                count.wait(0, (), &LIMIT, Deadline::NEVER).0.woken();
            } else {
                count.deferred.push_back(Box::new(move |place| self.start(place, site, f)));
                return;
            }
        }
        self.start(Place(&self.count), site, f);
    }

    /// As [`spawn`](Self::spawn), but if the limit is reached it drops `f` and returns false.
    #[doc(alias = "TryGo")]
    #[must_use = "the task may not have been spawned"]
    #[track_caller]
    pub fn try_spawn<F>(&'scope self, f: F) -> bool
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'scope,
    {
        wait_point("spawn");
        let has_place = self.count.lock().take_place();
        if has_place {
            self.start(Place(&self.count), Location::caller(), f);
        } else {
            as_destructor(|| drop(f));
        }
        has_place
    }

    /// Fails the group as if a task had returned `error`: its context is cancelled, and `error` is its
    /// result unless another failure came first. The caller goes on, so the body should return next.
    ///
    /// ```
    /// use gopark::context::Context;
    ///
    /// let result = Context::background().group(|g| {
    ///     for line in ["1", "two", "3"] {
    ///         match line.parse::<u32>() {
    ///             Ok(number) => g.spawn(move |_ctx| Ok(println!("{number}"))),
    ///             Err(error) => return g.fail(error),
    ///         }
    ///     }
    /// });
    /// assert!(result.is_err());
    /// ```
    #[track_caller]
    pub fn fail(&self, error: E) {
        let later = self.keep_if_first(Failure::Error(error));
        self.cancel.cancel();
        as_destructor(|| drop(later));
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
        // SAFETY: only `group` makes one, and lends it for all of `'scope`.
        let count = unsafe { &*ptr::from_ref(&self.count) };
        amend(count, |count| count.limit = limit);
    }

    /// The context that the tasks are given.
    pub fn context(&self) -> &Context {
        &self.context
    }

    fn scope(&self) -> &'scope Scope<'scope, 'env> {
        // SAFETY: `group` stored it before anybody saw us, and it lives for as long as they can.
        unsafe { &*self.scope.load(Relaxed).cast() }
    }

    /// Whether the caller is known to do the body's work, and so keeps no place from being freed. Any
    /// other thread may be working for a task, as in `blocking`.
    fn caller_may_wait(&self) -> bool {
        match current() {
            Some(_) => !is_within(self.scope()),
            None => self.body_thread == Some(thread::current().id()),
        }
    }

    /// Spawns `f` for the user's call at `site`.
    #[track_caller]
    fn start<F>(&'scope self, place: Place<'scope>, site: Site, f: F)
    where
        F: FnOnce(&Context) -> Result<(), E> + Send + 'scope,
    {
        spawn_at(self.scope(), site, move || {
            let _place = place;
            self.watch(|| f(&self.context));
        });
    }

    /// Gives `failure` back if another came first.
    fn keep_if_first(&self, failure: Failure<E>) -> Option<Failure<E>> {
        let mut first = self.first_failure.lock();
        if first.is_none() { first.replace(failure) } else { Some(failure) }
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
        let later = self.keep_if_first(failure);
        // Nobody else will see it, and a simulation must.
        if let Some(Failure::Panic(payload)) = &later {
            report_panic(payload);
        }
        as_destructor(|| drop(later));
        if let Some(payload) = interruption {
            resume_unwind(payload);
        }
    }
}

gopark_runtime::opaque_debug!(Group<'scope, 'env, E>);
