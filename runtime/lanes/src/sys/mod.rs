//! All that is specific to a CPU, a kernel or a libc.
//!
//! Each call has a form in POSIX terms, and some a better one in `linux.rs`. `GOPARK_FALLBACKS=posix`
//! takes the former on Linux too, so that it can be tested there. What POSIX lacks, macOS and FreeBSD
//! have in the few lines of `bsd.rs`.
//!
//! [`direct`] moves the thread pointer, where that is possible. Elsewhere there is only [`mailbox`].

#[cfg_attr(direct_lanes, path = "direct/mod.rs")]
#[cfg_attr(not(direct_lanes), path = "no_direct.rs")]
pub mod direct;

#[cfg(not(target_os = "linux"))]
mod bsd;
#[cfg(target_os = "linux")]
mod linux;
#[cfg(not(target_os = "linux"))]
use bsd as os;
#[cfg(target_os = "linux")]
use linux as os;

pub mod affinity;
pub mod descriptor;
pub mod fork;
pub(crate) mod futex;
pub(crate) mod idle_thread;
pub mod mailbox;
pub mod memory;
pub mod process;
pub mod signal;
pub(crate) mod thread;
pub mod unwind;

use std::io;
use std::sync::LazyLock;

/// Whether to use nothing that only Linux has. It holds for the whole process.
#[inline]
pub fn posix_only() -> bool {
    static FORCED: LazyLock<bool> = LazyLock::new(|| {
        std::env::var("GOPARK_FALLBACKS")
            .is_ok_and(|list| list.split(',').any(|name| name == "posix"))
    });
    cfg!(not(target_os = "linux")) || *FORCED
}

/// Turns libc's `-1` and `errno` into a `Result`.
fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result == -1 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

#[cfg(target_os = "linux")]
fn timespec(duration: std::time::Duration) -> libc::timespec {
    libc::timespec {
        tv_sec: duration.as_secs().min(i64::MAX as u64) as i64,
        tv_nsec: duration.subsec_nanos().into(),
    }
}
