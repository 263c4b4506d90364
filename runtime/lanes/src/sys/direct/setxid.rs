//! Lets `setuid` and its kin return while workers are on lanes.
//!
//! Linux keeps credentials per thread, so glibc signals every thread to make the same call. Each
//! handler ticks off the thread that its thread pointer names, and glibc signals again until all are
//! ticked off. A worker on a lane would tick off the lane, and be signalled for ever. So we wrap the
//! handler, and run it on the worker's own thread pointer.

#![allow(unsafe_code)]

use super::cpu;
use crate::sys::linux::gettid;
use crate::sys::signal::Handler;
use libc::{c_int, c_void, siginfo_t};
use std::sync::Once;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::*};

/// The second of the two real-time signals that glibc keeps for itself; see nptl(7).
const SIGSETXID: usize = 33;

static GLIBC_HANDLER: AtomicUsize = AtomicUsize::new(0);

/// In a lane's storage: the thread pointer of the worker that is on it.
pub(super) struct WorkerTls {
    /// The lane's own thread if that sleeps, and so gets the signal too; else 0.
    sleeping_thread: AtomicU32,
    /// 0 in storage that no worker has borrowed.
    thread_pointer: AtomicUsize,
}

thread_local! {
    static WORKER_TLS: WorkerTls =
        const { WorkerTls { sleeping_thread: AtomicU32::new(0), thread_pointer: AtomicUsize::new(0) } };
}

impl WorkerTls {
    /// Makes the calling thread's storage a lane, and gives the address of this in it.
    pub(super) fn of_new_lane(will_sleep: bool) -> usize {
        WORKER_TLS.with(|tls| {
            tls.sleeping_thread.store(if will_sleep { gettid() } else { 0 }, Relaxed);
            std::ptr::from_ref(tls).expose_provenance()
        })
    }

    /// # Safety
    ///
    /// `address` came from `of_new_lane`, on a thread that does not end during `'a`.
    #[inline]
    pub(super) unsafe fn at<'a>(address: usize) -> &'a WorkerTls {
        // SAFETY: the caller's contract.
        unsafe { &*std::ptr::with_exposed_provenance(address) }
    }

    /// Called by a worker that holds the lane, before it moves there.
    #[inline]
    pub(super) fn set(&self, thread_pointer: usize) {
        self.thread_pointer.store(thread_pointer, Relaxed);
    }
}

/// Wraps glibc's handler, which it installs no later than when the first thread is started.
pub(crate) fn wrap_handler() {
    static ONCE: Once = Once::new();
    if !cfg!(target_env = "gnu") {
        return;
    }
    ONCE.call_once(|| {
        // The kernel's `sigaction`: handler, flags, restorer, mask. glibc's refuses this signal.
        let mut action = [0usize; 4];
        let address = (&raw mut action) as usize;
        // SAFETY: `action` has the kernel's layout, with a mask of 8 bytes.
        unsafe { cpu::syscall(libc::SYS_rt_sigaction, [SIGSETXID, 0, address, 8]) };
        if action[0] > libc::SIG_IGN && action[1] & libc::SA_SIGINFO as usize != 0 {
            GLIBC_HANDLER.store(action[0], SeqCst);
            action[0] = wrapper as Handler as usize;
            let address = (&raw const action) as usize;
            // SAFETY: as above, and the new handler has the type that the flags promise.
            unsafe { cpu::syscall(libc::SYS_rt_sigaction, [SIGSETXID, address, 0, 8]) };
        }
    });
}

#[inline(never)]
fn home() -> Option<usize> {
    WORKER_TLS.with(|tls| {
        let is_borrowed = tls.sleeping_thread.load(Relaxed) != gettid();
        Some(tls.thread_pointer.load(Relaxed)).filter(|&pointer| pointer != 0 && is_borrowed)
    })
}

unsafe extern "C" fn wrapper(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    let here = cpu::thread_pointer();
    let home = home().unwrap_or(here);
    // SAFETY: `home` is this very thread's storage, which is idle while the thread is on a lane.
    // Only `home()` and glibc's handler use thread-locals, and neither can be inlined. The handler
    // was stored before this one was installed, and gets the kernel's arguments.
    unsafe {
        let handler = std::mem::transmute::<usize, Handler>(GLIBC_HANDLER.load(SeqCst));
        cpu::set_thread_pointer(home, false);
        handler(signal, info, context);
        cpu::set_thread_pointer(here, false);
    }
}
