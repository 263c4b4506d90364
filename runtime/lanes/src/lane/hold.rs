//! Who holds a lane, and who waits for it, in one word.
//!
//! | word | meaning |
//! |---|---|
//! | null | free |
//! | `held()` | held, and nobody waits |
//! | a task | held, and that task is the newest of the backlog, which is chained down to `held()` |
//!
//! Nobody spins on a lane. A worker that finds it held leaves its task in the backlog, and the holder
//! takes the backlog along when it lets go.

#![allow(unsafe_code)]

use crate::util::shim::AtomicPtr;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::*;

/// Something that can stand in a backlog.
pub trait Chained: Sized {
    /// Where it keeps its neighbour while it stands there.
    fn link(&self) -> &AtomicPtr<Self>;
}

/// The word that says who holds a lane.
pub struct LaneHold<T>(AtomicPtr<T>);

fn held<T>() -> *mut T {
    ptr::without_provenance_mut(1)
}

impl<T: Chained> LaneHold<T> {
    pub(crate) fn new() -> Self {
        LaneHold(AtomicPtr::new(ptr::null_mut()))
    }

    /// Acquires the lane if it is free, and returns whether it did.
    #[inline]
    pub fn try_acquire(&self) -> bool {
        self.0.compare_exchange(ptr::null_mut(), held(), Acquire, Relaxed).is_ok()
    }

    /// Acquires the lane and returns true, or leaves `task` to its holder.
    ///
    /// # Safety
    ///
    /// `task` is in no backlog, and lives until it comes out of this one.
    #[inline]
    pub unsafe fn acquire_or_defer(&self, task: NonNull<T>) -> bool {
        loop {
            let Err(newest) = self.0.compare_exchange(ptr::null_mut(), held(), Acquire, Relaxed)
            else {
                return true;
            };
            // SAFETY: the caller's contract.
            unsafe { task.as_ref() }.link().store(newest, Relaxed);
            if self.0.compare_exchange(newest, task.as_ptr(), Release, Relaxed).is_ok() {
                return false;
            }
        }
    }

    /// Whether a task waits for the lane.
    #[inline]
    pub fn has_backlog(&self) -> bool {
        self.0.load(Relaxed).addr() > 1
    }

    pub(crate) fn is_free(&self) -> bool {
        self.0.load(Relaxed).is_null()
    }

    /// Takes out the tasks that wait. Anybody may call this, and the holder stays so.
    pub fn take_backlog(&self) -> Backlog<T> {
        let take = |newest: *mut T| (newest.addr() > 1).then(held);
        Backlog::reversing(self.0.fetch_update(Acquire, Relaxed, take).unwrap_or(held()))
    }

    /// For the holder: lets go, and gives the tasks that waited.
    #[inline]
    pub fn release(&self) -> Backlog<T> {
        match self.0.swap(ptr::null_mut(), AcqRel) {
            newest if newest == held() => Backlog(ptr::null_mut()),
            newest => Backlog::reversing(newest),
        }
    }
}

/// The tasks that waited for a lane, oldest first.
#[must_use]
pub struct Backlog<T>(*mut T);

impl<T: Chained> Backlog<T> {
    #[cold]
    fn reversing(mut newest: *mut T) -> Self {
        let mut oldest = ptr::null_mut();
        while newest.addr() > 1 {
            // SAFETY: a task in a backlog is alive, by the contract of `acquire_or_defer`.
            let link = unsafe { &*newest }.link();
            let older = link.load(Relaxed);
            link.store(oldest, Relaxed);
            (oldest, newest) = (newest, older);
        }
        Backlog(oldest)
    }

    /// Whether nobody waited.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_null()
    }
}

impl<T: Chained> Iterator for Backlog<T> {
    type Item = NonNull<T>;

    fn next(&mut self) -> Option<NonNull<T>> {
        let task = NonNull::new(self.0)?;
        // SAFETY: a task in a backlog is alive, by the contract of `acquire_or_defer`.
        self.0 = unsafe { task.as_ref() }.link().load(Relaxed);
        Some(task)
    }
}

crate::opaque_debug!(LaneHold<T>, Backlog<T>);

#[cfg(all(test, gopark_loom))]
mod models {
    use super::*;
    use loom::cell::UnsafeCell;
    use loom::sync::Arc;

    struct Job(AtomicPtr<Job>);

    impl Chained for Job {
        fn link(&self) -> &AtomicPtr<Job> {
            &self.0
        }
    }

    /// loom fails the model if two accesses to the storage are not ordered.
    struct Lane(LaneHold<Job>, UnsafeCell<usize>);

    fn work(lane: &Lane) {
        let job = Box::leak(Box::new(Job(AtomicPtr::new(ptr::null_mut()))));
        let mut queue = vec![NonNull::from(job)];
        while let Some(job) = queue.pop() {
            // SAFETY: jobs are leaked, and each is in one queue or backlog.
            if unsafe { lane.0.acquire_or_defer(job) } {
                // SAFETY: we hold the lane, which is what the model checks.
                lane.1.with_mut(|runs| unsafe { *runs += 1 });
                if lane.0.has_backlog() {
                    queue.extend(lane.0.take_backlog());
                }
                queue.extend(lane.0.release());
            }
        }
    }

    #[test]
    fn every_task_runs_once_and_never_beside_a_lane_mate() {
        crate::util::shim::model(|| {
            let lane = Arc::new(Lane(LaneHold::new(), UnsafeCell::new(0)));
            let others =
                [lane.clone(), lane.clone()].map(|lane| loom::thread::spawn(move || work(&lane)));
            work(&lane);
            others.into_iter().for_each(|worker| worker.join().unwrap());
            // SAFETY: the other workers have ended.
            assert_eq!(lane.1.with(|runs| unsafe { *runs }), 3);
        });
    }
}
