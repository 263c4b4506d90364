//! A primitive's state and its lines of waiters, under one lock.

#![allow(unsafe_code)]

use super::list::{Link, List, Waiter};
use super::parker::{Outcome, Reason, Wait, Wakeup};
use crate::task::record::Site;
use crate::time::Deadline;
use gopark_lanes::util::lock::{Lock, LockGuard};
use std::ops::{Deref, DerefMut};
use std::panic::Location;
use std::ptr::NonNull;

/// A state `S` and `N` first-in, first-out lines of waiters, each of whom carries a `T`.
pub struct WaitQueue<S, T = (), const N: usize = 1>(Lock<Inner<S, T, N>>);

struct Inner<S, T, const N: usize> {
    state: S,
    lines: [List<T>; N],
}

impl<S, T, const N: usize> WaitQueue<S, T, N> {
    crate::const_fn! {
        /// A queue with nobody in line.
        pub fn new(state: S) -> Self {
            WaitQueue(Lock::new(Inner { state, lines: [List::EMPTY; N] }))
        }
    }

    /// Takes the lock. Do not park, or run user code, with the guard alive.
    #[inline]
    pub fn lock(&self) -> QueueGuard<'_, S, T, N> {
        QueueGuard { queue: self, inner: self.0.lock() }
    }

    /// # Safety
    ///
    /// As for [`QueueGuard::leave`].
    #[cold]
    unsafe fn give_up(&self, line: usize, waiter: &Waiter<T>) {
        // SAFETY: the caller's contract.
        unsafe { self.lock().leave(line, waiter) };
    }

    /// Remakes a guard that was forgotten.
    ///
    /// # Safety
    ///
    /// The caller holds the lock through a guard that it forgot, and has no other guard to it.
    #[inline]
    pub unsafe fn assume_locked(&self) -> QueueGuard<'_, S, T, N> {
        // SAFETY: the caller's contract.
        QueueGuard { queue: self, inner: unsafe { self.0.assume_locked() } }
    }
}

/// How somebody waits.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    /// What for.
    pub reason: &'static Reason,
    /// When to give up.
    pub until: Deadline,
    /// Whether to join the line ahead of all others.
    pub at_front: bool,
    /// The user's call.
    pub site: Site,
}

impl Terms {
    /// At the back of the line, for the caller.
    #[inline]
    #[track_caller]
    pub fn new(reason: &'static Reason, until: Deadline) -> Terms {
        Terms { reason, until, at_front: false, site: Location::caller() }
    }
}

/// Holds the lock of a [`WaitQueue`], and dereferences to its state.
pub struct QueueGuard<'a, S, T = (), const N: usize = 1> {
    queue: &'a WaitQueue<S, T, N>,
    inner: LockGuard<'a, Inner<S, T, N>>,
}

impl<S, T, const N: usize> QueueGuard<'_, S, T, N> {
    /// How many stand in `line`, counting those who have given up and not yet left.
    #[inline]
    pub fn waiting(&self, line: usize) -> usize {
        self.inner.lines[line].len
    }

    /// Claims the first in `line` who still waits.
    #[inline]
    pub fn claim(&mut self, line: usize) -> Option<Claim<T>> {
        self.claim_if(line, |_| true)
    }

    /// Claims the first in `line` who still waits, if `wanted` agrees with their value.
    #[inline]
    pub fn claim_if(&mut self, line: usize, wanted: impl Fn(&T) -> bool) -> Option<Claim<T>> {
        let line = &mut self.inner.lines[line];
        loop {
            let pointer = line.head?;
            // SAFETY: a linked waiter and its parker are alive. They stay so until we unlock, which
            // its owner must wait for, or, if the claim succeeds, until we wake it.
            let (waiter, parker) = unsafe { (pointer.as_ref(), &*pointer.as_ref().parker.get()) };
            // SAFETY: the value of a linked waiter belongs to the holder of the lock.
            if !waiter.value.with_mut(|value| wanted(unsafe { &*value })) && parker.is_armed() {
                return None;
            }
            // SAFETY: it is this list's head.
            unsafe { line.remove(waiter) };
            if let Some(wakeup) = parker.claim(waiter.token.get()) {
                return Some(Claim { waiter: pointer, wakeup: Some(wakeup) });
            }
        }
    }

    /// Claims everybody in `line`.
    #[inline]
    pub fn claim_all(&mut self, line: usize) -> Claims<T> {
        let mut claims = Claims::new();
        while let Some(claim) = self.claim(line) {
            claims.push(claim);
        }
        claims
    }

    /// Claims everybody in `line`, unlocks, and then wakes them.
    #[inline]
    pub fn wake_all(mut self, line: usize) {
        let claims = self.claim_all(line);
        drop(self);
        drop(claims);
    }

    /// Joins the back of `line`, unlocks, and parks. Gives back `value` as the waker left it.
    #[inline(always)]
    #[track_caller]
    pub fn wait(
        self,
        line: usize,
        value: T,
        reason: &'static Reason,
        until: Deadline,
    ) -> (Outcome, T) {
        self.wait_on(line, value, Terms::new(reason, until))
    }

    /// As [`wait`](Self::wait), on any terms.
    #[inline(always)]
    pub fn wait_on(self, line: usize, value: T, terms: Terms) -> (Outcome, T) {
        // SAFETY: the closure does nothing.
        unsafe { self.wait_with(line, value, terms, || {}) }
    }

    /// As [`wait_on`](Self::wait_on), calling `unlocked` just before parking.
    ///
    /// # Safety
    ///
    /// `unlocked` neither waits, yields nor unwinds.
    #[inline(always)]
    pub unsafe fn wait_with(
        mut self,
        line: usize,
        value: T,
        Terms { reason, until, at_front, site }: Terms,
        unlocked: impl FnOnce(),
    ) -> (Outcome, T) {
        assert!(line < N);
        let queue = self.queue;
        let waiter = Waiter::new(value);
        // SAFETY: nothing between here and `park` waits or unwinds.
        let wait = unsafe { Wait::arm(reason, site) };
        waiter.parker.set(wait.parker());
        // SAFETY: the waiter stays in this frame until it is claimed, or removed below.
        unsafe { self.inner.lines[line].push(&waiter, at_front) };
        drop(self);
        unlocked();
        // SAFETY: the one call.
        let outcome = unsafe { wait.park(until) };
        if !matches!(outcome, Outcome::Woken(_)) {
            // SAFETY: it joined this line and no other.
            unsafe { queue.give_up(line, &waiter) };
            wait.abandon_if_uninterruptible(outcome);
        }
        (outcome, waiter.value.into_inner())
    }

    /// Puts `waiter` at either end of `line`. If it is claimed, `wait` ends with `token`.
    ///
    /// # Safety
    ///
    /// `waiter` is in no line. Neither it nor `wait` moves or is dropped until `wait` has ended with
    /// `token`, or has ended otherwise and [`leave`](Self::leave) has been called.
    #[inline]
    pub unsafe fn join(
        &mut self,
        line: usize,
        at_front: bool,
        waiter: &Waiter<T>,
        wait: &Wait,
        token: usize,
    ) {
        waiter.parker.set(wait.parker());
        waiter.token.set(token);
        // SAFETY: the caller's contract.
        unsafe { self.inner.lines[line].push(waiter, at_front) };
    }

    /// Takes `waiter` out of `line`, if it is still there.
    ///
    /// # Safety
    ///
    /// `waiter` is in no other line.
    #[inline]
    pub unsafe fn leave(&mut self, line: usize, waiter: &Waiter<T>) {
        // SAFETY: the caller's contract.
        unsafe { self.inner.lines[line].remove(waiter) };
    }
}

impl<S, T, const N: usize> Deref for QueueGuard<'_, S, T, N> {
    type Target = S;

    #[inline]
    fn deref(&self) -> &S {
        &self.inner.state
    }
}

impl<S, T, const N: usize> DerefMut for QueueGuard<'_, S, T, N> {
    #[inline]
    fn deref_mut(&mut self) -> &mut S {
        &mut self.inner.state
    }
}

/// A waiter that nobody else can wake any more. Dropping the claim wakes it, which is best done
/// after the queue is unlocked.
pub struct Claim<T> {
    waiter: NonNull<Waiter<T>>,
    wakeup: Option<Wakeup>,
}

impl<T> Claim<T> {
    /// Lends the waiter's value.
    #[inline]
    pub fn with_value<R>(&mut self, f: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: the waiter is alive, and its value is ours, until we wake it.
        unsafe { self.waiter.as_ref().value.with_mut(|value| f(&mut *value)) }
    }

    /// The duty to wake, for a caller that queues the task itself.
    pub(crate) fn into_wakeup(mut self) -> Option<Wakeup> {
        self.wakeup.take()
    }
}

impl<T> Drop for Claim<T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(wakeup) = self.wakeup.take() {
            wakeup.wake();
        }
    }
}

/// Several claims, chained through their waiters. Dropping it wakes them in order.
pub struct Claims<T> {
    head: Link<T>,
    tail: Link<T>,
}

impl<T> Claims<T> {
    /// No claims.
    #[inline]
    pub const fn new() -> Self {
        Claims { head: None, tail: None }
    }

    /// Adds a claim at the end.
    #[inline]
    pub fn push(&mut self, claim: Claim<T>) {
        let waiter = Some(claim.waiter);
        std::mem::forget(claim);
        match std::mem::replace(&mut self.tail, waiter) {
            // SAFETY: a claimed waiter is alive, and on no list, so its link is ours.
            Some(tail) => unsafe { tail.as_ref() }.next.set(waiter),
            None => self.head = waiter,
        }
    }
}

impl<T> Default for Claims<T> {
    fn default() -> Self {
        Claims::new()
    }
}

impl<T> Iterator for Claims<T> {
    type Item = Claim<T>;

    #[inline]
    fn next(&mut self) -> Option<Claim<T>> {
        let pointer = self.head?;
        // SAFETY: a claimed waiter is alive until it is woken.
        let waiter = unsafe { pointer.as_ref() };
        self.head = waiter.next.take();
        self.tail = self.head.and(self.tail);
        // SAFETY: `push` forgot the wake-up of this parker.
        let wakeup = unsafe { Wakeup::remake(waiter.parker.get()) };
        Some(Claim { waiter: pointer, wakeup: Some(wakeup) })
    }
}

impl<T> Drop for Claims<T> {
    #[inline]
    fn drop(&mut self) {
        self.for_each(drop);
    }
}

impl<S, T, const N: usize> std::fmt::Debug for WaitQueue<S, T, N> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("WaitQueue").finish_non_exhaustive()
    }
}

impl<S, T, const N: usize> std::fmt::Debug for QueueGuard<'_, S, T, N> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.queue.fmt(f)
    }
}

crate::opaque_debug!(Claim<T>, Claims<T>);
