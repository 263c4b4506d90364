//! The threads whose storage the lanes are: starting them, and ending them.

#![allow(unsafe_code)]

use crate::settings::{Fallbacks, Settings};
use crate::stack::{Stack, StackPool};
use crate::sys::idle_thread::{self, IdleThread, Mode, Storage};
use crate::sys::{memory, process};
use crate::util::lock::SlowLock;
use crate::util::threads::amend_census;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

/// How many threads end side by side: enough to overlap their waits for a core, and few enough to fit a
/// tight `pids.max`.
const ENDING_AT_ONCE: usize = 8;
/// A thread whose destructors take longer than this may be waiting for those of a later one.
const SLOW_END: Duration = Duration::from_millis(10);
/// How many threads are started ahead of need. One may wait for milliseconds on a core where a task
/// computes, and so many keep a worker supplied meanwhile.
const MOST_AHEAD: usize = 16;

/// The lanes' threads in this process that sleep in the kernel.
static SLEEPING: AtomicUsize = AtomicUsize::new(0);

pub(super) struct LaneThread {
    thread: IdleThread,
    /// `None` while it is lent to the lane's tasks.
    pub(super) stack: Option<Stack>,
}

impl LaneThread {
    /// Whether the thread has started.
    pub(super) fn is_ready(&self) -> bool {
        self.thread.is_ready()
    }

    /// Waits until the thread has started.
    pub(super) fn storage(&self) -> Storage {
        self.thread.storage()
    }

    /// The part of its stack below its own frames, if it has no use for that until it ends.
    pub(super) fn lend_stack(&mut self) -> Option<Stack> {
        let top = self.thread.unused_below()?;
        Some(self.stack.take()?.left_by_lane(top))
    }
}

/// Where one runtime's lanes get their threads.
pub(super) struct LaneThreads {
    mode: Mode,
    /// How many may sleep in the process before tasks rather share. Where threads are scarce, three
    /// quarters of them are left to the program and to spare workers.
    quota: usize,
    /// [`MOST_AHEAD`], or less where threads are scarce.
    pub(super) most_ahead: usize,
    /// The threads' stacks.
    pub(super) stacks: StackPool,
    /// Those that could get no kernel thread or no guard to end with. The next `end` tries again.
    pub(super) refused: SlowLock<Vec<LaneThread>>,
}

impl LaneThreads {
    pub(super) fn new(settings: &Settings) -> io::Result<LaneThreads> {
        memory::limit_arenas();
        let mode = match settings.fallbacks {
            Fallbacks { handoff: true, .. } => Mode::PORTABLE,
            Fallbacks { lane_threads: true, .. } => Mode::SLEEPING,
            _ => Mode::best().map_err(refused)?,
        };
        let stack_size = idle_thread::stack_size(settings.stack_size).map_err(refused)?;
        let limit = process::thread_limit();
        Ok(LaneThreads {
            mode,
            quota: limit / 4,
            most_ahead: MOST_AHEAD.min(limit / 16),
            stacks: StackPool::new(stack_size, settings.fallbacks.mprotect),
            refused: SlowLock::default(),
        })
    }

    /// Whether half of the quota is used.
    pub(super) fn are_scarce(&self) -> bool {
        self.mode.is_sleeping() && SLEEPING.load(Relaxed) >= self.quota.div_ceil(2)
    }

    /// Starts a thread, and does not wait for it. Unless it may go `over_quota`, that can fail with
    /// `QuotaExceeded`.
    pub(super) fn start(&self, over_quota: bool) -> io::Result<LaneThread> {
        if !self.mode.is_sleeping() {
            return self.start_uncounted();
        }
        let fits = SLEEPING.fetch_add(1, Relaxed) < self.quota || over_quota;
        let started =
            if fits { self.start_uncounted() } else { Err(io::ErrorKind::QuotaExceeded.into()) };
        if started.is_ok() {
            amend_census(|census| census.ours += 1);
        } else {
            SLEEPING.fetch_sub(1, Relaxed);
        }
        started
    }

    fn start_uncounted(&self) -> io::Result<LaneThread> {
        let mut stack = self.stacks.take_uncached()?;
        match self.start_on(&mut stack) {
            Ok(thread) => Ok(LaneThread { thread, stack: Some(stack) }),
            Err(cause) => {
                self.stacks.give_back_uncached(stack);
                Err(refused(cause))
            }
        }
    }

    fn start_on(&self, stack: &mut Stack) -> io::Result<IdleThread> {
        if self.mode.needs_guard() {
            self.stacks.guard(stack, &|| false)?;
        }
        // SAFETY: the stack is the thread's until `join` has succeeded.
        unsafe { IdleThread::start(self.mode, stack.usable()) }
    }

    /// Has the threads run their destructors, and waits for them.
    ///
    /// # Safety
    ///
    /// Nobody uses their storage or will.
    pub(super) unsafe fn end(&self, mut threads: Vec<LaneThread>) {
        threads.append(&mut self.refused.lock());
        let mut slow = Vec::new();
        while !threads.is_empty() {
            let mut ending = Vec::new();
            for mut thread in threads.split_off(threads.len().saturating_sub(ENDING_AT_ONCE)) {
                // SAFETY: the caller's contract, or that of the call which was refused.
                match unsafe { self.tell_to_end(&mut thread) } {
                    Ok(()) => ending.push(thread),
                    Err(_) => self.refused.lock().push(thread),
                }
            }
            for thread in ending {
                slow.extend(self.join(thread, Some(SLOW_END)));
            }
        }
        for thread in slow {
            self.join(thread, None);
        }
    }

    /// # Safety
    ///
    /// As for `end`, and no earlier call has succeeded.
    unsafe fn tell_to_end(&self, lane: &mut LaneThread) -> io::Result<()> {
        let stack = lane.stack.as_mut().expect("its lane has no task that could have it");
        self.stacks.guard(stack, &|| false)?;
        // Its destructors may do anything, so from here on it counts as the user's. To end a thread that
        // sleeps cannot fail.
        if self.mode.is_sleeping() {
            SLEEPING.fetch_sub(1, Relaxed);
            amend_census(|census| census.ours -= 1);
        }
        // SAFETY: the caller's contract, and it has its guard.
        unsafe { lane.thread.end() }
    }

    /// Gives the thread back if the time runs out.
    fn join(&self, lane: LaneThread, timeout: Option<Duration>) -> Option<LaneThread> {
        let LaneThread { thread, stack } = lane;
        if let Err(thread) = thread.join(timeout) {
            return Some(LaneThread { thread, stack });
        }
        self.stacks.give_back_uncached(stack.expect("it had its stack as it was told to end"));
        None
    }
}

fn refused(cause: io::Error) -> io::Error {
    let limits = "see `ulimit -u` and the control group's pids.max";
    io::Error::new(cause.kind(), format!("cannot start a thread for a lane: {cause} ({limits})"))
}
