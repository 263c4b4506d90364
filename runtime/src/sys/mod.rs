//! All that is specific to a CPU or a kernel. A port to another CPU is one more file like
//! `x86_64.rs`.

#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
pub(crate) mod cpu;

pub(crate) mod affinity;
pub(crate) mod descriptor;
pub(crate) mod fork;
pub(crate) mod futex;
pub(crate) mod idle_thread;
pub(crate) mod memory;
pub(crate) mod process;
pub(crate) mod setxid;
pub(crate) mod signal;
mod suspend;
pub(crate) mod unwind;

use std::io;

/// Turns libc's `-1` and `errno` into a `Result`.
fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result == -1 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
