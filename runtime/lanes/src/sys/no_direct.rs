//! What stands for `direct/` where the thread pointer cannot be moved. All lanes are portable then, so
//! nobody lends storage or asks for it.

#![allow(unsafe_code)]

use super::idle_thread::Storage;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::time::Duration;

/// Whether lanes can be direct on this platform.
pub const IS_POSSIBLE: bool = false;

/// An address below the caller's frame.
#[inline(never)]
pub fn stack_pointer() -> usize {
    let local = 0u8;
    std::hint::black_box(&raw const local).addr()
}

/// Does nothing here.
#[inline]
pub fn prefetch(_: usize) {}

pub(crate) fn prepare_for_setuid() {}

/// # Safety
///
/// As the system call demands.
#[cfg(target_os = "linux")]
pub(crate) unsafe fn syscall(number: libc::c_long, [a, b, c, d]: [usize; 4]) -> isize {
    // SAFETY: the caller's contract.
    unsafe { libc::syscall(number, a, b, c, d) as isize }
}

pub(super) fn lend_storage(_: bool) -> Storage {
    unreachable!("lanes are portable")
}

pub(super) unsafe fn take_storage_back(_: Storage) {}

pub(crate) struct ThreadPointer;

impl ThreadPointer {
    pub(crate) fn new(_: bool) -> ThreadPointer {
        unreachable!("lanes are portable")
    }

    pub(crate) unsafe fn point_at(&self, _: Option<Storage>) {}
}

#[derive(Clone, Copy)]
pub(super) enum Layout {}

impl Layout {
    pub(super) unsafe fn find(_: &Range<usize>) -> Option<Layout> {
        None
    }

    pub(super) unsafe fn suspend(self, _: &Range<usize>, _: &AtomicUsize, _: &AtomicU32) {}

    pub(super) fn wait_until_gone(self, _: &AtomicU32, _: u32) {}

    pub(super) unsafe fn resume(self, _: libc::pthread_t, _: usize, _: usize) -> io::Result<()> {
        Ok(())
    }

    pub(super) unsafe fn join(self, _: libc::pthread_t, _: Duration) -> bool {
        false
    }
}
