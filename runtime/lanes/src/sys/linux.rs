//! What only Linux has.

#![allow(unsafe_code)]

use super::direct::syscall;
use super::memory::page_size;
use super::process::{own_clock, read_clock};
use super::{check, posix_only, timespec};
use libc::c_int;
use std::ffi::CStr;
use std::fs::File;
use std::io::{self, Read};
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::path::Path;
use std::ptr;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

pub(super) const MAP_FLAGS: c_int = libc::MAP_NORESERVE | libc::MAP_STACK;
/// Opens a file for no I/O at all, which needs no permission.
pub(super) const OPEN_NOTHING: c_int = libc::O_PATH;
/// Linux 6.13 and later: makes pages fault without splitting their mapping.
const MADV_GUARD_INSTALL: c_int = 102;
const MADV_POPULATE_READ: c_int = 22;

/// # Safety
///
/// `range` is whole pages of live mappings, which can bear the `advice`.
unsafe fn advise(range: Range<usize>, advice: c_int) -> io::Result<()> {
    // SAFETY: the caller's contract.
    check(unsafe { libc::madvise(range.start as _, range.len(), advice) }).map(drop)
}

pub(super) fn forbid_huge_pages(range: Range<usize>) {
    // SAFETY: it changes no contents. A kernel without huge pages refuses, which suits us.
    let _ = unsafe { advise(range, libc::MADV_NOHUGEPAGE) };
}

/// # Safety
///
/// `range` is whole pages of a live mapping that nothing uses.
pub(super) unsafe fn mark_as_guard(range: Range<usize>) -> io::Result<()> {
    // SAFETY: the caller's contract.
    unsafe { advise(range, MADV_GUARD_INSTALL) }
}

/// The kernel cannot fault in a guard.
pub(super) fn is_guard(range: Range<usize>) -> bool {
    // SAFETY: it changes no contents.
    unsafe { advise(range, MADV_POPULATE_READ) }
        .is_err_and(|error| error.raw_os_error() == Some(libc::EFAULT))
}

/// This and the next touch no thread-local where lanes are direct, not even `errno`, so that a lane's
/// thread can sleep while a worker uses its storage.
pub(super) fn futex_wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    let timeout = timeout.map(timespec);
    let timeout = timeout.as_ref().map_or(ptr::null(), ptr::from_ref);
    let operation = (libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG) as usize;
    let args = [word.as_ptr() as usize, operation, expected as usize, timeout as usize];
    // SAFETY: the kernel only reads the word and the timeout, and both outlive the call.
    unsafe { syscall(libc::SYS_futex, args) };
}

pub(super) fn futex_wake(word: *const AtomicU32) {
    let operation = (libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: a private futex is keyed by its address, which a wake does not dereference.
    unsafe { syscall(libc::SYS_futex, [word as usize, operation, 1, 0]) };
}

pub(super) fn new_timer() -> io::Result<OwnedFd> {
    let flags = libc::TFD_CLOEXEC | libc::TFD_NONBLOCK;
    // SAFETY: the call takes no pointers, and nobody else owns the new descriptor.
    Ok(unsafe { OwnedFd::from_raw_fd(check(libc::timerfd_create(libc::CLOCK_MONOTONIC, flags))?) })
}

pub(super) fn set_timer(timer: &OwnedFd, delay: Option<Duration>) -> io::Result<()> {
    // Zero disarms, so the shortest delay is one nanosecond.
    let delay = delay.map_or(Duration::ZERO, |delay| delay.max(Duration::from_nanos(1)));
    let spec =
        libc::itimerspec { it_interval: timespec(Duration::ZERO), it_value: timespec(delay) };
    // SAFETY: the kernel only reads `spec`.
    check(unsafe { libc::timerfd_settime(timer.as_raw_fd(), 0, &spec, ptr::null_mut()) }).map(drop)
}

/// Lets the calling thread use these cores.
pub(super) fn set_cores(cores: impl Iterator<Item = usize>) {
    // SAFETY: zeroes are the empty set, the ids came from a set of this size, and the kernel only
    // reads it.
    unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        cores.for_each(|core| libc::CPU_SET(core, &mut set));
        libc::sched_setaffinity(0, size_of_val(&set), &set);
    }
}

/// The kernel's id of the calling thread, whichever lane it is on.
pub(super) fn gettid() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { syscall(libc::SYS_gettid, [0; 4]) as u32 }
}

/// The id of a thread's CPU clock has the thread's own id in its upper bits, inverted.
pub(super) fn id_in_clock(clock: libc::clockid_t) -> u32 {
    !(clock >> 3) as u32
}

pub(super) fn thread_id() -> u32 {
    // libc's idea of the thread is that of the lane, which is right only for portable lanes.
    let by_libc = posix_only().then(own_clock).flatten();
    by_libc.map_or_else(|| (!gettid() << 3) | 6, |clock| clock as u32)
}

pub(super) fn cpu_time(thread: u32) -> u64 {
    read_clock(thread as libc::clockid_t)
}

pub(super) fn is_main_thread() -> bool {
    gettid() == std::process::id()
}

pub(super) fn is_blocked(thread: u32) -> Option<bool> {
    /// The process that `/proc` was last found to be right for. It may be of another namespace.
    static KNOWN: AtomicU32 = AtomicU32::new(0);
    if posix_only() {
        return None;
    }
    let process = std::process::id();
    if KNOWN.load(Relaxed) != process {
        if std::fs::read_link("/proc/self").ok()?.to_str()?.parse() != Ok(process) {
            return None;
        }
        KNOWN.store(process, Relaxed);
    }
    let path = format!("/proc/{process}/task/{}/stat", id_in_clock(thread as libc::clockid_t));
    let state: char = stat_field(&path, 3)?;
    Some(matches!(state, 'S' | 'D'))
}

pub(super) fn thread_count() -> Option<usize> {
    stat_field("/proc/self/stat", 20)
}

/// The least of `ulimit -u` and the `pids.max` of our control group and its ancestors.
pub(super) fn thread_limit() -> usize {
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
    folders.filter_map(read).fold(soft_limit(libc::RLIMIT_NPROC as _), usize::min)
}

/// A field of a `stat` file, numbered as in proc_pid_stat(5). Allocates nothing.
fn stat_field<T: std::str::FromStr>(path: &str, number: usize) -> Option<T> {
    let mut buffer = [0; 512];
    let len = File::open(path).ok()?.read(&mut buffer).ok()?;
    // Field 2 is the thread's name in parentheses, and may hold any byte.
    let name_end = buffer[..len].iter().rposition(|&byte| byte == b')')?;
    let fields = std::str::from_utf8(&buffer[name_end + 1..len]).ok()?;
    fields.split_ascii_whitespace().nth(number - 3)?.parse().ok()
}

pub(super) fn name_thread(name: &CStr) {
    // SAFETY: the kernel only reads the name.
    unsafe { libc::prctl(libc::PR_SET_NAME, name.as_ptr()) };
}

/// The lowest address of the calling thread's stack.
pub(super) fn stack_limit() -> Option<usize> {
    let mut attributes = MaybeUninit::uninit();
    let (mut start, mut size) = (ptr::null_mut(), 0);
    // SAFETY: the first call initialises the attributes, if it succeeds.
    unsafe {
        if libc::pthread_getattr_np(libc::pthread_self(), attributes.as_mut_ptr()) != 0 {
            return None;
        }
        libc::pthread_attr_getstack(attributes.as_ptr(), &mut start, &mut size);
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
    }
    Some(start.addr())
}

/// How many more bytes of writable memory the process may map. `None` if the kernel does not tell, or
/// if that depends on other processes too.
pub(super) fn mappable_bytes() -> Option<usize> {
    static IS_STRICT: LazyLock<bool> = LazyLock::new(|| {
        std::fs::read("/proc/sys/vm/overcommit_memory").is_ok_and(|mode| mode.starts_with(b"2"))
    });
    if *IS_STRICT {
        return None;
    }
    Some(room_under(libc::RLIMIT_AS as _)?.min(room_under(libc::RLIMIT_DATA as _)?))
}

/// The bytes that are left under `ulimit -v` or `ulimit -d`.
fn room_under(resource: c_int) -> Option<usize> {
    let limit = soft_limit(resource);
    if limit == usize::MAX {
        return Some(limit);
    }
    let mut buffer = [0; 256];
    let len = File::open("/proc/self/statm").ok()?.read(&mut buffer).ok()?;
    let text = std::str::from_utf8(&buffer[..len]).ok()?;
    let field = if resource == libc::RLIMIT_AS as c_int { 0 } else { 5 };
    let pages: usize = text.split(' ').nth(field)?.parse().ok()?;
    Some(limit.saturating_sub(pages * page_size()))
}

/// `usize::MAX` if there is none.
fn soft_limit(resource: c_int) -> usize {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
    // SAFETY: the kernel only writes `limit`.
    unsafe { libc::getrlimit(resource as _, &mut limit) };
    limit.rlim_cur as usize
}

/// Under `ulimit -v`, keeps glibc's arenas to a quarter of the room, unless the user has set their number.
///
/// glibc takes each lane for a thread, and reserves a new arena for it while there is room for one. That
/// may leave none for the next allocation, and the process aborts.
pub(super) fn limit_arenas() {
    #[cfg(target_env = "gnu")]
    {
        const ARENA_SIZE: usize = 64 << 20;
        /// glibc's own limit.
        const ARENAS_PER_CORE: usize = 8;
        let is_set = std::env::var_os("MALLOC_ARENA_MAX").is_some()
            || std::env::var("GLIBC_TUNABLES").is_ok_and(|list| list.contains("arena_max"));
        let room = room_under(libc::RLIMIT_AS as _).unwrap_or(usize::MAX);
        if is_set || room == usize::MAX {
            return;
        }
        let fitting = (room / 4 / ARENA_SIZE).max(1);
        if fitting < ARENAS_PER_CORE * std::thread::available_parallelism().map_or(1, usize::from) {
            // SAFETY: the call takes no pointers.
            unsafe { libc::mallopt(libc::M_ARENA_MAX, fitting as c_int) };
        }
    }
}
