//! The arms that the macros make.
//!
//! They are temporaries of the statement that selects, so their borrows end before any body runs.
//! Each keeps its value in a [`Place`] outside that statement, from which the winner's body takes it.

use super::Case;
use super::operation::Operation;
use crate::channel::{RECEIVERS, SENDERS};
use crate::{Receiver, RecvError, SendError, Sender, slot};

/// An arm's slot, and whether the arm has won.
pub struct Place<T> {
    slot: Option<T>,
    won: bool,
}

impl<T> Place<T> {
    /// For an arm that is yet to be made.
    #[cfg_attr(not(debug_assertions), inline(always))]
    #[expect(clippy::new_without_default, reason = "only the macros call it")]
    pub fn new() -> Self {
        Place { slot: None, won: false }
    }

    /// Whether its arm has won.
    #[inline]
    pub fn won(&self) -> bool {
        self.won
    }

    /// The result of a receive that has won.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn received(&mut self) -> Result<T, RecvError> {
        slot::received(&mut self.slot)
    }

    /// The result of a send that has won.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn sent(&mut self) -> Result<(), SendError<T>> {
        slot::sent(&mut self.slot)
    }
}

/// `recv(receiver)`.
pub struct RecvArm<'a, T> {
    operation: Operation<'a, T, RECEIVERS>,
    place: &'a mut Place<T>,
}

impl<'a, T> RecvArm<'a, T> {
    /// Tells `place`, when it is dropped, whether it has won.
    #[inline]
    pub fn new(receiver: &'a Receiver<T>, place: &'a mut Place<T>) -> Self {
        RecvArm { operation: Operation::new(receiver.channel()), place }
    }

    /// The arm, for one select.
    #[inline]
    pub fn case(&mut self) -> Case<'_> {
        self.operation.case(&mut self.place.slot)
    }
}

impl<T> Drop for RecvArm<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.place.won = self.operation.take_win();
    }
}

/// `send(sender, value)` or `send_from(sender, &mut option)`.
pub struct SendArm<'a, T> {
    operation: Operation<'a, T, SENDERS>,
    place: &'a mut Place<T>,
    /// The option of `send_from`, which serves as the slot.
    option: Option<&'a mut Option<T>>,
}

impl<'a, T> SendArm<'a, T> {
    /// Tells `place`, when it is dropped, whether it has won. If not, it drops the value.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn new(sender: &'a Sender<T>, value: T, place: &'a mut Place<T>) -> Self {
        slot::fill(&mut place.slot, value);
        SendArm { operation: Operation::new(Some(&sender.0)), place, option: None }
    }

    /// As `new`, but if it loses the value stays in `option`. It is switched off if that is empty.
    #[inline]
    pub fn from_option(
        sender: &'a Sender<T>,
        option: &'a mut Option<T>,
        place: &'a mut Place<T>,
    ) -> Self {
        let operation = Operation::new(option.is_some().then_some(&*sender.0));
        SendArm { operation, place, option: Some(option) }
    }

    /// The arm, for one select.
    #[inline]
    pub fn case(&mut self) -> Case<'_> {
        self.operation.case(self.option.as_deref_mut().unwrap_or(&mut self.place.slot))
    }
}

impl<T> Drop for SendArm<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.place.won = self.operation.take_win();
        if !self.place.won {
            self.place.slot = None;
        } else if let Some(option) = &mut self.option {
            slot::transfer(option, &mut self.place.slot);
        }
    }
}

gopark_runtime::opaque_debug!(Place<T>, RecvArm<'a, T>, SendArm<'a, T>);
