//! What the kernel knows of this process and its threads.

use super::cpu::syscall;
use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

/// The kernel's id of the calling thread, whichever lane it is on.
pub(crate) fn thread_id() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { syscall(libc::SYS_gettid, [0; 4]) as u32 }
}

pub(crate) fn is_main_thread() -> bool {
    thread_id() == std::process::id()
}

/// Whether a thread sleeps in the kernel, as opposed to running or waiting for a core. `None` if
/// there is no free descriptor, or no `/proc` of our own namespace.
pub(crate) fn is_blocked(thread_id: u32) -> Option<bool> {
    let own = std::fs::read_link("/proc/self").ok()?.to_str()?.parse() == Ok(std::process::id());
    let state: char =
        own.then(|| stat_field(&format!("/proc/self/task/{thread_id}/stat"), 3))??;
    Some(matches!(state, 'S' | 'D'))
}

/// The nanoseconds of CPU time that a thread of this process has used, or 0 if it is gone.
pub(crate) fn cpu_time(thread_id: u32) -> u64 {
    // The kernel's encoding of a thread's CPU clock, as `pthread_getcpuclockid` makes it.
    let clock = !(thread_id as libc::clockid_t) << 3 | 6;
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the kernel only writes `time`.
    unsafe { libc::clock_gettime(clock, &mut time) };
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

pub(crate) fn thread_count() -> Option<usize> {
    stat_field("/proc/self/stat", 20)
}

/// The least of `ulimit -u` and the `pids.max` of our control group and its ancestors.
pub(crate) fn thread_limit() -> usize {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
    // SAFETY: the kernel only writes `limit`.
    unsafe { libc::getrlimit(libc::RLIMIT_NPROC, &mut limit) };
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    // Each line is `number:controllers:path`. Version 2 names no controller.
    let groups = groups.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
    let folders =
        groups.filter(|group| ["", "pids"].contains(&group.0)).flat_map(|(name, path)| {
            Path::new(path)
                .ancestors()
                .map(move |path| format!("/sys/fs/cgroup/{name}{}", path.display()))
        });
    let read =
        |folder: String| std::fs::read_to_string(folder + "/pids.max").ok()?.trim().parse().ok();
    folders.filter_map(read).fold(limit.rlim_cur as usize, usize::min)
}

/// A field of a `stat` file, numbered as in proc_pid_stat(5). Allocates nothing.
fn stat_field<T: std::str::FromStr>(path: &str, number: usize) -> Option<T> {
    let mut buffer = [0; 512];
    let len = File::open(path).ok()?.read(&mut buffer).ok()?;
    // Field 2 is the thread's name in parentheses, and may hold any byte.
    let name_end = buffer[..len].iter().rposition(|&byte| byte == b')')?;
    let fields = str::from_utf8(&buffer[name_end + 1..len]).ok()?;
    fields.split_ascii_whitespace().nth(number - 3)?.parse().ok()
}

/// Standard error without std's lock, which a stuck task may hold. Fit for a signal handler.
pub(crate) struct RawStderr;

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
pub(crate) fn report(text: impl std::fmt::Display) {
    let _ = RawStderr.write_all(format!("gopark: {text}\n").as_bytes());
}

/// For a failure in the middle of a wait or a wake-up, where unwinding would leave a waiter dangling.
#[cold]
pub(crate) fn fatal(what: &str, cause: std::io::Error) -> ! {
    report(format_args!("{what}: {cause}"));
    std::process::abort()
}

/// Exits without running any destructor or handler.
pub(crate) fn exit_at_once(status: i32) -> ! {
    // SAFETY: the call takes no pointers.
    unsafe { libc::_exit(status) }
}

pub(crate) fn at_exit(handler: extern "C" fn()) {
    // SAFETY: a function lives as long as the process.
    unsafe { libc::atexit(handler) };
}
