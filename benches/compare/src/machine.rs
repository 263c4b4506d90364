//! What the kernel says about this machine and its processes.

use std::num::NonZero;
use std::time::Duration;
use std::{env, fs, process, thread};

pub fn available_cpus() -> usize {
    thread::available_parallelism().map_or(1, NonZero::get)
}

/// The processors that gopark would use by itself.
pub fn default_procs() -> usize {
    let chosen = env::var("GOPARK_PROCS").ok().and_then(|procs| procs.parse().ok());
    chosen.map_or_else(available_cpus, NonZero::get)
}

/// The CPU, memory and kernel, in one line.
pub fn describe() -> String {
    let cpu = field("/proc/cpuinfo", "model name").unwrap_or(env::consts::ARCH.into());
    let gib = bytes("/proc/meminfo", "MemTotal") as f64 / f64::from(1 << 30);
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let kernel = release.trim().split('-').next().unwrap_or_default();
    format!("{cpu}, {} CPUs, {gib:.0} GiB, Linux {kernel}", available_cpus())
}

pub fn available_memory() -> u64 {
    bytes("/proc/meminfo", "MemAvailable")
}

/// The resident memory and page tables of this process.
pub fn footprint() -> u64 {
    footprint_of(process::id()).expect("the kernel reports this process's memory")
}

/// The same for any process, unless it has ended.
pub fn footprint_of(pid: u32) -> Option<u64> {
    let path = format!("/proc/{pid}/status");
    Some(try_bytes(&path, "VmRSS")? + try_bytes(&path, "VmPTE")?)
}

/// The most resident memory that this process has had.
pub fn peak_memory() -> u64 {
    bytes("/proc/self/status", "VmHWM")
}

/// User and system time that another process has used, to the kernel's tick.
pub fn cpu_time_of(pid: u32) -> Option<Duration> {
    const TICK: Duration = Duration::from_millis(10);
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let (_, after_name) = stat.rsplit_once(')')?;
    let user_and_system = after_name.split_whitespace().skip(11).take(2);
    let ticks: Option<u32> = user_and_system.map(|n| n.parse::<u32>().ok()).sum();
    Some(TICK * ticks?)
}

fn field(path: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let (_, value) = fields.find(|(key, _)| key.trim() == name)?;
    Some(value.trim().to_owned())
}

fn bytes(path: &str, name: &str) -> u64 {
    try_bytes(path, name).unwrap_or_else(|| panic!("{path} does not give {name}"))
}

fn try_bytes(path: &str, name: &str) -> Option<u64> {
    Some(1024 * field(path, name)?.strip_suffix(" kB")?.parse::<u64>().ok()?)
}
