//! The eleven reference workloads: their sizes, their shared constants and their right answers.
//!
//! Each runtime has one module with a `run` function, which does the work and returns a checksum that
//! must be [`Workload::expected`]. The `compare` package adds tokio, may and Go.

pub mod on_gopark;
pub mod on_threads;

use std::io::{Read, Write};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use crate::gauges::cpu_time;

/// Capacity of the channels in `mpmc` and `select`.
pub const CAPACITY: usize = 128;
/// Items that the producer puts in one run of `queue`.
pub const QUEUE_PUTS: u64 = 100;
/// Children of an inner node of `skynet`, and the capacity of the channel that they answer on.
pub const FAN_OUT: u64 = 10;
/// Bytes in one message of `echo`.
pub const MESSAGE_LEN: usize = 64;

/// How much work to do. Each [`Workload`] says what the two numbers mean to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size {
    /// Mostly, how many tasks or threads there are.
    pub tasks: u64,
    /// Mostly, how often each does its work.
    pub repeats: u64,
}

impl Size {
    /// The size with these two numbers.
    pub const fn new(tasks: u64, repeats: u64) -> Self {
        Self { tasks, repeats }
    }
}

/// A program that is written for each runtime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    /// `repeats` times: spawn `tasks` tasks that only count themselves, and wait for them.
    Spawn,
    /// `tasks` tasks yield `repeats` times each.
    Yield,
    /// Two tasks make `repeats` round trips over two rendezvous channels.
    PingPong,
    /// `tasks` senders put `repeats` messages each on one channel, which `tasks` receivers drain.
    Mpmc,
    /// One select reads four channels, on each of which a sender puts `repeats` messages.
    Select,
    /// `tasks` tasks increment one counter under a lock, `repeats` times each.
    Mutex,
    /// `repeats` runs of the Mutex and Cond queue from GopherCon 2018: ten consumers want 10 items
    /// down to 1, and the producer yields after each put.
    Queue,
    /// `tasks` tasks sleep for 1 to 10 ms, `repeats` times each.
    Sleep,
    /// A ten-way tree with `tasks` leaves, a power of ten, sums their numbers over channels.
    Skynet,
    /// `tasks` loopback connections make `repeats` round trips each, both ends in this process.
    Echo,
    /// `tasks` tasks start and wait until all of them have.
    Parked,
}

impl Workload {
    /// All of them, in the order of the tables.
    pub const ALL: [Self; 11] = [
        Self::Spawn,
        Self::Yield,
        Self::PingPong,
        Self::Mpmc,
        Self::Select,
        Self::Mutex,
        Self::Queue,
        Self::Sleep,
        Self::Skynet,
        Self::Echo,
        Self::Parked,
    ];

    /// The name in tables and on command lines.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Spawn => "spawn",
            Self::Yield => "yield",
            Self::PingPong => "pingpong",
            Self::Mpmc => "mpmc",
            Self::Select => "select",
            Self::Mutex => "mutex",
            Self::Queue => "queue",
            Self::Sleep => "sleep",
            Self::Skynet => "skynet",
            Self::Echo => "echo",
            Self::Parked => "parked",
        }
    }

    /// The size of one batch on gopark and on threads, for a benchmark that repeats it: long enough to
    /// hide its set-up, and short enough for many samples.
    pub fn batch_sizes(self) -> (Size, Size) {
        let size = Size::new;
        match self {
            Self::Spawn => (size(1_000, 20), size(1_000, 1)),
            Self::Yield => (size(100, 2_000), size(100, 400)),
            Self::PingPong => (size(2, 50_000), size(2, 1_000)),
            Self::Mpmc => (size(4, 50_000), size(4, 50_000)),
            Self::Select => (size(4, 25_000), size(4, 25_000)),
            Self::Mutex => (size(64, 20_000), size(64, 20_000)),
            Self::Queue => (size(10, 200), size(10, 10)),
            Self::Sleep => (size(1_000, 20), size(1_000, 20)),
            Self::Skynet => (size(100_000, 1), size(100, 1)),
            Self::Echo => (size(64, 100), size(64, 100)),
            Self::Parked => (size(10_000, 1), size(10_000, 1)),
        }
    }

    /// Reads the clock that a run's cost is measured on. Sleepers take the same wall time on any
    /// runtime, so their cost is CPU time.
    pub fn clock(self) -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        if self == Self::Sleep { cpu_time() } else { START.elapsed() }
    }

    /// The number of operations in one run, which its cost is divided by.
    pub fn operations(self, Size { tasks, repeats }: Size) -> u64 {
        match self {
            Self::Spawn | Self::Yield | Self::Mpmc | Self::Mutex | Self::Sleep | Self::Echo => {
                tasks * repeats
            }
            Self::PingPong | Self::Queue => repeats,
            Self::Select => 4 * repeats,
            Self::Skynet => (tasks * FAN_OUT - 1) / (FAN_OUT - 1),
            Self::Parked => tasks,
        }
    }

    /// The right checksum, which is the same in every runtime.
    pub fn expected(self, size: Size) -> u64 {
        let sum_below = |n: u64| n * (n - 1) / 2;
        match self {
            Self::Mpmc => size.tasks * sum_below(size.repeats),
            Self::Select => 4 * sum_below(size.repeats),
            Self::Queue => size.repeats * sum_below(55),
            Self::Skynet => sum_below(size.tasks),
            _ => self.operations(size),
        }
    }
}

/// Where tasks add up their shares of the checksum. It is static so that a task captures nothing
/// for it; only one workload runs at a time.
pub static TOTAL: Total = Total(AtomicU64::new(0));

/// A counter on cache lines of its own.
#[derive(Debug)]
#[repr(align(128))]
pub struct Total(AtomicU64);

impl Total {
    /// Adds a share.
    #[inline]
    pub fn add(&self, share: u64) {
        self.0.fetch_add(share, Ordering::Relaxed);
    }

    /// Mixes in a share of a checksum that is an exclusive or.
    #[inline]
    pub fn xor(&self, share: u64) {
        self.0.fetch_xor(share, Ordering::Relaxed);
    }

    /// Returns the total and starts again from zero.
    pub fn take(&self) -> u64 {
        self.0.swap(0, Ordering::Relaxed)
    }
}

/// The durations that one task of `sleep` sleeps for.
pub fn naps(task: u64, repeats: u64) -> impl Iterator<Item = Duration> {
    (0..repeats).map(move |nap| Duration::from_millis(1 + (task + nap) % 10))
}

/// A sleeper's share of the checksum: its naps, or nothing if it finished early.
pub fn naps_share(task: u64, repeats: u64, start: Instant) -> u64 {
    if start.elapsed() >= naps(task, repeats).sum() { repeats } else { 0 }
}

/// A consumer's share of the checksum: the sum of its items, or nothing if they have a gap.
pub fn batch_share(items: &[u64]) -> u64 {
    if items.windows(2).all(|pair| pair[1] == pair[0] + 1) { items.iter().sum() } else { 0 }
}

/// The server's end of one connection of `echo`.
pub fn echo_server(mut stream: impl Read + Write) {
    let mut message = [0; MESSAGE_LEN];
    while stream.read_exact(&mut message).is_ok() {
        stream.write_all(&message).unwrap();
    }
}

/// The client's end. Its share of the checksum is the replies that came back intact.
pub fn echo_client(mut stream: impl Read + Write, repeats: u64) {
    let mut reply = [0; MESSAGE_LEN];
    let mut intact = 0;
    for trip in 0..repeats {
        let message = [trip as u8; MESSAGE_LEN];
        stream.write_all(&message).unwrap();
        stream.read_exact(&mut reply).unwrap();
        intact += u64::from(reply == message);
    }
    TOTAL.add(intact);
}
