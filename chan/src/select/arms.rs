//! The arms that the macros make.
//!
//! They are temporaries of the statement that selects. As it ends, the winner writes its result to
//! a variable outside it, and all of them end their borrows, before any body runs.

use super::Case;
use super::operation::Operation;
use crate::channel::{RECEIVERS, SENDERS};
use crate::{Receiver, RecvError, SendError, Sender};

/// `recv(receiver)`.
pub struct RecvArm<'a, T> {
    operation: Operation<'a, T, RECEIVERS>,
    result: &'a mut Option<Result<T, RecvError>>,
}

impl<'a, T> RecvArm<'a, T> {
    /// Sets `result` when it is dropped, if it has won.
    #[inline]
    pub fn new(receiver: &'a Receiver<T>, result: &'a mut Option<Result<T, RecvError>>) -> Self {
        RecvArm { operation: Operation::new(receiver.channel(), None), result }
    }

    /// The arm, for one select.
    #[inline]
    pub fn case(&mut self) -> Case<'_> {
        self.operation.case()
    }
}

impl<T> Drop for RecvArm<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.operation.take_win() {
            *self.result = Some(self.operation.take_slot().ok_or(RecvError));
        }
    }
}

/// A send, and the place to which its value returns if it never wins.
pub(super) struct Offer<'a, T> {
    pub(super) operation: Operation<'a, T, SENDERS>,
    home: Option<&'a mut Option<T>>,
}

impl<'a, T> Offer<'a, T> {
    #[inline]
    pub(super) fn new(sender: &'a Sender<T>, value: T) -> Self {
        Offer { operation: Operation::new(Some(&sender.0), Some(value)), home: None }
    }

    /// Switched off if `home` is empty.
    #[inline]
    pub(super) fn from(sender: &'a Sender<T>, home: &'a mut Option<T>) -> Self {
        let channel = home.is_some().then_some(&*sender.0);
        Offer { operation: Operation::new(channel, home.take()), home: Some(home) }
    }

    /// The result, if it has won.
    #[inline]
    pub(super) fn finish(&mut self) -> Option<Result<(), SendError<T>>> {
        let won = self.operation.take_win();
        won.then(|| self.operation.take_slot().map_or(Ok(()), |value| Err(SendError(value))))
    }
}

impl<T> Drop for Offer<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(home) = &mut self.home {
            **home = self.operation.take_slot();
        }
    }
}

/// `send(sender, value)` or `send_from(sender, &mut option)`.
pub struct SendArm<'a, T> {
    offer: Offer<'a, T>,
    result: &'a mut Option<Result<(), SendError<T>>>,
}

impl<'a, T> SendArm<'a, T> {
    /// Sets `result` when it is dropped, if it has won.
    #[inline]
    pub fn new(
        sender: &'a Sender<T>,
        value: T,
        result: &'a mut Option<Result<(), SendError<T>>>,
    ) -> Self {
        SendArm { offer: Offer::new(sender, value), result }
    }

    /// As `new`, and if it has lost it puts the value back.
    #[inline]
    pub fn from_option(
        sender: &'a Sender<T>,
        home: &'a mut Option<T>,
        result: &'a mut Option<Result<(), SendError<T>>>,
    ) -> Self {
        SendArm { offer: Offer::from(sender, home), result }
    }

    /// The arm, for one select.
    #[inline]
    pub fn case(&mut self) -> Case<'_> {
        self.offer.operation.case()
    }
}

impl<T> Drop for SendArm<'_, T> {
    #[inline]
    fn drop(&mut self) {
        *self.result = self.offer.finish();
    }
}

gopark_runtime::opaque_debug!(RecvArm<'a, T>, SendArm<'a, T>);
