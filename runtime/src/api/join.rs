//! The one allocation of a task, which holds its closure and then its result.

use super::scope::ScopeState;
use crate::clock::Deadline;
use crate::sched::points::{poll_point, sync_point, wait_point};
use crate::task::job::{Job, Payload};
use crate::task::panics::{self, contain};
use crate::wait::{Reason, WaitQueue};
use std::cell::UnsafeCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::thread;

enum Slot<T> {
    /// With the waker of a future that awaits the task.
    Pending(Option<Waker>),
    Finished(thread::Result<T>),
    /// Nobody wants the result, or somebody has it.
    Closed,
}

struct Packet<T, C: ?Sized> {
    slot: WaitQueue<Slot<T>>,
    scope: Option<Arc<ScopeState>>,
    closure: C,
}

struct Closure<F>(UnsafeCell<Option<F>>);

// SAFETY: only the one `Arc<dyn Job>` reaches the closure, and running consumes that.
unsafe impl<F: Send> Sync for Closure<F> {}

/// Makes a job and its handle.
pub(super) fn pair<'a, T: Send + 'a>(
    f: impl FnOnce() -> T + Send + 'a,
    scope: Option<Arc<ScopeState>>,
) -> (Arc<dyn Job + 'a>, Joiner<'a, T>) {
    let closure = Closure(UnsafeCell::new(Some(f)));
    let packet = Arc::new(Packet { slot: WaitQueue::new(Slot::Pending(None)), scope, closure });
    (packet.clone(), Joiner(Some(packet)))
}

impl<T: Send, F: FnOnce() -> T + Send> Job for Packet<T, Closure<F>> {
    fn run(self: Arc<Self>, refusal: Option<Payload>, ended: &mut dyn FnMut()) {
        // SAFETY: see `Closure`. The closure is called where it lies, to keep this frame small.
        let take = || unsafe { &mut *self.closure.0.get() }.take().expect("a job runs once");
        let result = match refusal {
            None => catch_unwind(AssertUnwindSafe(|| take()())).inspect_err(panics::report),
            Some(refusal) => {
                contain(|| drop(take()));
                Err(refusal)
            }
        };
        ended();
        self.publish(result);
    }
}

impl<T, C> Packet<T, C> {
    #[inline(never)]
    fn publish(&self, result: thread::Result<T>) {
        if let (Some(scope), Err(payload)) = (&self.scope, &result) {
            scope.note_failure(payload, 1);
        }
        let mut slot = self.slot.lock();
        if let Slot::Pending(waker) = &mut *slot {
            let waker = waker.take();
            *slot = Slot::Finished(result);
            let joiner = slot.claim(0);
            drop((slot, joiner));
            if let Some(waker) = waker {
                contain(|| waker.wake());
            }
        } else {
            drop(slot);
            contain(|| drop(result));
        }
        if let Some(scope) = &self.scope {
            scope.leave();
        }
    }
}

/// The waiting end of a packet. `None` once the result is taken.
pub(super) struct Joiner<'a, T>(Option<Arc<Packet<T, dyn Send + Sync + 'a>>>);

impl<T> std::panic::UnwindSafe for Joiner<'_, T> {}
impl<T> std::panic::RefUnwindSafe for Joiner<'_, T> {}

impl<T> Joiner<'_, T> {
    fn slot(&self) -> &WaitQueue<Slot<T>> {
        &self.0.as_ref().expect("a task's result was awaited again after it was ready").slot
    }

    pub(super) fn is_finished(&self) -> bool {
        sync_point();
        let is_pending = matches!(*self.slot().lock(), Slot::Pending(_));
        poll_point(!is_pending)
    }

    #[track_caller]
    pub(super) fn join(mut self, reason: &'static Reason) -> thread::Result<T> {
        wait_point();
        let mut slot = self.slot().lock();
        if matches!(*slot, Slot::Pending(_)) {
            slot.wait(0, (), reason, Deadline::NEVER).0.woken();
            slot = self.slot().lock();
        }
        let finished = std::mem::replace(&mut *slot, Slot::Closed);
        drop(slot);
        self.hand_over(finished)
    }

    pub(super) fn poll(&mut self, waker: &Waker) -> Poll<thread::Result<T>> {
        // Cloning and dropping a waker run foreign code, so both happen outside the lock.
        let waiting = Slot::Pending(Some(waker.clone()));
        let mut slot = self.slot().lock();
        let is_pending = matches!(*slot, Slot::Pending(_));
        let before = std::mem::replace(&mut *slot, if is_pending { waiting } else { Slot::Closed });
        drop(slot);
        if is_pending { Poll::Pending } else { Poll::Ready(self.hand_over(before)) }
    }

    fn hand_over(&mut self, finished: Slot<T>) -> thread::Result<T> {
        let (Some(packet), Slot::Finished(result)) = (self.0.take(), finished) else {
            unreachable!("a joiner is woken only by the result")
        };
        if let (Some(scope), Err(payload)) = (&packet.scope, &result) {
            scope.note_failure(payload, -1);
        }
        result
    }
}

impl<T> Drop for Joiner<'_, T> {
    /// Drops the result here and now: the task may let go of the packet after its scope has ended.
    #[inline]
    fn drop(&mut self) {
        if let Some(packet) = &self.0 {
            let unwanted = std::mem::replace(&mut *packet.slot.lock(), Slot::Closed);
            drop(unwanted);
        }
    }
}

pub(super) static JOIN: Reason = Reason::new("join");

/// The right to wait for a task and take its result. Dropping it detaches the task.
///
/// It can also be awaited, from any executor.
///
/// ```
/// let task = gopark::spawn(|| 6 * 7);
/// assert_eq!(task.join().unwrap(), 42);
/// ```
pub struct JoinHandle<T>(pub(super) Joiner<'static, T>);

impl<T> JoinHandle<T> {
    /// Waits for the task to end.
    ///
    /// # Errors
    ///
    /// The task's panic. If it could get no stack, or its runtime shut down first, the payload is a
    /// message that says so.
    #[track_caller]
    pub fn join(self) -> thread::Result<T> {
        self.0.join(&JOIN)
    }

    /// Whether [`join`](Self::join) would return at once.
    pub fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}

crate::opaque_debug!(JoinHandle<T>);
