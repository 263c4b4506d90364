//! The table: plain ASCII that fits 80 columns, and is the same in a terminal and in a pipe.

use gopark_benches::child::Failure;
use gopark_benches::figures::{number, whole};

use crate::rows::{Measure, Row};

const WIDTH: usize = 80;

/// A row with its results.
pub struct Line {
    pub row: Row,
    pub tasks: u64,
    pub gopark: Result<f64, Failure>,
    pub threads: Result<f64, Failure>,
}

pub fn render(lines: &[Line]) -> String {
    let mut text = columns(["row", "the cost of", "tasks", "gopark", "threads", "ratio"]);
    text += &format!("{}\n", "-".repeat(text.trim_end().len()));
    for line in lines {
        let ratio = match (&line.gopark, &line.threads) {
            // A few tasks may fit in memory that the process has already.
            (&Ok(gopark), &Ok(threads)) if gopark > 0.0 => format!("{}x", number(threads / gopark)),
            _ => "-".to_owned(),
        };
        let tasks = whole(line.tasks);
        let gopark = cell(line.row, &line.gopark);
        let threads = cell(line.row, &line.threads);
        text += &columns([line.row.name, line.row.subject, &tasks, &gopark, &threads, &ratio]);
    }

    text += "\nThe ratio is the threads' cost over gopark's: above 1, gopark is ahead.\n";
    text += "The threads use crossbeam-channel and parking_lot.\n";
    if lines.iter().any(|line| line.row.measure == Measure::Memory) {
        text += "Memory leaves out the stack that the kernel keeps for each thread.\n";
    }
    for line in lines {
        text += &explanation(line, "tasks", &line.gopark);
        text += &explanation(line, "threads", &line.threads);
    }
    text
}

fn columns([row, subject, tasks, gopark, threads, ratio]: [&str; 6]) -> String {
    format!("{row:<8}  {subject:<25} {tasks:>9} {gopark:>10} {threads:>10} {ratio:>8}\n")
}

/// A figure in the largest unit that it fills, or the word that stands in its place.
fn cell(row: Row, result: &Result<f64, Failure>) -> String {
    let mut figure = match result {
        Ok(figure) => *figure,
        Err(failure) => return failure.label().to_owned(),
    };
    let (step, units) = match row.measure {
        Measure::Memory => (1024.0, ["B", "KiB", "MiB", "GiB"]),
        _ => (1000.0, ["ns", "us", "ms", "s"]),
    };
    let mut unit = 0;
    while figure >= step && unit + 1 < units.len() {
        figure /= step;
        unit += 1;
    }
    format!("{} {}", number(figure), units[unit])
}

/// Why a cell has no figure, or nothing if it has one.
fn explanation(line: &Line, noun: &str, result: &Result<f64, Failure>) -> String {
    let name = line.row.name;
    let tasks = whole(line.tasks);
    match result {
        Ok(_) => String::new(),
        Err(Failure::Refused(message)) => {
            format!("\n{name}: the system refused to run {tasks} {noun}.\n{}", indented(message))
        }
        Err(Failure::Failed(message)) => {
            format!("\n{name}: the run with {tasks} {noun} failed.\n{}", indented(message))
        }
    }
}

/// Breaks a message into indented lines that fit the width.
fn indented(message: &str) -> String {
    let mut text = String::new();
    let mut line = String::from(" ");
    for word in message.split_whitespace() {
        if line.len() + 1 + word.len() >= WIDTH {
            text += &format!("{line}\n");
            line = String::from(" ");
        }
        line += &format!(" {word}");
    }
    format!("{text}{line}\n")
}
