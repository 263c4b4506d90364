//! A runtime's settings: the builder's, else the environment's, else the defaults.

use gopark_lanes::settings::{Fallbacks, Sharing};
use gopark_lanes::sys::{direct, posix_only, process};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{env, fmt, io, thread};

/// Beyond these a number is surely a mistake. The least stack holds a signal frame, and Linux has at
/// most 2^22 threads.
const PROCS: RangeInclusive<usize> = 1..=4096;
const STACK_SIZES: RangeInclusive<usize> = 16 << 10..=1 << 40;
const THREADS: RangeInclusive<usize> = 1..=1 << 22;
/// Unoptimised code has frames several times as large. Only the pages that are touched take memory,
/// but every 2 MiB of stacks takes a page table: half a kilobyte for each task at 256 KiB.
const DEFAULT_STACK_SIZE: usize = if cfg!(debug_assertions) { 1 << 20 } else { 256 << 10 };
/// Go's limit. It is there to stop a runaway, not to ration.
const DEFAULT_MAX_THREADS: usize = 10_000;

pub(crate) struct Config {
    pub(crate) procs: usize,
    pub(crate) stack_size: usize,
    pub(crate) sharing: Sharing,
    pub(crate) max_threads: usize,
    /// How many workers there may be beyond those. So timers are served although `blocking` has all its threads.
    pub(crate) reserve_threads: usize,
    pub(crate) pin_cores: bool,
    pub(crate) monitor: bool,
    pub(crate) deadlock_report: bool,
    pub(crate) dump_on_sigquit: bool,
    /// Whether the runtime's own reports have them.
    pub(crate) backtraces: bool,
    pub(crate) trace: Option<PathBuf>,
    pub(crate) fallbacks: Fallbacks,
}

/// What a builder was told.
#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    pub(crate) procs: Option<usize>,
    pub(crate) stack_size: Option<usize>,
    pub(crate) lanes: Option<usize>,
    pub(crate) share_lanes: Option<bool>,
    pub(crate) max_threads: Option<usize>,
    pub(crate) pin_cores: bool,
    pub(crate) monitor: Option<bool>,
    pub(crate) deadlock_report: Option<bool>,
    pub(crate) dump_on_sigquit: Option<bool>,
    pub(crate) trace: Option<PathBuf>,
}

impl Config {
    pub(crate) fn for_lanes(&self) -> gopark_lanes::settings::Settings {
        let Config { procs, stack_size, sharing, fallbacks, .. } = *self;
        gopark_lanes::settings::Settings { procs, stack_size, sharing, fallbacks }
    }
}

impl Settings {
    pub(crate) fn resolve(self) -> io::Result<Config> {
        let fallbacks = variable("GOPARK_FALLBACKS", Fallbacks::EXPECTED, Fallbacks::parse)?;
        let mut fallbacks = fallbacks.unwrap_or_default();
        fallbacks.handoff |= !direct::IS_POSSIBLE || posix_only();
        let count = |text: &str| text.parse().ok();
        let procs = number(self.procs, "procs", "GOPARK_PROCS", PROCS, count)?;
        let stack_size =
            number(self.stack_size, "stack_size", "GOPARK_STACK_SIZE", STACK_SIZES, bytes)?;
        let max_threads =
            number(self.max_threads, "max_threads", "GOPARK_MAX_THREADS", THREADS, count)?;
        let (max_threads, reserve_threads) = match max_threads {
            // A number that the user has set is kept to.
            Some(count) => (count, 0),
            None => {
                let count = default_max_threads();
                (count, count / 8)
            }
        };
        Ok(Config {
            procs: procs.unwrap_or_else(|| available_cores().min(*PROCS.end())),
            stack_size: stack_size.unwrap_or(DEFAULT_STACK_SIZE),
            sharing: self.sharing()?,
            max_threads,
            reserve_threads,
            // A portable lane's thread serves every processor in turn.
            pin_cores: self.pin_cores && !fallbacks.handoff,
            monitor: switch(self.monitor, "GOPARK_MONITOR")?.unwrap_or(true),
            deadlock_report: deadlock_report(self.deadlock_report)?,
            dump_on_sigquit: switch(self.dump_on_sigquit, "GOPARK_SIGQUIT")?.unwrap_or(false),
            backtraces: switch(None, "GOPARK_BACKTRACE")?.unwrap_or(false),
            trace: self.trace,
            fallbacks,
        })
    }

    fn sharing(&self) -> io::Result<Sharing> {
        let cap = number(self.lanes, "lanes", "GOPARK_LANES", THREADS, |text| text.parse().ok())?;
        let share = switch(self.share_lanes, "GOPARK_SHARE_LANES")?.unwrap_or(true);
        match (cap, share) {
            (None, true) => Ok(Sharing::ByKind),
            (Some(cap), true) => Ok(Sharing::Cap(cap)),
            (None, false) => Ok(Sharing::Never),
            (Some(_), false) => Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "lanes (GOPARK_LANES) makes tasks share lanes, and share_lanes(false) \
                 (GOPARK_SHARE_LANES=0) forbids it: set only one",
            )),
        }
    }
}

/// Under a limit on threads workers take about half, and lanes a quarter. The rest is the program's.
fn default_max_threads() -> usize {
    (process::thread_limit() / 2).clamp(1, DEFAULT_MAX_THREADS)
}

fn available_cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

/// How many cores the process had when it first asked.
#[inline]
pub(crate) fn cores() -> usize {
    static CORES: LazyLock<usize> = LazyLock::new(available_cores);
    *CORES
}

pub(crate) fn deadlock_report(set: Option<bool>) -> io::Result<bool> {
    Ok(switch(set, "GOPARK_DEADLOCK")?.unwrap_or(true))
}

/// A file for one more runtime to write its trace to.
pub(crate) fn trace_from_environment() -> Option<PathBuf> {
    static RUNTIMES: AtomicUsize = AtomicUsize::new(0);
    let path = PathBuf::from(env::var_os("GOPARK_TRACE").filter(|path| !path.is_empty())?);
    Some(match RUNTIMES.fetch_add(1, Relaxed) + 1 {
        1 => path,
        nth => path.with_extension(format!("{nth}.json")),
    })
}

pub(crate) fn check_stack_size(size: usize) -> io::Result<usize> {
    in_range("stack_size", size, &STACK_SIZES)
}

fn invalid(name: &str, value: impl fmt::Debug, expected: &str) -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidInput,
        format!("{name} is {value:?}, but must be {expected}"),
    )
}

/// An empty variable counts as unset.
pub(crate) fn variable<T>(
    name: &str,
    expected: &str,
    parse: impl Fn(&str) -> Option<T>,
) -> io::Result<Option<T>> {
    let text = env::var_os(name).filter(|text| !text.is_empty());
    text.map(|text| text.to_str().and_then(parse).ok_or_else(|| invalid(name, text, expected)))
        .transpose()
}

fn describe(range: &RangeInclusive<usize>) -> String {
    format!("a number from {} to {}", range.start(), range.end())
}

fn in_range(name: &str, value: usize, range: &RangeInclusive<usize>) -> io::Result<usize> {
    if range.contains(&value) { Ok(value) } else { Err(invalid(name, value, &describe(range))) }
}

fn number(
    set: Option<usize>,
    setting: &str,
    name: &str,
    range: RangeInclusive<usize>,
    parse: impl Fn(&str) -> Option<usize>,
) -> io::Result<Option<usize>> {
    let units = if range == STACK_SIZES { " (bytes, or with K, M or G)" } else { "" };
    match set {
        Some(value) => in_range(setting, value, &range).map(Some),
        None => variable(name, &(describe(&range) + units), |text| {
            parse(text).filter(|n| range.contains(n))
        }),
    }
}

fn bytes(text: &str) -> Option<usize> {
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let shift = match unit.to_ascii_uppercase().as_str() {
        "" => 0,
        "K" | "KIB" => 10,
        "M" | "MIB" => 20,
        "G" | "GIB" => 30,
        _ => return None,
    };
    digits.parse::<usize>().ok()?.checked_mul(1 << shift)
}

fn switch(set: Option<bool>, name: &str) -> io::Result<Option<bool>> {
    let parse = |text: &str| match text {
        "1" | "on" | "true" => Some(true),
        "0" | "off" | "false" => Some(false),
        _ => None,
    };
    if set.is_some() { Ok(set) } else { variable(name, "1 or 0 (or on or off)", parse) }
}
