//! Ending a runtime.
//!
//! 1. *Closing*: every wait that is interruptible ends, and its task unwinds. New tasks are refused.
//! 2. *Stopping*, once no task is left: the workers exit, then the lanes, and the stacks are freed.
//!
//! The monitor does both, so the one who asked may stop waiting, or be a task of this very runtime.
//! While a task is left nothing is freed, however long that takes.

#![allow(unsafe_code)]

use crate::sched::Shared;
use crate::time::Deadline;
use crate::wait::{Reason, WaitQueue};
use std::sync::atomic::{AtomicBool, Ordering::*};

pub(crate) struct Shutdown {
    closing: AtomicBool,
    /// Whether the monitor is to see it through. A simulation closes by itself first.
    requested: AtomicBool,
    sweep_due: AtomicBool,
    stopping: AtomicBool,
    done: WaitQueue<bool>,
}

impl Shutdown {
    pub(crate) fn new() -> Shutdown {
        let [closing, requested, sweep_due, stopping] = Default::default();
        Shutdown { closing, requested, sweep_due, stopping, done: WaitQueue::new(false) }
    }

    /// Whether the runtime had ended by `deadline`.
    pub(crate) fn wait(&self, deadline: Deadline) -> bool {
        static SHUTDOWN: Reason = Reason::new("shutdown").uninterruptible().external();
        let done = self.done.lock();
        *done || done.wait(0, (), &SHUTDOWN, deadline).0.woken()
    }
}

impl Shared {
    #[inline]
    pub(crate) fn is_closing(&self) -> bool {
        self.shutdown.closing.load(SeqCst)
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.shutdown.stopping.load(SeqCst)
    }

    pub(crate) fn has_ended(&self) -> bool {
        *self.shutdown.done.lock()
    }

    pub(crate) fn close(&self) {
        self.shutdown.closing.store(true, SeqCst);
    }

    /// For a simulation that has no task left, and goes on with another seed.
    pub(crate) fn reopen(&self) {
        self.shutdown.closing.store(false, SeqCst);
    }

    pub(crate) fn request_shutdown(&self) {
        self.close();
        self.shutdown.sweep_due.store(true, SeqCst);
        self.shutdown.requested.store(true, SeqCst);
        self.monitor.unpark();
    }

    /// Called, after a fence, by a worker that has run out of work: it may have ended the last task.
    pub(crate) fn note_idle(&self) {
        if self.is_closing() {
            self.monitor.unpark();
        }
    }

    /// Ends every wait that may be ended, and spawns the tasks that were scheduled, to be refused.
    pub(crate) fn sweep(&self) {
        std::sync::atomic::fence(SeqCst);
        for task in self.arena.snapshot().tasks() {
            if let Some(task) = task.parker.shut_down().and_then(|wakeup| wakeup.into_runnable()) {
                self.inject(task);
            }
        }
        self.spawn_scheduled();
    }

    fn spawn_scheduled(&self) {
        self.processors.iter().for_each(|processor| processor.timers.spawn_early(self));
    }

    /// For the monitor. Returns whether the runtime has ended.
    pub(crate) fn advance_shutdown(&self, join_reapers: impl FnOnce()) -> bool {
        if !self.shutdown.requested.load(SeqCst) {
            return false;
        }
        if self.shutdown.sweep_due.swap(false, SeqCst) {
            self.sweep();
        }
        let census = || self.task_counts(|counters| &counters.retired);
        let (spawned, retired) = census();
        if spawned != retired {
            return false;
        }
        // The last tasks may have scheduled more.
        self.spawn_scheduled();
        if census().0 != spawned {
            return false;
        }
        self.stop(join_reapers);
        true
    }

    /// No task is left, except those that were abandoned.
    fn stop(&self, join_reapers: impl FnOnce()) {
        self.shutdown.stopping.store(true, SeqCst);
        self.join_workers();
        self.poller.sources.close();
        self.trace.as_ref().inspect(|trace| trace.flush());
        // SAFETY: the workers have exited.
        let end_lanes = || unsafe { self.lanes.end_all() };
        // A destructor that a reaper waits for may itself wait for one of these. And a reaper may
        // leave a new lane.
        end_lanes();
        join_reapers();
        end_lanes();
        if self.lanes.are_gone() {
            // SAFETY: a task that has a stack has a lane, and no lane is left.
            unsafe {
                self.stacks.unmap();
                self.lanes.stacks().unmap();
            }
        } else {
            std::mem::forget(self.to_arc());
        }
        let mut done = self.shutdown.done.lock();
        *done = true;
        done.wake_all(0);
    }
}
