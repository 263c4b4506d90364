//! What the kernel says about a process.

#![allow(unsafe_code)]

use std::time::Duration;
use std::{fs, mem};

/// User and system time that all threads of this process have used.
pub fn cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is a valid `timespec` for the call to write.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    assert_eq!(status, 0, "the process has no CPU clock");
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The bytes of resident memory and page tables. Without Linux's `/proc` the peak of resident
/// memory stands in, which is the same while a process only grows.
pub fn footprint() -> u64 {
    match (status_bytes("self", "VmRSS"), status_bytes("self", "VmPTE")) {
        (Some(resident), Some(page_tables)) => resident + page_tables,
        _ => peak_memory(),
    }
}

/// The most bytes that this process has had resident.
pub fn peak_memory() -> u64 {
    // On Linux, `getrusage` would count the peak of the parent process too.
    if let Some(peak) = status_bytes("self", "VmHWM") {
        return peak;
    }
    // SAFETY: `rusage` holds only integers, so zero bits are a valid one.
    let mut usage: libc::rusage = unsafe { mem::zeroed() };
    // SAFETY: `usage` is a valid `rusage` for the call to write.
    let status = unsafe { libc::getrusage(libc::RUSAGE_SELF, &mut usage) };
    assert_eq!(status, 0, "the kernel does not report this process's memory");
    let unit = if cfg!(target_os = "macos") { 1 } else { 1024 };
    usage.ru_maxrss as u64 * unit
}

/// The same for another process, on Linux.
pub fn peak_memory_of(pid: u32) -> Option<u64> {
    status_bytes(&pid.to_string(), "VmHWM")
}

fn status_bytes(process: &str, name: &str) -> Option<u64> {
    let size = proc_field(&format!("/proc/{process}/status"), name)?;
    let kib: u64 = size.strip_suffix(" kB")?.parse().ok()?;
    Some(kib * 1024)
}

/// A value from one of the files in `/proc` whose lines read `name: value`.
pub fn proc_field(path: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let (_, value) = fields.find(|(key, _)| key.trim() == name)?;
    Some(value.trim().to_owned())
}
