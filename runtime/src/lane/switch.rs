//! Moving a worker's thread pointer from lane to lane. This is the only code that does.
//!
//! The compiler takes the thread pointer for a constant within a function. So whoever calls
//! [`TlsSwitch::move_to`], and each of its callers up to the start of the thread, must do all else in
//! functions that cannot be inlined.

use super::hold::Backlog;
use super::pool::{LanePool, LaneRef};
use crate::sys::cpu;
use crate::task::record::Task;
use std::cell::Cell;

/// A worker's side of the lanes. It stays on the thread that made it.
pub(crate) struct TlsSwitch {
    home: usize,
    direct: bool,
    lane: Cell<Option<LaneRef>>,
}

impl TlsSwitch {
    /// Called on the thread's own storage.
    pub(crate) fn new(force_syscall: bool) -> TlsSwitch {
        let direct = !force_syscall && cpu::has_direct_switch();
        TlsSwitch { home: cpu::thread_pointer(), direct, lane: Cell::new(None) }
    }

    /// The lane that we hold and are on.
    #[inline]
    pub(crate) fn lane(&self) -> Option<LaneRef> {
        self.lane.get()
    }

    /// Moves to `lane`, or to the thread's own storage. The lane that we left is still ours, and the
    /// caller must [`release`] it.
    ///
    /// # Safety
    ///
    /// The caller has claimed `lane`, and keeps the rule at the top of this file.
    #[inline(always)]
    #[must_use]
    pub(crate) unsafe fn move_to(&self, lane: Option<LaneRef>) -> Option<LaneRef> {
        let pointer = lane.map_or(self.home, |lane| {
            // SAFETY: hosts are dismissed only after every worker has exited.
            unsafe { lane.host.worker_tls() }.lead_to(self.home);
            lane.host.thread_pointer
        });
        // CI builds once without the swap, to show that the thread-local test then fails.
        if !cfg!(gopark_no_swap) {
            // SAFETY: the storage is our own, or that of a dormant thread whose lane we hold.
            unsafe { cpu::set_thread_pointer(pointer, self.direct) };
        }
        self.lane.replace(lane)
    }
}

/// Lets go of a lane that the thread pointer has left.
#[inline]
pub(crate) fn release(lane: LaneRef, pool: &LanePool) -> Backlog<Task> {
    let empty = lane.is_empty();
    let backlog = lane.claim.release();
    if empty {
        pool.offer(lane);
    }
    backlog
}
