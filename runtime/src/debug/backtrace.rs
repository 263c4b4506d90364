//! The backtraces of parked tasks.

use crate::sched::Shared;
use crate::task::coroutine::Suspended;
use gopark_lanes::stack::{Stack, StackCache};
use gopark_lanes::sys::unwind::return_addresses;
use std::backtrace::Backtrace;
use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

/// What the unwinder, the dynamic linker and an allocator need, many times over.
const SCRATCH_SIZE: usize = 256 << 10;

/// A backtrace as text. Names are looked up on first use, which may take a second.
#[derive(Clone, Debug)]
pub(super) struct Frames(Arc<(Backtrace, OnceLock<String>)>);

// Looking up the names leaves nothing half done.
impl std::panic::RefUnwindSafe for Frames {}
impl std::panic::UnwindSafe for Frames {}

impl Frames {
    pub(super) fn text(&self) -> &str {
        self.0.1.get_or_init(|| frames_of_task(&self.0.0.to_string()))
    }
}

/// Takes backtraces in one runtime. Tasks with the same frames get the same [`Frames`].
pub(super) struct FrameReader<'a> {
    runtime: &'a Shared,
    scratch: Option<Stack>,
    known: HashMap<Vec<usize>, Frames>,
}

impl FrameReader<'_> {
    /// `None` if there is no memory for it.
    pub(super) fn new(runtime: &Shared) -> Option<FrameReader<'_>> {
        let mut scratch = runtime.stacks.single(SCRATCH_SIZE).ok()?;
        runtime.stacks.guard(&mut scratch, &|| false).ok()?;
        Some(FrameReader { runtime, scratch: Some(scratch), known: HashMap::new() })
    }

    pub(super) fn read(&mut self, task: &mut Suspended<'_>) -> Option<Frames> {
        let mut trace = None;
        task.visit(self.scratch.as_mut()?, &mut || {
            let capture = || Frames(Arc::new((Backtrace::force_capture(), OnceLock::new())));
            trace = Some(self.known.entry(return_addresses()).or_insert_with(capture).clone());
        });
        trace
    }
}

impl Drop for FrameReader<'_> {
    fn drop(&mut self) {
        let scratch = self.scratch.take().expect("it is taken only here");
        self.runtime.stacks.give_back(scratch, &mut StackCache::default());
    }
}

/// Cuts off the frames of the visit and of the visitor, and leaves out those of std.
fn frames_of_task(backtrace: &str) -> String {
    // std prints `  7: name`, and below it `at file:line` if it knows.
    let mut frames: Vec<String> = Vec::new();
    for line in backtrace.lines().map(str::trim) {
        match (line.starts_with("at "), frames.last_mut()) {
            (true, Some(frame)) => *frame += &format!(" {line}"),
            _ => frames.push(line.split_once(": ").map_or(line, |(_, name)| name).into()),
        }
    }
    let first = frames.iter().position(|frame| frame.contains("serve_visits")).map_or(0, |n| n + 1);
    let own = frames[first..].iter().take_while(|frame| !frame.contains("task::packet::run"));
    let own: Vec<_> =
        own.filter(|frame| !frame.contains(" at /rustc/")).map(|frame| &**frame).collect();
    own.join("\n")
}
