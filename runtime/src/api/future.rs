//! The two bridges to async code.

#![allow(unsafe_code)]

use super::join::{JoinHandle, Spawned};
use crate::task::current::yield_now;
use crate::time::Deadline;
use crate::wait::interrupt::end_of_grace;
use crate::wait::{Claim, Reason, WaitQueue};
use std::pin::{Pin, pin};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};
use std::task::{Context, Poll, RawWaker, RawWakerVTable, Waker};
use std::thread;

static FUTURE: Reason = Reason::new("future");

/// One call of [`block_on`], which its waker points to.
pub struct BlockOn {
    /// Holds whether it was woken while nobody waited. The waiter's value is unused: it is there so
    /// that the poller can chain this claim with those of a socket's waiters.
    woken: WaitQueue<bool, bool>,
    /// The `&'static Reason` of the next wait.
    reason: AtomicPtr<Reason>,
}

/// That of an `Arc<BlockOn>`. std's `Wake` would do, but its table has no one address to know it by.
static VTABLE: RawWakerVTable = RawWakerVTable::new(
    |data| {
        // SAFETY: the waker that is being cloned owns a count.
        unsafe { Arc::increment_strong_count(data.cast::<BlockOn>()) };
        RawWaker::new(data, &VTABLE)
    },
    // SAFETY: the waker gives up its count.
    |data| drop(unsafe { Arc::from_raw(data.cast::<BlockOn>()) }.claim()),
    // SAFETY: the waker owns a count.
    |data| drop(unsafe { &*data.cast::<BlockOn>() }.claim()),
    // SAFETY: the waker gives up its count.
    |data| drop(unsafe { Arc::from_raw(data.cast::<BlockOn>()) }),
);

impl BlockOn {
    fn waker() -> Waker {
        let reason = AtomicPtr::new(ptr::from_ref(&FUTURE).cast_mut());
        let block_on = Arc::new(BlockOn { woken: WaitQueue::new(false), reason });
        // SAFETY: the table takes its data for an `Arc<BlockOn>`, which is `Send` and `Sync`.
        unsafe { Waker::new(Arc::into_raw(block_on).cast(), &VTABLE) }
    }

    /// The call that `waker` wakes, if it is the waker of one. Using it runs no user's code.
    #[inline]
    pub fn of(waker: &Waker) -> Option<&BlockOn> {
        // SAFETY: a waker with this table owns a count of an `Arc<BlockOn>`.
        ptr::eq(waker.vtable(), &VTABLE).then(|| unsafe { &*waker.data().cast() })
    }

    /// Has the future polled again. If its caller is parked, dropping the claim wakes it.
    #[inline]
    pub fn claim(&self) -> Option<Claim<bool>> {
        let mut woken = self.woken.lock();
        let waiter = woken.claim(0);
        *woken = waiter.is_none();
        waiter
    }

    /// Names the wait that follows the current poll.
    #[inline]
    pub fn waits_for(&self, reason: &'static Reason) {
        self.reason.store(ptr::from_ref(reason).cast_mut(), Relaxed);
    }

    #[inline]
    #[track_caller]
    fn wait(&self) {
        // SAFETY: only references to statics are stored there.
        let reason = unsafe { &*self.reason.load(Relaxed) };
        self.waits_for(&FUTURE);
        let mut woken = self.woken.lock();
        if std::mem::take(&mut *woken) {
            drop(woken);
            yield_now();
        } else {
            // A wait for a socket has a grace. When that begins or ends, the next poll finds it.
            let until = if ptr::eq(reason, &FUTURE) { Deadline::NEVER } else { end_of_grace() };
            woken.wait(0, false, reason, until).0.woken();
        }
    }
}

/// Parks the calling task, or thread, until `future` is ready.
///
/// A future that needs only a stream gets one from `net::Async`. One that needs tokio's timers, `spawn`
/// or sockets is spawned on a tokio runtime, and its handle awaited here.
///
/// The future may park while it is polled, on a channel, a lock or a timer. That holds up the other
/// futures inside this call, and no other task.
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
    let waker = BlockOn::waker();
    let block_on = BlockOn::of(&waker).expect("it was just made");
    let mut future = pin!(future.into_future());
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        block_on.wait();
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

crate::opaque_debug!(BlockOn, JoinFuture<T>);
