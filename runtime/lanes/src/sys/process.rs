//! What the kernel knows of this process and its threads.

#![allow(unsafe_code)]

use super::os;
use std::io::Write;

/// Names the calling thread to the kernel, whichever lane it is on. It is the id of its CPU clock, where
/// there are such.
pub fn thread_id() -> u32 {
    os::thread_id()
}

/// Whether the caller runs on the thread that started the process.
pub fn is_main_thread() -> bool {
    os::is_main_thread()
}

/// Whether a thread sleeps in the kernel, as opposed to running or waiting for a core. `None` if
/// there is no free descriptor, or no `/proc` of our own namespace.
pub fn is_blocked(thread_id: u32) -> Option<bool> {
    os::is_blocked(thread_id)
}

/// The nanoseconds of CPU time that a thread of this process has used, or 0 if it is gone.
pub fn cpu_time(thread_id: u32) -> u64 {
    os::cpu_time(thread_id)
}

/// `None` if the kernel does not tell.
pub fn thread_count() -> Option<usize> {
    os::thread_count()
}

/// How many threads the process may have.
pub fn thread_limit() -> usize {
    os::thread_limit()
}

/// Standard error without std's lock, which a stuck task may hold. Fit for a signal handler.
pub struct RawStderr;

impl Write for RawStderr {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        // SAFETY: the kernel only reads `bytes`.
        let written = unsafe { libc::write(2, bytes.as_ptr().cast(), bytes.len()) };
        usize::try_from(written).map_err(|_| std::io::Error::last_os_error())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Prints one of the runtime's own reports. If standard error is gone there is nobody to tell.
pub fn report(text: impl std::fmt::Display) {
    let _ = RawStderr.write_all(format!("gopark: {text}\n").as_bytes());
}

/// For a failure in the middle of a wait or a wake-up, where unwinding would leave a waiter dangling.
#[cold]
pub fn fatal(what: &str, cause: std::io::Error) -> ! {
    report(format_args!("{what}: {cause}"));
    abort()
}

/// Aborts the process with SIGABRT, on any lane. Fit for a signal handler.
pub fn abort() -> ! {
    // musl would send the signal to the lane's thread, which blocks it, and then crash instead.
    #[cfg(all(direct_lanes, not(target_env = "gnu")))]
    // SAFETY: the call takes no pointers.
    unsafe {
        libc::syscall(libc::SYS_tkill, os::gettid(), libc::SIGABRT)
    };
    std::process::abort()
}

/// Exits without running any destructor or handler.
pub fn exit_at_once(status: i32) -> ! {
    // SAFETY: the call takes no pointers.
    unsafe { libc::_exit(status) }
}

/// Has `exit` call `handler`.
pub fn at_exit(handler: extern "C" fn()) {
    // SAFETY: a function lives as long as the process.
    unsafe { libc::atexit(handler) };
}

/// Reads a CPU clock, in nanoseconds. Gives 0 if its thread is gone.
#[cfg(not(target_os = "macos"))]
pub(super) fn read_clock(clock: libc::clockid_t) -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the kernel only writes `time`.
    unsafe { libc::clock_gettime(clock, &mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// The id of the calling thread's CPU clock, as libc knows the thread.
#[cfg(not(target_os = "macos"))]
pub(super) fn own_clock() -> Option<libc::clockid_t> {
    let mut clock = 0;
    // SAFETY: the thread is alive, and `clock` is a place for the result.
    (unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) } == 0).then_some(clock)
}

pub(crate) fn in_valgrind() -> bool {
    std::env::var("LD_PRELOAD").is_ok_and(|list| list.contains("vgpreload"))
}

crate::opaque_debug!(RawStderr);
