//! *Direct* lanes: a worker points its thread pointer at the storage of another thread.
//!
//! A port to another CPU is one more file like `x86_64.rs`, and a word in `build.rs`.

#![allow(unsafe_code)]

#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
mod cpu;
mod setxid;
mod suspend;

pub(super) use cpu::syscall;
pub use cpu::{prefetch, stack_pointer};
pub(super) use setxid::wrap_handler as prepare_for_setuid;
pub(super) use suspend::Layout;

use super::idle_thread::Storage;
use setxid::WorkerTls;

/// Whether lanes can be direct on this platform.
pub const IS_POSSIBLE: bool = true;

/// Lends the calling thread's storage to workers.
pub(super) fn lend_storage(will_sleep: bool) -> Storage {
    Storage { address: cpu::thread_pointer(), worker_tls: WorkerTls::of_new_lane(will_sleep) }
}

/// Ends that, so that its thread can use it again.
///
/// # Safety
///
/// Its thread has not ended, and no worker is on it.
pub(super) unsafe fn take_storage_back(storage: Storage) {
    // SAFETY: the caller's contract.
    unsafe { WorkerTls::at(storage.worker_tls) }.set(0);
}

/// The thread pointer of the thread that made this.
pub(crate) struct ThreadPointer {
    /// Its value on the thread's own storage.
    own: usize,
    by_instruction: bool,
}

impl ThreadPointer {
    /// Called on the thread's own storage.
    pub(crate) fn new(force_syscall: bool) -> ThreadPointer {
        let by_instruction = !force_syscall && cpu::has_direct_switch();
        ThreadPointer { own: cpu::thread_pointer(), by_instruction }
    }

    /// Points it at `storage`, or with `None` at the thread's own.
    ///
    /// # Safety
    ///
    /// The storage was lent, and is the caller's alone for now. No caller uses the address of a
    /// thread-local on both sides of this call.
    #[inline(always)]
    pub(crate) unsafe fn point_at(&self, storage: Option<Storage>) {
        let pointer = storage.map_or(self.own, |storage| {
            // SAFETY: storage that is lent does not end.
            unsafe { WorkerTls::at(storage.worker_tls) }.set(self.own);
            storage.address
        });
        // `.ci/run no_swap` leaves the swap out, to show that the thread-local test then fails.
        if !cfg!(gopark_no_swap) {
            // SAFETY: the caller's contract.
            unsafe { cpu::set_thread_pointer(pointer, self.by_instruction) };
        }
    }
}
