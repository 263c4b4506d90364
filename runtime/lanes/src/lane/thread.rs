//! The threads whose storage the lanes are: starting them, and ending them.

#![allow(unsafe_code)]

use crate::settings::{Fallbacks, Settings};
use crate::stack::{Stack, StackCache, StackPool};
use crate::sys::idle_thread::{self, IdleThread, Mode, Storage};
use crate::sys::process;
use crate::util::lock::SlowLock;
use crate::util::threads::amend_census;
use std::cell::UnsafeCell;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// How many threads start or end side by side: enough to overlap their waits for a core, and few
/// enough to fit a tight `pids.max`.
pub(super) const BATCH: usize = 8;
/// A thread whose destructors take longer than this may be waiting for those of a later one.
const SLOW_END: Duration = Duration::from_millis(10);

/// The lanes' threads in this process that sleep in the kernel.
static SLEEPING: AtomicUsize = AtomicUsize::new(0);

pub struct LaneThread {
    thread: IdleThread,
    /// `None` while it is in a [`LaneStack`].
    stack: Option<Stack>,
}

impl LaneThread {
    /// Waits until the thread has started.
    pub(super) fn storage(&self) -> Storage {
        self.thread.storage()
    }
}

/// What a suspended thread leaves of its stack, while no task of its lane is using it. A task there shares
/// a page with the lane's thread-locals, which saves a third of what the two take.
#[derive(Default)]
pub struct LaneStack(UnsafeCell<Option<Stack>>);

// SAFETY: only the holder of the lane reaches it.
unsafe impl Sync for LaneStack {}

impl LaneStack {
    /// # Safety
    ///
    /// The caller holds the lane, or nobody else can, and has no other reference from this call.
    #[inline]
    #[expect(clippy::mut_from_ref, reason = "holding the lane makes it exclusive")]
    pub unsafe fn get(&self) -> &mut Option<Stack> {
        // SAFETY: the caller's contract.
        unsafe { &mut *self.0.get() }
    }

    /// For a lane that has no thread, which nobody uses.
    pub(super) fn borrow_from(&self, thread: &mut LaneThread) {
        if let Some((top, stack)) =
            thread.thread.unused_below().and_then(|top| Some((top, thread.stack.take()?)))
        {
            // SAFETY: whoever acquires a lane without a thread lets go of it at once. The thread's own
            // frames lie above `top`.
            unsafe {
                stack.discard_below(top, 0);
                *self.get() = Some(stack.left_by_lane(top));
            }
        }
    }

    /// For the holder of a lane that has no task.
    pub(super) fn give_back_to(&self, thread: &mut LaneThread) {
        // SAFETY: the caller holds the lane.
        thread.stack = thread.stack.take().or(unsafe { self.get() }.take());
    }
}

/// Where one runtime's lanes get their threads.
pub struct LaneThreads {
    mode: Mode,
    /// How many may sleep in the process before tasks rather share. Where threads are scarce, three
    /// quarters of them are left to the program and to spare workers.
    pub(super) quota: usize,
    pub stacks: StackPool,
    /// Those that could get no kernel thread or no guard to end with. The next `end` tries again.
    pub(super) refused: SlowLock<Vec<EndableThread>>,
}

impl LaneThreads {
    pub(super) fn new(
        Settings { fallbacks, stack_size, .. }: &Settings,
    ) -> io::Result<LaneThreads> {
        let mode = match fallbacks {
            Fallbacks { handoff: true, .. } => Mode::PORTABLE,
            Fallbacks { lane_threads: true, .. } => Mode::SLEEPING,
            _ => Mode::best().map_err(refused)?,
        };
        let quota = if mode.is_sleeping() { process::thread_limit() / 4 } else { usize::MAX };
        Ok(LaneThreads {
            mode,
            quota,
            stacks: StackPool::new(
                idle_thread::stack_size(*stack_size).map_err(refused)?,
                fallbacks.mprotect,
            ),
            refused: SlowLock::default(),
        })
    }

    /// How many more fit the quota.
    pub(super) fn room(&self) -> usize {
        self.quota.saturating_sub(SLEEPING.load(Relaxed))
    }

    /// Starts at least one thread, and at most `count`.
    pub(super) fn start(&self, count: usize) -> io::Result<Vec<LaneThread>> {
        let mut cache = StackCache::default();
        let mut start = || {
            let mut stack = self.stacks.take(&mut cache)?;
            let guarded = if self.mode.needs_guard() {
                self.stacks.guard(&mut stack, &|| false)
            } else {
                Ok(())
            };
            // SAFETY: the stack is the thread's until `end` has joined it.
            let start = |()| unsafe { IdleThread::start(self.mode, stack.usable()) };
            match guarded.and_then(start) {
                Ok(thread) => Ok(LaneThread { thread, stack: Some(stack) }),
                Err(cause) => {
                    self.stacks.give_back(stack, &mut cache);
                    Err(refused(cause))
                }
            }
        };
        let threads = start().map(|first| {
            std::iter::once(first).chain((1..count).map_while(|_| start().ok())).collect::<Vec<_>>()
        });
        self.stacks.flush(&mut cache);
        let threads = threads?;
        self.count_sleepers(threads.len() as isize);
        threads.iter().for_each(|thread| _ = thread.storage());
        Ok(threads)
    }

    fn count_sleepers(&self, change: isize) {
        if self.mode.is_sleeping() {
            SLEEPING.fetch_add(change as usize, Relaxed);
            amend_census(|census| census.ours = census.ours.wrapping_add_signed(change));
        }
    }

    /// Has the threads run their destructors, and waits for them.
    pub(super) fn end(&self, mut threads: Vec<EndableThread>) {
        threads.append(&mut self.refused.lock());
        let (mut threads, mut cache) = (threads.into_iter(), StackCache::default());
        let (mut slow, mut refused) = (Vec::new(), Vec::new());
        let mut join = |LaneThread { thread, stack }, timeout| match thread.join(timeout) {
            Ok(()) => {
                stack.into_iter().for_each(|stack| {
                    self.stacks.give_back(self.stacks.restore(stack), &mut cache)
                });
                None
            }
            Err(thread) => Some(LaneThread { thread, stack }),
        };
        while threads.len() > 0 {
            let mut ending = Vec::new();
            for EndableThread(mut lane) in threads.by_ref().take(BATCH) {
                let stack = lane.stack.as_mut().expect("its lane has no task that could have it");
                let guarded = self.stacks.guard(stack, &|| false);
                self.count_sleepers(-1);
                // SAFETY: nobody uses the storage of an endable thread, and it has its guard.
                if guarded.and_then(|()| unsafe { lane.thread.end() }).is_ok() {
                    ending.push(lane);
                } else {
                    self.count_sleepers(1);
                    refused.push(EndableThread(lane));
                }
            }
            slow.extend(ending.into_iter().filter_map(|lane| join(lane, Some(SLOW_END))));
        }
        slow.into_iter().for_each(|lane| _ = join(lane, None));
        self.stacks.flush(&mut cache);
        self.refused.lock().append(&mut refused);
    }
}

/// A thread whose storage nobody uses any more.
pub(super) struct EndableThread(pub(super) LaneThread);

fn refused(cause: io::Error) -> io::Error {
    let limits = "see `ulimit -u` and the control group's pids.max";
    io::Error::new(cause.kind(), format!("cannot start a thread for a lane: {cause} ({limits})"))
}
