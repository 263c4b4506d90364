//! The two bridges to async code.

use super::join::{JoinHandle, Spawned};
use crate::task::current::yield_now;
use crate::time::Deadline;
use crate::wait::{Reason, WaitQueue};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread;

static FUTURE: Reason = Reason::new("future");

/// Holds whether it was woken while nobody waited.
struct Signal(WaitQueue<bool>);

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut woken = self.0.lock();
        let waiter = woken.claim(0);
        *woken = waiter.is_none();
        drop((woken, waiter));
    }
}

/// Parks the calling task, or thread, until `future` is ready.
///
/// It brings no reactor. A future that needs tokio's is spawned there, and its handle awaited here.
///
/// ```
/// let answer = gopark::run(|| gopark::block_on(async { gopark::spawn(|| 42).await }));
/// assert_eq!(answer.unwrap(), 42);
/// ```
///
/// # Abort
///
/// An [abort](crate::JoinHandle::abort) ends the wait, and drops the future.
#[track_caller]
pub fn block_on<F: IntoFuture>(future: F) -> F::Output {
    let signal = Arc::new(Signal(WaitQueue::new(false)));
    let waker = Waker::from(Arc::clone(&signal));
    let mut future = pin!(future.into_future());
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        let mut woken = signal.0.lock();
        if std::mem::take(&mut *woken) {
            drop(woken);
            yield_now();
        } else {
            woken.wait(0, (), &FUTURE, Deadline::NEVER).0.woken();
        }
    }
}

/// What awaiting a [`JoinHandle`] polls; [`block_on`] has an example. Dropping it detaches the task.
#[must_use = "a future does nothing unless it is awaited"]
pub struct JoinFuture<T>(Option<Spawned<T>>);

impl<T> IntoFuture for JoinHandle<T> {
    type Output = thread::Result<T>;
    type IntoFuture = JoinFuture<T>;

    fn into_future(self) -> JoinFuture<T> {
        JoinFuture(Some(self.0))
    }
}

impl<T> Future for JoinFuture<T> {
    type Output = thread::Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        assert!(self.0.is_some(), "a task's result was awaited again after it was ready");
        let finished = self.0.take_if(|task| !task.joiner.register(context.waker()));
        finished.map_or(Poll::Pending, |task| Poll::Ready(task.joiner.join(&FUTURE)))
    }
}

crate::opaque_debug!(JoinFuture<T>);
