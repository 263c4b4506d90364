//! Ends a run before it exhausts the machine's memory.
//!
//! It looks at the resident memory now and then. A limit on the address space would not do, because
//! every runtime here reserves far more of that than it touches.

use std::time::Duration;
use std::{process, thread};

use crate::case::{Case, Job};
use crate::machine;
use crate::sample::Failure;
use crate::workloads::Workload;

/// Page faults add a few hundred MiB at most in this time, and so few looks disturb no measurement.
pub const INTERVAL: Duration = Duration::from_millis(100);
/// Several times what the hungriest peer needs for any tree.
pub const CAP_GIB: u64 = 4;
/// `parked` is meant to fill memory, so it may take this much more for each task.
const BYTES_PER_PARKED_TASK: u64 = 8 << 10;
pub const EXCEEDED: &str = "over the cap";

#[derive(Clone, Copy)]
pub struct MemoryCap(u64);

impl MemoryCap {
    pub fn of(case: Case) -> Self {
        let parked = if case.job == Job::Workload(Workload::Parked) { case.size.tasks } else { 0 };
        let cap = (CAP_GIB << 30) + parked * BYTES_PER_PARKED_TASK;
        Self(cap.min(machine::available_memory() / 10 * 9))
    }

    pub fn check(self, pid: u32) -> Result<(), Failure> {
        match machine::footprint_of(pid) {
            Some(bytes) if bytes > self.0 => {
                Err(Failure::new(EXCEEDED, format!("more than {} MiB in use", self.0 >> 20)))
            }
            _ => Ok(()),
        }
    }

    /// Starts a thread that holds this process to the cap, for when no parent does.
    pub fn watch_this_process(self) {
        thread::spawn(move || {
            loop {
                thread::sleep(INTERVAL);
                if let Err(failure) = self.check(process::id()) {
                    eprintln!("error: {failure}");
                    process::exit(1);
                }
            }
        });
    }
}
