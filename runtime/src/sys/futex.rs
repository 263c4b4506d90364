//! Futexes that touch no thread-local, not even `errno`, so that a lane's thread can sleep in one
//! while a worker uses its storage.

use super::cpu::syscall;
use std::ptr;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

pub(super) fn timespec(duration: Duration) -> libc::timespec {
    libc::timespec {
        tv_sec: duration.as_secs().min(i64::MAX as u64) as i64,
        tv_nsec: duration.subsec_nanos().into(),
    }
}

/// Sleeps while `word` holds `expected`, for at most `timeout`. May return for no reason.
pub(crate) fn wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    let timeout = timeout.map(timespec);
    let timeout = timeout.as_ref().map_or(ptr::null(), ptr::from_ref);
    let operation = (libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG) as usize;
    let args = [word.as_ptr() as usize, operation, expected as usize, timeout as usize];
    // SAFETY: the kernel only reads the word and the timeout, and both outlive the call.
    unsafe { syscall(libc::SYS_futex, args) };
}

/// As [`wait`], for a word that the kernel clears as a thread exits. Its wake-up is not private.
pub(super) fn wait_shared(word: &AtomicU32, expected: u32) {
    let args = [word.as_ptr() as usize, libc::FUTEX_WAIT as usize, expected as usize, 0];
    // SAFETY: the kernel only reads the word.
    unsafe { syscall(libc::SYS_futex, args) };
}

/// Wakes one sleeper. The word may be gone already: at worst that wakes a stranger for no reason,
/// which every user of futexes must bear.
pub(crate) fn wake(word: *const AtomicU32) {
    let operation = (libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: a private futex is keyed by its address, which a wake does not dereference.
    unsafe { syscall(libc::SYS_futex, [word as usize, operation, 1, 0]) };
}
