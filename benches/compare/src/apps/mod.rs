//! Small programs with microseconds of [`work`](crate::work) between their waits. They reward what
//! the workloads cannot: keeping every processor busy. They run on gopark and on Go.

pub mod on_gopark;

use std::time::Duration;

use crate::work;
use crate::workloads::Size;

/// Capacity of the channels in `pool` and `pipeline`.
const BUFFER: usize = 16;
/// The tasks that answer the requests of `timeouts`.
const SERVERS: u64 = 4;
/// The timeout of each wait in `timeouts`. One that passes spoils the checksum.
const TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum App {
    /// One task works on `repeats` items and never waits. It shows that work costs the same in both
    /// languages.
    Serial,
    /// `tasks` workers take `repeats` items from one buffered channel and answer on another.
    Pool,
    /// `repeats` items pass through `tasks` stages, over buffered channels.
    Pipeline,
    /// `repeats` times: work on one item, then on `tasks` more in parallel, and wait for those.
    Sections,
    /// As `Pipeline`, with many stages and rendezvous channels.
    Chain,
    /// `tasks` clients make `repeats` requests each of a few servers. The send and the receive of
    /// each are selects with a timeout.
    Timeouts,
    /// One task works on each of `repeats` items and hands it to a second over a rendezvous channel.
    /// The first goes on computing, so only another processor can run the one that it woke.
    Overlap,
}

impl App {
    pub const ALL: [Self; 7] = [
        Self::Serial,
        Self::Pool,
        Self::Pipeline,
        Self::Sections,
        Self::Chain,
        Self::Timeouts,
        Self::Overlap,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Serial => "serial",
            Self::Pool => "pool",
            Self::Pipeline => "pipeline",
            Self::Sections => "sections",
            Self::Chain => "chain",
            Self::Timeouts => "timeouts",
            Self::Overlap => "overlap",
        }
    }

    /// The length of one step of work, in microseconds.
    pub fn micros(self) -> u64 {
        match self {
            Self::Chain => 1,
            Self::Pipeline => 2,
            Self::Timeouts => 3,
            Self::Serial | Self::Pool => 5,
            Self::Sections => 10,
            Self::Overlap => 50,
        }
    }

    pub fn size(self) -> Size {
        match self {
            Self::Serial => Size::new(1, 20_000),
            Self::Pool => Size::new(8, 60_000),
            Self::Pipeline => Size::new(4, 40_000),
            Self::Sections => Size::new(8, 3_000),
            Self::Chain => Size::new(1_000, 300),
            Self::Timeouts => Size::new(64, 1_000),
            Self::Overlap => Size::new(2, 3_000),
        }
    }

    /// The steps of work in one run, which its cost is divided by.
    pub fn operations(self, size: Size) -> u64 {
        let (items, steps_each) = self.shape(size);
        items * steps_each
    }

    /// The right checksum, which is the same in both runtimes.
    pub fn expected(self, size: Size) -> u64 {
        let (items, steps_each) = self.shape(size);
        work::expected(items, steps_each * self.micros())
    }

    /// The number of items, and the steps that each goes through.
    fn shape(self, Size { tasks, repeats }: Size) -> (u64, u64) {
        match self {
            Self::Serial | Self::Pool => (repeats, 1),
            Self::Pipeline | Self::Chain => (repeats, tasks),
            Self::Sections => (repeats * (tasks + 1), 1),
            Self::Timeouts => (tasks * repeats, 1),
            Self::Overlap => (repeats, 2),
        }
    }
}
