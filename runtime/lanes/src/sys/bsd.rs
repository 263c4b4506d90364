//! What macOS and FreeBSD have in place of `linux.rs`. It is the only code here that Linux cannot run.

#![allow(unsafe_code)]

use libc::c_int;
use std::ffi::CStr;
use std::ops::Range;
use std::{io, ptr};

/// Neither counts untouched pages against a limit, and FreeBSD's `MAP_STACK` means another thing.
pub(super) const MAP_FLAGS: c_int = 0;
pub(super) const OPEN_NOTHING: c_int = 0;

/// macOS has none unless asked, and FreeBSD makes one only of pages that are all in use.
pub(super) fn forbid_huge_pages(_: Range<usize>) {}

/// # Safety
///
/// As on Linux. There are no such marks here.
pub(super) unsafe fn mark_as_guard(_: Range<usize>) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(super) fn is_guard(_: Range<usize>) -> bool {
    false
}

/// Only direct lanes are pinned.
pub(super) fn set_cores(_: impl Iterator<Item = usize>) {}

pub(super) fn is_main_thread() -> bool {
    // SAFETY: the call takes no arguments.
    unsafe { libc::pthread_main_np() == 1 }
}

pub(super) fn is_blocked(_: u32) -> Option<bool> {
    None
}

pub(super) fn thread_limit() -> usize {
    let name: &CStr = if cfg!(target_os = "macos") {
        c"kern.num_taskthreads"
    } else {
        c"kern.threads.max_threads_per_proc"
    };
    let (mut limit, mut size) = (c_int::MAX, size_of::<c_int>());
    // SAFETY: the kernel writes at most `size` bytes to `limit`.
    unsafe {
        libc::sysctlbyname(name.as_ptr(), (&raw mut limit).cast(), &mut size, ptr::null_mut(), 0)
    };
    limit as usize
}

/// Only glibc reserves much for each thread.
pub(super) fn limit_arenas() {}

pub(super) fn mappable_bytes() -> Option<usize> {
    None
}

#[cfg(target_os = "freebsd")]
pub(super) use freebsd::*;
#[cfg(target_os = "macos")]
pub(super) use macos::*;

#[cfg(target_os = "freebsd")]
mod freebsd {
    use crate::sys::process::{own_clock, read_clock};

    pub fn thread_id() -> u32 {
        own_clock().unwrap_or_default() as u32
    }

    pub fn cpu_time(thread: u32) -> u64 {
        read_clock(thread as libc::clockid_t)
    }

    pub fn thread_count() -> Option<usize> {
        None
    }

    pub fn name_thread(name: &std::ffi::CStr) {
        // SAFETY: the thread is alive, and libc only reads the name.
        unsafe { libc::pthread_set_name_np(libc::pthread_self(), name.as_ptr()) };
    }

    pub fn stack_limit() -> Option<usize> {
        let mut attributes = std::mem::MaybeUninit::uninit();
        let (mut start, mut size) = (std::ptr::null_mut(), 0);
        // SAFETY: the attributes are initialised first.
        let known = unsafe {
            libc::pthread_attr_init(attributes.as_mut_ptr());
            let known =
                libc::pthread_attr_get_np(libc::pthread_self(), attributes.as_mut_ptr()) == 0;
            libc::pthread_attr_getstack(attributes.as_ptr(), &mut start, &mut size);
            libc::pthread_attr_destroy(attributes.as_mut_ptr());
            known
        };
        known.then_some(start.addr())
    }
}

/// It has no CPU clock for another thread, so a thread goes by its Mach port.
#[cfg(target_os = "macos")]
mod macos {
    use std::mem::zeroed;

    pub fn name_thread(name: &std::ffi::CStr) {
        // SAFETY: libc only reads the name.
        unsafe { libc::pthread_setname_np(name.as_ptr()) };
    }

    pub fn stack_limit() -> Option<usize> {
        // SAFETY: the thread is alive.
        unsafe {
            let top = libc::pthread_get_stackaddr_np(libc::pthread_self()).addr();
            Some(top - libc::pthread_get_stacksize_np(libc::pthread_self()))
        }
    }

    pub fn thread_id() -> u32 {
        // SAFETY: the thread is alive, and the call takes no reference to the port.
        unsafe { libc::pthread_mach_thread_np(libc::pthread_self()) }
    }

    pub fn cpu_time(thread: u32) -> u64 {
        let nanos = |time: libc::time_value_t| {
            time.seconds as u64 * 1_000_000_000 + time.microseconds as u64 * 1000
        };
        // SAFETY: zeroes are a valid result, and the kernel writes at most `count` words of it.
        unsafe {
            let (mut info, mut count) =
                (zeroed::<libc::thread_basic_info>(), libc::THREAD_BASIC_INFO_COUNT);
            libc::thread_info(
                thread,
                libc::THREAD_BASIC_INFO as _,
                (&raw mut info).cast(),
                &mut count,
            );
            nanos(info.user_time) + nanos(info.system_time)
        }
    }

    pub fn thread_count() -> Option<usize> {
        // SAFETY: zeroes are a valid result, and the kernel writes at most `size` bytes of it.
        unsafe {
            let (mut info, size) =
                (zeroed::<libc::proc_taskinfo>(), size_of::<libc::proc_taskinfo>() as _);
            let written = libc::proc_pidinfo(
                libc::getpid(),
                libc::PROC_PIDTASKINFO,
                0,
                (&raw mut info).cast(),
                size,
            );
            (written == size).then_some(info.pti_threadnum as usize)
        }
    }
}
