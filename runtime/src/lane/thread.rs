//! The dormant thread whose storage a lane is.

use crate::sys::setxid::WorkerTls;
use crate::sys::{affinity::Cores, cpu, signal};
use crate::util::lock::Lock;
use crate::util::thread_parker::ThreadParker;
use crate::util::threads;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering::*};
use std::thread::JoinHandle;

/// The thread only ever runs the destructors of the lane's thread-locals.
const STACK_SIZE: usize = 256 * 1024;

struct Mailbox {
    thread_pointer: AtomicUsize,
    worker_tls: AtomicPtr<WorkerTls>,
    published: ThreadParker,
    dismissed: AtomicBool,
    parker: ThreadParker,
}

/// A thread that may not have published its storage yet. Starting several before waiting for the
/// first lets them start up side by side.
pub(super) struct Starting(Arc<Mailbox>, JoinHandle<()>);

pub(super) struct Host {
    pub(super) thread_pointer: usize,
    worker_tls: AtomicPtr<WorkerTls>,
    thread: Lock<Option<Starting>>,
}

impl Starting {
    pub(super) fn new(cores: Option<Arc<Cores>>) -> io::Result<Starting> {
        let mailbox = Arc::new(Mailbox {
            thread_pointer: AtomicUsize::new(0),
            worker_tls: AtomicPtr::default(),
            published: ThreadParker::new(),
            dismissed: AtomicBool::new(false),
            parker: ThreadParker::new(),
        });
        let theirs = Arc::clone(&mailbox);
        let thread =
            threads::start("gopark-lane", STACK_SIZE, cores, move || lie_dormant(&theirs))?;
        Ok(Starting(mailbox, thread))
    }

    pub(super) fn wait(self) -> Host {
        while self.0.thread_pointer.load(Acquire) == 0 {
            self.0.published.park(None);
        }
        Host {
            thread_pointer: self.0.thread_pointer.load(Relaxed),
            worker_tls: AtomicPtr::new(self.0.worker_tls.load(Relaxed)),
            thread: Lock::new(Some(self)),
        }
    }
}

/// From publishing until it is dismissed, this must touch no thread-local.
#[inline(never)]
fn lie_dormant(mailbox: &Mailbox) {
    signal::block_all();
    mailbox.worker_tls.store(WorkerTls::of_new_lane().cast_mut(), Relaxed);
    mailbox.thread_pointer.store(cpu::thread_pointer(), Release);
    mailbox.published.unpark();
    while !mailbox.dismissed.load(Acquire) {
        mailbox.parker.park(None);
    }
}

impl Host {
    /// # Safety
    ///
    /// The host has not been dismissed.
    #[inline]
    pub(super) unsafe fn worker_tls(&self) -> &WorkerTls {
        // SAFETY: it lies in the storage of a thread that is still alive.
        unsafe { &*self.worker_tls.load(Relaxed) }
    }

    /// Lets the thread exit, which runs the destructors of the lane's thread-locals.
    ///
    /// # Safety
    ///
    /// No task is bound to the lane, and no worker is on it or will be.
    pub(super) unsafe fn dismiss(&self) -> Option<JoinHandle<()>> {
        let Starting(mailbox, thread) = self.thread.lock().take()?;
        mailbox.dismissed.store(true, Release);
        mailbox.parker.unpark();
        Some(thread)
    }
}
