//! What a runtime tells its lanes and stacks.

/// The part of a runtime's settings that concerns this crate.
#[derive(Debug)]
pub struct Settings {
    /// How many workers start tasks side by side.
    pub procs: usize,
    /// The size of a task's stack.
    pub stack_size: usize,
    /// When tasks share a lane.
    pub sharing: Sharing,
    /// What to do as on an older or another system.
    pub fallbacks: Fallbacks,
}

/// When tasks share a lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    /// When their kind has its fill of lanes.
    ByKind,
    /// When there are this many lanes.
    Cap(usize),
    /// Every task has its own.
    Never,
}

/// What to do as on an older or another system.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fallbacks {
    /// Guards are mappings, as before Linux 6.13.
    pub mprotect: bool,
    /// The thread pointer moves by a system call, as on a CPU or kernel without FSGSBASE.
    pub arch_prctl: bool,
    /// A lane's thread sleeps, as on musl.
    pub lane_threads: bool,
    /// Portable lanes.
    pub handoff: bool,
}

impl Fallbacks {
    /// What `parse` accepts, for an error message.
    pub const EXPECTED: &str = "a list of mprotect, arch_prctl, lane_threads, handoff and posix";

    /// Reads the value of `GOPARK_FALLBACKS`.
    pub fn parse(text: &str) -> Option<Fallbacks> {
        let mut fallbacks = Fallbacks::default();
        for name in text.split(',') {
            match name {
                "mprotect" => fallbacks.mprotect = true,
                "arch_prctl" => fallbacks.arch_prctl = true,
                "lane_threads" => fallbacks.lane_threads = true,
                // `sys` reads the rest of what `posix` means for itself.
                "handoff" | "posix" => fallbacks.handoff = true,
                _ => return None,
            }
        }
        Some(fallbacks)
    }
}
