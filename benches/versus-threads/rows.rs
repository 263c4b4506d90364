//! What is measured, and at what size.

use gopark_benches::workloads::{Size, Workload};

/// The tasks of a cold start. So few each get a lane of their own, which is gopark's worst case.
const COLD_TASKS: u64 = 1_000;

pub const ROWS: [Row; 7] = [
    Row::new("spawn", "a task, from spawn to end", Measure::Warm(Workload::Spawn)),
    Row::new("pingpong", "a channel round trip", Measure::Warm(Workload::PingPong)),
    Row::new("queue", "a run of the queue", Measure::Warm(Workload::Queue)),
    Row::new("mutex", "a contended lock", Measure::Warm(Workload::Mutex)),
    Row::new("sleep", "a sleep, in CPU time", Measure::Warm(Workload::Sleep)),
    Row::new("memory", "a parked task, in memory", Measure::Memory),
    Row::new("cold", "a cold start of all tasks", Measure::ColdStart),
];

#[derive(Clone, Copy)]
pub struct Row {
    pub name: &'static str,
    /// What the figure is the cost of.
    pub subject: &'static str,
    pub measure: Measure,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Measure {
    /// Nanoseconds for one operation, in a process that has done the work before.
    Warm(Workload),
    /// Bytes for one parked task.
    Memory,
    /// Nanoseconds from the launch of a process until all its tasks are parked.
    ColdStart,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Gopark,
    Threads,
}

impl Side {
    pub fn name(self) -> &'static str {
        match self {
            Self::Gopark => "gopark",
            Self::Threads => "threads",
        }
    }
}

/// The counts that the command line chose.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub tasks: Option<u64>,
    pub repeats: Option<u64>,
}

impl Row {
    const fn new(name: &'static str, subject: &'static str, measure: Measure) -> Self {
        Self { name, subject, measure }
    }

    pub fn workload(self) -> Workload {
        match self.measure {
            Measure::Warm(workload) => workload,
            Measure::Memory | Measure::ColdStart => Workload::Parked,
        }
    }

    /// Both sides have the same number of tasks. Threads may repeat their work less often.
    pub fn size(self, side: Side, counts: Counts) -> Size {
        let (on_gopark, on_threads) = self.workload().batch_sizes();
        let usual = if side == Side::Gopark { on_gopark } else { on_threads };
        let tasks = match self.measure {
            Measure::Warm(Workload::PingPong | Workload::Queue) => usual.tasks,
            Measure::ColdStart => counts.tasks.unwrap_or(COLD_TASKS),
            _ => counts.tasks.unwrap_or(usual.tasks),
        };
        Size::new(tasks, counts.repeats.unwrap_or(usual.repeats))
    }

    /// How many processes give a figure each. A process can start cold only once.
    pub fn processes(self) -> usize {
        if self.measure == Measure::ColdStart { 5 } else { 1 }
    }
}
