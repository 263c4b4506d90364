//! One send or receive in a select, and the steps that the select takes with it.

#![allow(unsafe_code)]

use super::Case;
use crate::channel::{Channel, Done, Guard, Kind, SENDERS};
use crate::schedule::Role;
use crate::slot::SlotRef;
use gopark_runtime::layer::{Deadline, Wait, Waiter};
use std::cell::Cell;
use std::mem::{self, ManuallyDrop};

/// An operation on `SIDE` of a channel. Outside [`select`](super::select) it is in no line.
pub(super) struct Operation<'a, T, const SIDE: usize> {
    /// `None` if the arm is switched off.
    channel: Option<&'a Channel<T>>,
    /// Points to the operation's slot, for as long as a [`Case`] borrows both.
    waiter: Waiter<SlotRef<T>>,
    role: Cell<Role>,
    won: Cell<bool>,
}

/// An [`Operation`] that is switched on, whatever its type. Only `select` calls these.
pub(super) trait Step {
    /// Completes the operation if it is ready. Not called between `join` and the end of the wait.
    fn attempt(&self) -> bool;

    /// Locks the channel until `unlock`.
    fn lock(&self);

    /// # Safety
    ///
    /// The caller has locked the channel with `lock`, through this arm or another.
    unsafe fn unlock(&self);

    /// Completes the operation if it is ready, and then calls `unlock`. Returns whether it was.
    ///
    /// # Safety
    ///
    /// As for `unlock`, and the operation is in no line.
    unsafe fn attempt_locked(&self, unlock: &dyn Fn()) -> bool;

    /// Joins the line. On a timer channel it tells when the select must wake by itself, and
    /// [`release_role`](Self::release_role) must be called before the select ends.
    ///
    /// # Safety
    ///
    /// As for `unlock` and [`Guard::join`].
    unsafe fn join(&self, wait: &Wait, token: usize) -> Option<Deadline>;

    /// Leaves the line, if it is still there.
    fn leave(&self);

    /// As [`Channel::release_role`]. It does nothing unless the operation has joined a timer channel.
    fn release_role(&self);

    /// After its token ended the wait: whether the waker completed the operation.
    fn was_served(&self) -> bool;
}

impl<'a, T, const SIDE: usize> Operation<'a, T, SIDE> {
    #[inline]
    pub(super) fn new(channel: Option<&'a Channel<T>>) -> Self {
        let (waiter, role) = (Waiter::new(SlotRef::UNSET), Cell::new(Role::Newcomer));
        Operation { channel, waiter, role, won: Cell::new(false) }
    }

    /// The operation with its `slot`, which is full for a send and empty for a receive.
    #[inline]
    pub(super) fn case<'c>(&'c mut self, slot: &'c mut Option<T>) -> Case<'c> {
        // SAFETY: no select has the waiter, since we have it exclusively.
        unsafe { self.waiter.with_value(|value| *value = SlotRef::new(slot)) };
        let address = self.channel.map_or(0, |channel| std::ptr::from_ref(channel).addr());
        Case { arm: self, address, rank: 0, by_rank: 0 }
    }

    /// Whether it has won since the last call.
    #[inline]
    pub(super) fn take_win(&mut self) -> bool {
        self.won.take()
    }

    /// # Safety
    ///
    /// A [`Case`] borrows the operation, and its waiter is neither in a line nor claimed. The result is
    /// dropped before any of that changes, and before the next call.
    #[inline]
    #[expect(clippy::mut_from_ref, reason = "the case has the slot to itself")]
    unsafe fn slot(&self) -> &mut Option<T> {
        // SAFETY: the case borrows the slot too, and nobody else can reach the waiter.
        unsafe { &mut *self.waiter.with_value(|slot| std::ptr::from_mut(slot.get())) }
    }

    #[inline]
    fn channel(&self) -> &'a Channel<T> {
        self.channel.expect("select skips the arms that are switched off")
    }

    /// # Safety
    ///
    /// As for [`Step::unlock`].
    #[inline]
    unsafe fn locked(&self) -> ManuallyDrop<Guard<'a, T>> {
        // SAFETY: `lock` forgot its guard, and those that are made here live for one step.
        ManuallyDrop::new(unsafe { self.channel().queue.assume_locked() })
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn complete(&self, state: &mut Guard<'_, T>) -> Option<Done<T>> {
        // SAFETY: select attempts only operations that are in no line.
        let slot = unsafe { self.slot() };
        let done = match SIDE {
            SENDERS => self.channel().give(state, slot),
            _ => self.channel().take(state, slot),
        };
        self.won.set(done.is_some());
        done
    }
}

impl<T, const SIDE: usize> Step for Operation<'_, T, SIDE> {
    fn attempt(&self) -> bool {
        let mut state = self.channel().queue.lock();
        let done = self.complete(&mut state);
        drop(state);
        done.is_some()
    }

    fn lock(&self) {
        mem::forget(self.channel().queue.lock());
    }

    unsafe fn unlock(&self) {
        // SAFETY: the caller's contract.
        drop(ManuallyDrop::into_inner(unsafe { self.locked() }));
    }

    unsafe fn attempt_locked(&self, unlock: &dyn Fn()) -> bool {
        // SAFETY: the caller's contract.
        let done = self.complete(&mut *unsafe { self.locked() });
        if done.is_some() {
            unlock();
        }
        done.is_some()
    }

    unsafe fn join(&self, wait: &Wait, token: usize) -> Option<Deadline> {
        // SAFETY: the caller's contract.
        let mut state = unsafe { self.locked() };
        let is_timer = self.channel().kind == Kind::Timer;
        if is_timer {
            self.role.set(state.roles.assign(self.role.get()));
        }
        let leads = self.role.get() == Role::Leader;
        // SAFETY: the caller's contract.
        unsafe { state.join(SIDE, leads, &self.waiter, wait, token) };
        is_timer.then(|| if leads { state.due() } else { Deadline::NEVER })
    }

    fn release_role(&self) {
        self.channel().release_role(self.role.replace(Role::Newcomer));
    }

    fn leave(&self) {
        // SAFETY: this is the only line that it ever joins.
        unsafe { self.channel().queue.lock().leave(SIDE, &self.waiter) };
    }

    fn was_served(&self) -> bool {
        // SAFETY: the waker has unlinked the waiter, and is done with it.
        let is_empty = unsafe { self.slot() }.is_none();
        self.won.set(is_empty == (SIDE == SENDERS));
        self.won.get()
    }
}
