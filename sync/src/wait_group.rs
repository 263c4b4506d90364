//! The wait group.
//!
//! One word holds the counter and `QUEUED`, which says that somebody may stand in line. A waiter
//! sets the bit under the queue's lock, and while it is set the counter reaches zero only under that
//! lock. So a zero wakes exactly those who waited for it, however soon the group is used again.

use gopark_runtime::JoinHandle;
use gopark_runtime::layer::shim::AtomicUsize;
use gopark_runtime::layer::{
    Deadline, Reason, WaitQueue, sync_point, uninterruptible_sync_point, wait_point,
};
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::time::Duration;

const QUEUED: usize = 1;
/// One in the counter.
const ONE: usize = 2;

const BELOW_ZERO: &str = "WaitGroup::done was called more often than add";

static WAIT: Reason = Reason::new("wait group");

/// A count of unfinished work, which can be waited on to reach zero. It is Go's `sync.WaitGroup`.
///
/// Clones share one counter, and dropping one does not change it. A group may be used again at any
/// time, even while earlier waiters are still waking.
///
/// ```
/// use gopark::sync::{Mutex, WaitGroup};
///
/// static TOTAL: Mutex<u32> = Mutex::new(0);
/// let group = WaitGroup::new();
/// for n in 1..=4 {
///     group.spawn(move || *TOTAL.lock() += n);
/// }
/// group.wait();
/// assert_eq!(*TOTAL.lock(), 10);
/// ```
///
/// # Abort
///
/// An [abort](gopark_runtime::JoinHandle::abort) ends a [`wait`](Self::wait), and the counted tasks run
/// on. A task of [`spawn`](Self::spawn) that is aborted counts as done.
#[derive(Clone)]
pub struct WaitGroup(Arc<Shared>);

struct Shared {
    state: AtomicUsize,
    queue: WaitQueue<()>,
}

impl WaitGroup {
    /// A group whose counter is zero.
    pub fn new() -> WaitGroup {
        WaitGroup(Arc::new(Shared { state: AtomicUsize::new(0), queue: WaitQueue::new(()) }))
    }

    /// Adds `count` to the counter. Call it before starting the work, or a wait may end too soon.
    ///
    /// # Panics
    ///
    /// If the counter would exceed `isize::MAX`. It is then unchanged.
    #[inline]
    #[track_caller]
    pub fn add(&self, count: usize) {
        sync_point("add");
        let add = |state: usize| state.checked_add(count.checked_mul(ONE)?);
        let added = self.0.state.fetch_update(Relaxed, Relaxed, add).is_ok();
        assert!(added, "WaitGroup::add overflows the counter");
    }

    /// Takes one off the counter, and wakes every waiter if that makes it zero.
    ///
    /// # Panics
    ///
    /// If the counter is zero already. It stays so.
    #[inline]
    #[track_caller]
    pub fn done(&self) {
        uninterruptible_sync_point("done");
        assert!(self.0.count_down(), "{BELOW_ZERO}");
    }

    /// Waits until the counter is zero.
    #[inline]
    #[track_caller]
    pub fn wait(&self) {
        self.wait_until(Deadline::NEVER);
    }

    /// Waits until the counter is zero, for at most `timeout`. False if the time ran out.
    #[must_use = "the work may be unfinished"]
    #[track_caller]
    pub fn wait_timeout(&self, timeout: Duration) -> bool {
        self.wait_until(Deadline::after(timeout))
    }

    /// Spawns `f` as a task that the group counts.
    ///
    /// It is done once `f` and all that it captured are gone: it returned, it panicked, or its
    /// runtime shut down. The handle gives its result or its panic, and may be dropped.
    #[doc(alias = "Go")]
    #[inline]
    #[track_caller]
    pub fn spawn<F, T>(&self, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.add(1);
        let counted = Counted { f, done: DoneOnDrop(self.clone()) };
        gopark_runtime::spawn(move || counted.run())
    }

    #[track_caller]
    pub(crate) fn wait_until(&self, until: Deadline) -> bool {
        wait_point("wait");
        let Shared { state, queue } = &*self.0;
        if state.load(Acquire) < ONE {
            return true;
        }
        let queue = queue.lock();
        let join = |state| (state >= ONE).then_some(state | QUEUED);
        state.fetch_update(Acquire, Acquire, join).is_err()
            || queue.wait(0, (), &WAIT, until).0.woken()
    }
}

impl Shared {
    /// False if the counter was zero.
    #[inline]
    fn count_down(&self) -> bool {
        let quietly = |state: usize| state.checked_sub(ONE).filter(|&left| left != QUEUED);
        self.state.fetch_update(Release, Relaxed, quietly).is_ok() || self.count_down_and_wake()
    }

    #[cold]
    fn count_down_and_wake(&self) -> bool {
        let queue = self.queue.lock();
        let count_down = |state: usize| match state.checked_sub(ONE)? {
            QUEUED => Some(0),
            left => Some(left),
        };
        // Acquires the work of all who were done before, on behalf of the waiters.
        let old = self.state.fetch_update(AcqRel, Relaxed, count_down);
        if old == Ok(ONE | QUEUED) {
            queue.wake_all(0);
        }
        old.is_ok()
    }
}

/// A task's closure and its count. If it never runs, the fields are dropped in this order.
struct Counted<F> {
    f: F,
    done: DoneOnDrop,
}

impl<T, F: FnOnce() -> T> Counted<F> {
    #[inline]
    fn run(self) -> T {
        let _done = self.done;
        (self.f)()
    }
}

struct DoneOnDrop(WaitGroup);

impl Drop for DoneOnDrop {
    #[inline]
    fn drop(&mut self) {
        // A second panic would abort the process.
        assert!(self.0.0.count_down() || std::thread::panicking(), "{BELOW_ZERO}");
    }
}

impl Default for WaitGroup {
    fn default() -> WaitGroup {
        WaitGroup::new()
    }
}

impl fmt::Debug for WaitGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WaitGroup").field("count", &(self.0.state.load(Relaxed) / ONE)).finish()
    }
}
