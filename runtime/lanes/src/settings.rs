//! What a runtime tells its lanes and stacks.

/// The part of a runtime's settings that concerns this crate.
pub struct Settings {
    /// How many workers start tasks side by side.
    pub procs: usize,
    /// The size of a task's stack.
    pub stack_size: usize,
    pub sharing: Sharing,
    pub fallbacks: Fallbacks,
}

/// When tasks share a lane.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// When their kind has its fill of lanes.
    ByKind,
    /// When there are this many lanes.
    Cap(usize),
    Never,
}

/// What to do as on an older or another system.
#[derive(Clone, Copy, Default)]
pub struct Fallbacks {
    pub mprotect: bool,
    pub arch_prctl: bool,
    pub lane_threads: bool,
    /// Portable lanes.
    pub handoff: bool,
}

impl Fallbacks {
    pub const EXPECTED: &str = "a list of mprotect, arch_prctl, lane_threads, handoff and posix";

    pub fn parse(text: &str) -> Option<Fallbacks> {
        let mut fallbacks = Fallbacks::default();
        for name in text.split(',') {
            *match name {
                "mprotect" => &mut fallbacks.mprotect,
                "arch_prctl" => &mut fallbacks.arch_prctl,
                "lane_threads" => &mut fallbacks.lane_threads,
                // `sys` reads the rest of what `posix` means for itself.
                "handoff" | "posix" => &mut fallbacks.handoff,
                _ => return None,
            } = true;
        }
        Some(fallbacks)
    }
}
