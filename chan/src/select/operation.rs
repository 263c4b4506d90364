//! One send or receive in a select, and the steps that the select takes with it.

use super::Case;
use crate::channel::{Channel, Done, Guard, SENDERS};
use gopark_runtime::layer::{Deadline, Wait, Waiter};
use std::cell::Cell;
use std::mem::{self, ManuallyDrop};

/// An operation on `SIDE` of a channel. Outside [`select`](super::select) it is in no line.
pub(super) struct Operation<'a, T, const SIDE: usize> {
    /// `None` if the arm is switched off.
    channel: Option<&'a Channel<T>>,
    /// Holds the operation's slot.
    waiter: Waiter<Option<T>>,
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

    /// Completes the operation if it is ready, and then calls `unlock`. Otherwise tells when it is due.
    ///
    /// # Safety
    ///
    /// As for `unlock`, and the operation is in no line.
    unsafe fn attempt_locked(&self, unlock: &dyn Fn()) -> Result<(), Deadline>;

    /// # Safety
    ///
    /// As for `unlock` and [`Guard::join`].
    unsafe fn join(&self, wait: &Wait, token: usize);

    /// Leaves the line, if it is still there.
    fn leave(&self);

    /// After its token ended the wait: whether the waker completed the operation.
    fn was_served(&self) -> bool;
}

impl<'a, T, const SIDE: usize> Operation<'a, T, SIDE> {
    #[inline]
    pub(super) fn new(channel: Option<&'a Channel<T>>, slot: Option<T>) -> Self {
        Operation { channel, waiter: Waiter::new(slot), won: Cell::new(false) }
    }

    #[inline]
    pub(super) fn case(&mut self) -> Case<'_> {
        let address = self.channel.map_or(0, |channel| std::ptr::from_ref(channel).addr());
        Case { arm: self, address, rank: 0, by_rank: 0 }
    }

    /// Whether it has won since the last call.
    #[inline]
    pub(super) fn take_win(&mut self) -> bool {
        self.won.take()
    }

    #[inline]
    pub(super) fn take_slot(&mut self) -> Option<T> {
        // SAFETY: no select has it, since we have it exclusively.
        unsafe { self.waiter.with_value(Option::take) }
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

    #[inline]
    fn complete(&self, state: &mut Guard<'_, T>) -> Option<Done<T>> {
        let channel = self.channel();
        let complete = |slot: &mut _| match SIDE {
            SENDERS => channel.give(state, slot),
            _ => channel.take(state, slot),
        };
        // SAFETY: select attempts only operations that are in no line.
        let done = unsafe { self.waiter.with_value(complete) };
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

    unsafe fn attempt_locked(&self, unlock: &dyn Fn()) -> Result<(), Deadline> {
        let done = {
            // SAFETY: the caller's contract.
            let mut state = unsafe { self.locked() };
            self.complete(&mut state).ok_or_else(|| state.due())?
        };
        unlock();
        drop(done);
        Ok(())
    }

    unsafe fn join(&self, wait: &Wait, token: usize) {
        // SAFETY: the caller's contract.
        unsafe { self.locked().join(SIDE, &self.waiter, wait, token) };
    }

    fn leave(&self) {
        // SAFETY: this is the only line that it ever joins.
        unsafe { self.channel().queue.lock().leave(SIDE, &self.waiter) };
    }

    fn was_served(&self) -> bool {
        // SAFETY: the waker has unlinked the waiter, and is done with it.
        let is_empty = unsafe { self.waiter.with_value(|slot| slot.is_none()) };
        self.won.set(is_empty == (SIDE == SENDERS));
        self.won.get()
    }
}
