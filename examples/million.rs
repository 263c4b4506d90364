//! Parks a million tasks, or as many as the first argument says, and prints what that cost.

use gopark::sync::WaitGroup;
use gopark::{run, spawn, stats, yield_now};
use std::process::ExitCode;
use std::time::Instant;
use std::{env, fs};

/// How many tasks are spawned between two looks for one that failed.
const BATCH: usize = 1000;

/// The sum of some fields of a file in /proc, in bytes. Only Linux has those.
fn bytes_in(path: &str, fields: &[&str]) -> Option<usize> {
    let text = fs::read_to_string(path).ok()?;
    let lines = text.lines().filter(|line| fields.iter().any(|field| line.starts_with(field)));
    lines.map(|line| Some(line.split_whitespace().nth(1)?.parse::<usize>().ok()? * 1024)).sum()
}

fn memory_used() -> Option<usize> {
    bytes_in("/proc/self/status", &["VmRSS:", "VmPTE:"])
}

fn park(count: usize) -> Result<(), String> {
    let available = bytes_in("/proc/meminfo", &["MemAvailable:"]).unwrap_or(usize::MAX);
    if count.saturating_mul(5 << 10) > available {
        return Err(format!("{count} tasks need more than the {} MiB available", available >> 20));
    }
    let (gate, mut tasks) = (WaitGroup::new(), Vec::with_capacity(count));
    gate.add(1);
    let (before, start) = (memory_used(), Instant::now());
    while tasks.len() < count && stats().live > tasks.len() as u64 {
        for gate in std::iter::repeat_n(gate.clone(), BATCH.min(count - tasks.len())) {
            tasks.push(spawn(move || gate.wait()));
        }
        yield_now();
    }
    let (elapsed, after, parked) = (start.elapsed(), memory_used(), stats().live - 1);

    gate.done();
    if let Some(failure) = tasks.into_iter().find_map(|task| task.join().err()) {
        let cause = failure.downcast_ref::<String>().map_or("a task panicked", String::as_str);
        return Err(format!("stopped at {parked} tasks: {cause}"));
    }
    println!("{parked} tasks parked in {elapsed:.2?}");
    if let (Some(before), Some(after)) = (before, after) {
        println!("{} bytes per task, with page tables", after.saturating_sub(before) / count);
    }
    Ok(())
}

fn main() -> ExitCode {
    let count = env::args().nth(1).map_or(Ok(1_000_000), |text| {
        text.parse()
            .ok()
            .filter(|&count| count > 0)
            .ok_or(format!("{text:?} is not a count of tasks"))
    });
    match count.and_then(|count| run(|| park(count))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(cause) => {
            eprintln!("{cause}");
            ExitCode::FAILURE
        }
    }
}
