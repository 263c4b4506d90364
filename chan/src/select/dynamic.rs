//! Select over arms that are known only at run time.

use super::operation::Operation;
use super::{Case, Order, no_arm_won, select};
use crate::channel::{RECEIVERS, SENDERS};
use crate::timeout::Timeout;
use crate::{Receiver, RecvError, SendError, Sender, slot};
use std::fmt;
use std::ops::DerefMut;
use std::time::{Duration, Instant};

/// A [`select!`](crate::select) whose arms are added at run time, like Go's `reflect.Select`.
///
/// Each arm has a handler, which turns the arm's result into an `R`. One call picks an arm,
/// completes it, and returns what its handler made. A `Select` can wait again and again: a receive
/// arm stays until it is removed, and a send arm until it has won.
///
/// This is not crossbeam's `Select`: there is no `ready`, and no selected operation to complete.
///
/// Adding an arm allocates, and waiting does not. A wait takes time in proportion to the arms.
///
/// ```
/// use gopark::chan::{self, Select};
///
/// let inputs: Vec<_> = (1..=3)
///     .map(|n| {
///         let (tx, rx) = chan::bounded(0);
///         gopark::spawn(move || tx.send(n));
///         rx
///     })
///     .collect();
///
/// let mut select = Select::new();
/// for (key, rx) in inputs.iter().enumerate() {
///     select.recv(rx, move |message| (key, message));
/// }
/// let mut sum = 0;
/// while !select.is_empty() {
///     match select.wait() {
///         (_, Ok(n)) => sum += n,
///         (key, Err(_closed)) => _ = select.remove(key),
///     }
/// }
/// assert_eq!(sum, 6);
/// ```
///
/// Its handlers and values may be of any type, so it is not `Send`:
///
/// ```compile_fail,E0277
/// fn is_send(_: impl Send) {}
/// is_send(gopark::chan::Select::<()>::new());
/// ```
#[doc(alias = "reflect.Select")]
pub struct Select<'a, R> {
    /// With their keys, which ascend.
    arms: Vec<(usize, Box<dyn Arm<R> + 'a>)>,
    next_key: usize,
    order: Order,
    /// Empty, with room for a case for each arm.
    room: Vec<Case<'static>>,
}

trait Arm<R> {
    fn case(&mut self) -> Case<'_>;

    /// Runs the handler, if the arm has won.
    fn finish(&mut self) -> Option<R>;

    fn is_spent(&self) -> bool;
}

struct Receiving<'a, T, F> {
    operation: Operation<'a, T, RECEIVERS>,
    /// Boxed apart, so that making the arm does not carry a large one through the stack.
    slot: Box<Option<T>>,
    handler: F,
}

impl<T, R, F: FnMut(Result<T, RecvError>) -> R> Arm<R> for Receiving<'_, T, F> {
    fn case(&mut self) -> Case<'_> {
        self.operation.case(&mut self.slot)
    }

    fn finish(&mut self) -> Option<R> {
        self.operation.take_win().then(|| (self.handler)(slot::received(&mut self.slot)))
    }

    fn is_spent(&self) -> bool {
        false
    }
}

/// `S` is a box, or a reference to the user's option.
struct Sending<'a, T, S, F> {
    operation: Operation<'a, T, SENDERS>,
    slot: S,
    handler: Option<F>,
}

impl<T, S, R, F> Arm<R> for Sending<'_, T, S, F>
where
    S: DerefMut<Target = Option<T>>,
    F: FnOnce(Result<(), SendError<T>>) -> R,
{
    fn case(&mut self) -> Case<'_> {
        self.operation.case(&mut self.slot)
    }

    fn finish(&mut self) -> Option<R> {
        let handler = self.handler.take_if(|_| self.operation.take_win())?;
        Some(handler(slot::sent(&mut self.slot)))
    }

    fn is_spent(&self) -> bool {
        self.handler.is_none()
    }
}

impl<'a, R> Select<'a, R> {
    /// No arms yet. Of several that are ready, each will have the same chance.
    pub fn new() -> Self {
        Select { arms: Vec::new(), next_key: 0, order: Order::Random, room: Vec::new() }
    }

    /// No arms yet. Of several that are ready, the one that was added first will win.
    pub fn new_biased() -> Self {
        Select { order: Order::Biased, ..Select::new() }
    }

    /// Adds an arm that receives, and returns its key. Keys count up from 0, and are not reused.
    ///
    /// An arm whose channel is closed and drained is always ready, so [`remove`](Self::remove) it.
    pub fn recv<T>(
        &mut self,
        receiver: &'a Receiver<T>,
        handler: impl FnMut(Result<T, RecvError>) -> R + 'a,
    ) -> usize {
        let operation = Operation::new(receiver.channel());
        self.add(Receiving { operation, slot: Box::default(), handler })
    }

    /// Adds an arm that sends `value`, and returns its key. If the arm never wins, the value is
    /// dropped with it.
    pub fn send<T>(
        &mut self,
        sender: &'a Sender<T>,
        value: T,
        handler: impl FnOnce(Result<(), SendError<T>>) -> R + 'a,
    ) -> usize {
        let operation = Operation::new(Some(&*sender.0));
        self.add(Sending { operation, slot: Box::new(Some(value)), handler: Some(handler) })
    }

    /// As [`send`](Self::send), but if the arm never wins, the value is in `option` again once the
    /// `Select` is dropped. With `None` there, the arm is never ready.
    pub fn send_from<T>(
        &mut self,
        sender: &'a Sender<T>,
        option: &'a mut Option<T>,
        handler: impl FnOnce(Result<(), SendError<T>>) -> R + 'a,
    ) -> usize {
        let operation = Operation::new(option.is_some().then_some(&*sender.0));
        self.add(Sending { operation, slot: option, handler: Some(handler) })
    }

    fn add(&mut self, arm: impl Arm<R> + 'a) -> usize {
        let key = self.next_key;
        self.next_key += 1;
        self.arms.push((key, Box::new(arm)));
        self.room.reserve(self.arms.len());
        key
    }

    /// Removes the arm with this key, and returns whether it was there.
    pub fn remove(&mut self, key: usize) -> bool {
        let index = self.arms.binary_search_by_key(&key, |(key, _)| *key);
        index.map(|index| self.arms.remove(index)).is_ok()
    }

    /// How many arms there are.
    pub fn len(&self) -> usize {
        self.arms.len()
    }

    /// Whether there are no arms.
    pub fn is_empty(&self) -> bool {
        self.arms.is_empty()
    }

    /// Waits until an arm is ready, completes it, and returns what its handler made.
    ///
    /// # Panics
    ///
    /// If there are no arms.
    #[track_caller]
    pub fn wait(&mut self) -> R {
        assert!(!self.is_empty(), "`Select::wait` with no arms would wait for ever");
        self.wait_with(Timeout::Forever).unwrap_or_else(|| no_arm_won())
    }

    /// As [`wait`](Self::wait), but gives `None` if no arm is ready now.
    #[track_caller]
    pub fn try_wait(&mut self) -> Option<R> {
        self.wait_with(Timeout::NONE)
    }

    /// As [`wait`](Self::wait), but gives `None` after `timeout`.
    #[track_caller]
    pub fn wait_timeout(&mut self, timeout: Duration) -> Option<R> {
        self.wait_with(Timeout::For(timeout))
    }

    /// As [`wait`](Self::wait), but gives `None` at `deadline`.
    #[track_caller]
    pub fn wait_deadline(&mut self, deadline: Instant) -> Option<R> {
        self.wait_with(Timeout::Until(deadline))
    }

    #[track_caller]
    fn wait_with(&mut self, timeout: Timeout) -> Option<R> {
        let mut cases: Vec<Case<'_>> = std::mem::take(&mut self.room);
        cases.extend(self.arms.iter_mut().map(|(_, arm)| arm.case()));
        select(&mut cases, self.order, timeout);
        // Collecting in place keeps the allocation, and sheds the lifetime.
        self.room = cases.into_iter().map_while(|_| None).collect();

        let arms = Sweep(self);
        arms.0.arms.iter_mut().find_map(|(_, arm)| arm.finish())
    }
}

/// Removes a send arm that has won, even if its handler panics.
struct Sweep<'s, 'a, R>(&'s mut Select<'a, R>);

impl<R> Drop for Sweep<'_, '_, R> {
    fn drop(&mut self) {
        self.0.arms.retain(|(_, arm)| !arm.is_spent());
    }
}

impl<R> Default for Select<'_, R> {
    fn default() -> Self {
        Select::new()
    }
}

impl<R> fmt::Debug for Select<'_, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Select").field("arms", &self.len()).field("order", &self.order).finish()
    }
}
