//! What the kernel says of the test's process, and a crowd of parked tasks.

#![allow(unsafe_code)]
#![allow(dead_code, reason = "each test program uses a part")]

use gopark::sync::WaitGroup;
use gopark::{JoinHandle, spawn};
use std::collections::HashSet;
use std::fs;
use std::thread::{self, ThreadId};

/// A number from a `status` file, such as `VmRSS` in KiB.
pub fn status(of: &str, field: &str) -> u64 {
    let text = fs::read_to_string(format!("{of}/status")).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}

pub fn entries(directory: &str) -> Vec<String> {
    let path = |entry: std::io::Result<fs::DirEntry>| entry.unwrap().path().display().to_string();
    fs::read_dir(directory).unwrap().map(path).collect()
}

/// The thread that the caller runs on.
pub fn kernel_thread() -> usize {
    // SAFETY: the calls take no arguments.
    unsafe {
        #[cfg(target_os = "linux")]
        return libc::syscall(libc::SYS_gettid) as usize;
        #[cfg(not(target_os = "linux"))]
        return libc::pthread_self() as usize;
    }
}

pub fn set_limit(resource: u32, value: u64) {
    let limit = libc::rlimit { rlim_cur: value as _, rlim_max: value as _ };
    // SAFETY: the kernel only reads `limit`.
    assert_eq!(unsafe { libc::setrlimit(resource as _, &limit) }, 0);
}

/// Root is exempt from the limit on threads. The new user is one that no other process has, since
/// the limit counts all threads of a user. Returns whether that could be done.
pub fn become_a_user_of_our_own() -> bool {
    // SAFETY: the call takes no pointers.
    unsafe { libc::setuid(100_000 + std::process::id()) == 0 }
}

/// Keeps the worker, though it lets the kernel run other threads.
pub fn spin_until(done: impl Fn() -> bool) {
    while !done() {
        thread::yield_now();
    }
}

/// As [`spin_until`], but it keeps its core, as a computation does.
pub fn compute_until(done: impl Fn() -> bool) {
    while !done() {
        std::hint::spin_loop();
    }
}

/// Tasks of one kind that stay parked until they are released.
pub struct Crowd {
    gate: WaitGroup,
    tasks: Vec<JoinHandle<ThreadId>>,
}

impl Crowd {
    /// Returns once all have started.
    pub fn gather(count: usize) -> Crowd {
        Crowd::with(count, || {}, || {})
    }

    /// Each calls `before` as it starts, and `after` when it is released.
    pub fn with(
        count: usize,
        before: impl Fn() + Copy + Send + 'static,
        after: impl Fn() + Copy + Send + 'static,
    ) -> Crowd {
        let (started, gate) = (WaitGroup::new(), WaitGroup::new());
        started.add(count);
        gate.add(1);
        let one = |_| {
            let (started, gate) = (started.clone(), gate.clone());
            spawn(move || {
                before();
                started.done();
                gate.wait();
                after();
                thread::current().id()
            })
        };
        let tasks = (0..count).map(one).collect();
        started.wait();
        Crowd { gate, tasks }
    }

    /// Gives the lanes that they were on.
    pub fn release(self) -> HashSet<ThreadId> {
        self.gate.done();
        self.tasks.into_iter().map(|task| task.join().unwrap()).collect()
    }
}
