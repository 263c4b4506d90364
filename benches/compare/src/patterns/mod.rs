//! Patterns that the reference workloads leave out: their sizes, their shared parts and their right
//! answers. Each runtime has a module whose `run` does the work and returns a checksum.

pub mod on_gopark;
pub mod on_may;
pub mod on_threads;
pub mod on_tokio;
pub mod tail;

use std::time::Duration;

use crate::work::{self, item, work};
use crate::workloads::{Size, TOTAL};

/// In `rwlock`, one operation in this many is a write.
const WRITE_EVERY: u64 = 100;
/// The timeout in `context`, which never passes.
const CONTEXT_TIMEOUT: Duration = Duration::from_secs(3600);
/// The work of one task of `flood`.
const FLOOD_MICROS: u64 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// The Fibonacci number of `tasks`: spawn one branch, compute the other, and join.
    Fib,
    /// `tasks` tasks use one read-write lock `repeats` times each, mostly to read.
    RwLock,
    /// `tasks` tasks, `repeats` times each: derive a context with a timeout from one shared parent,
    /// cancel it, and receive from its `done`.
    Context,
    /// `tasks` tasks meet `repeats` times at a Mutex and a Cond's broadcast.
    Barrier,
    /// `tasks` tasks sleep `repeats` times each, beside one that computes. See [`tail`].
    Tail,
    /// As `Fib`, with both branches spawned.
    Tree,
    /// One task spawns `tasks` short tasks as fast as it can, and waits for them.
    Flood,
}

impl Pattern {
    pub const ALL: [Self; 7] = [
        Self::Fib,
        Self::RwLock,
        Self::Context,
        Self::Barrier,
        Self::Tail,
        Self::Tree,
        Self::Flood,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Fib => "fib",
            Self::RwLock => "rwlock",
            Self::Context => "context",
            Self::Barrier => "barrier",
            Self::Tail => "tail",
            Self::Tree => "tree",
            Self::Flood => "flood",
        }
    }

    pub fn unit(self) -> &'static str {
        match self {
            Self::Fib | Self::Tree | Self::Flood => "ns per task",
            Self::RwLock => "ns per lock",
            Self::Context => "ns per context",
            Self::Barrier => "ns per arrival",
            Self::Tail => "ms late",
        }
    }

    /// Whether it is there for its peak memory, and not for its time.
    pub fn is_for_memory(self) -> bool {
        matches!(self, Self::Tree | Self::Flood)
    }

    pub fn size(self) -> Size {
        match self {
            Self::Fib => Size::new(28, 1),
            Self::RwLock => Size::new(64, 100_000),
            Self::Context => Size::new(8, 50_000),
            Self::Barrier => Size::new(1_000, 1_000),
            Self::Tail => Size::new(1_000, 10),
            Self::Tree => Size::new(32, 1),
            Self::Flood => Size::new(2_000_000, 1),
        }
    }

    /// Threads do less where the full size would take minutes or pass the kernel's limits.
    pub fn size_on_threads(self) -> Size {
        match self {
            Self::Fib => Size::new(15, 1),
            Self::Barrier => Size::new(1_000, 20),
            _ => self.size(),
        }
    }

    /// The number of operations in one run, which its cost is divided by.
    pub fn operations(self, Size { tasks, repeats }: Size) -> u64 {
        let calls_that_branch = || fibonacci(tasks + 1) - 1;
        match self {
            Self::Fib => calls_that_branch(),
            Self::Tree => 2 * calls_that_branch(),
            Self::Flood => tasks,
            Self::RwLock | Self::Context | Self::Barrier | Self::Tail => tasks * repeats,
        }
    }

    /// The right checksum, which is the same in every runtime.
    pub fn expected(self, size: Size) -> u64 {
        match self {
            Self::Fib | Self::Tree => fibonacci(size.tasks),
            Self::Flood => work::expected(size.tasks, FLOOD_MICROS),
            _ => self.operations(size),
        }
    }
}

fn fibonacci(n: u64) -> u64 {
    (0..n).fold((0, 1), |(this, next), _| (next, this + next)).0
}

/// What `rwlock` guards. A write adds one to both halves, so a reader finds them equal. The checksum
/// is the reads that did, plus the writes that were not lost.
#[derive(Default)]
struct Pair(u64, u64);

impl Pair {
    fn increment(&mut self) {
        self.0 += 1;
        self.1 += 1;
    }

    fn is_whole(&self) -> bool {
        self.0 == self.1
    }
}

fn is_write(operation: u64) -> bool {
    operation.is_multiple_of(WRITE_EVERY)
}

/// One task of `rwlock`, on a runtime whose locks block.
fn use_rwlock(repeats: u64, write: impl Fn(), read: impl Fn() -> bool) {
    let mut whole = 0;
    for operation in 0..repeats {
        if is_write(operation) {
            write();
        } else {
            whole += u64::from(read());
        }
    }
    TOTAL.add(whole);
}

/// What the mutex of `barrier` guards. The checksum is the arrivals that left in the next round,
/// and so neither early nor late.
#[derive(Default)]
struct Meeting {
    arrived: u64,
    round: u64,
}

impl Meeting {
    /// Whether the caller is the last of `tasks`, and so has begun the next round.
    fn arrive(&mut self, tasks: u64) -> bool {
        self.arrived = (self.arrived + 1) % tasks;
        self.round += u64::from(self.arrived == 0);
        self.arrived == 0
    }
}

/// One task of `flood`.
fn flood_task(index: u64) {
    TOTAL.xor(work(item(index), FLOOD_MICROS));
}
