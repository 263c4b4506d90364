//! gopark beside OS threads, in a few seconds. `--help` lists the options.
//!
//! For each cell of the [`table`], this program starts itself again, and that child goes to
//! [`measure`].

mod measure;
mod rows;
mod table;

use std::env;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::process::{Command, ExitCode};

use gopark_benches::args;
use gopark_benches::child::{Child, Failure};
use gopark_benches::figures::median;
use gopark_benches::workloads::Size;

use rows::{Counts, ROWS, Row, Side};
use table::Line;

const USAGE: &str = "\
Measures gopark beside OS threads, checks each result, and prints a table.

usage: cargo run --release --bin versus-threads -- [OPTION]...

  --rows LIST   the rows to measure, with commas (default: all)
                  spawn     spawn tasks that do nothing, and wait for them
                  pingpong  two tasks make round trips over two channels
                  queue     the Mutex and Cond queue, with ten consumers
                  mutex     tasks increment one counter under one lock
                  sleep     tasks sleep for 1 to 10 ms, again and again
                  memory    tasks start, and wait until all of them have
                  cold      the same, timed from the launch of a process
  --tasks N     how many tasks, and as many threads, up to 1000000; pingpong
                and queue keep their own counts (default: as the table shows)
  --repeats N   how often each repeats its work in one timed batch; memory and
                cold repeat nothing (default: enough for some milliseconds)
  -h, --help    print this

For example: --rows spawn,memory --tasks 100000

A task takes about 5 KiB. A measurement that takes over a minute is given up.
GOPARK_PROCS sets gopark's processors. Progress goes to stderr.
";

/// The first argument of a child.
const MEASURE: &str = "--measure-in-this-process";

fn main() -> ExitCode {
    match run() {
        Ok(status) => status,
        Err(error) => {
            note(&format!("error: {error}\nTry `--help`.\n"));
            ExitCode::from(2)
        }
    }
}

fn run() -> Result<ExitCode, String> {
    let args = args::of_process()?;
    if args::ask_for_help(&args) {
        return Ok(print(USAGE));
    }
    match args.as_slice() {
        [first, side, options @ ..] if first == MEASURE => {
            let side = args::pick("side", side, &[Side::Gopark, Side::Threads], Side::name)?;
            let (rows, counts) = parse(options)?;
            let figure = measure::figure(rows[0], side, rows[0].size(side, counts));
            Ok(print(&format!("figure {figure}\n")))
        }
        options => {
            let (rows, counts) = parse(options)?;
            Ok(compare(&rows, counts))
        }
    }
}

fn parse(options: &[String]) -> Result<(Vec<Row>, Counts), String> {
    let mut rows = ROWS.to_vec();
    let mut counts = Counts::default();
    for (option, value) in args::options(options, &["--rows", "--tasks", "--repeats"])? {
        match option {
            "--rows" => rows = args::list("row", value, &ROWS, |row| row.name)?,
            "--tasks" => counts.tasks = Some(args::count(option, value, 1_000_000)?),
            _ => counts.repeats = Some(args::count(option, value, 1_000_000_000)?),
        }
    }
    Ok((rows, counts))
}

/// Measures the rows and prints their table. A refusal is a finding, and so no failure.
fn compare(rows: &[Row], counts: Counts) -> ExitCode {
    if cfg!(debug_assertions) {
        note("warning: this is a debug build, whose figures mean little; add --release\n");
    }
    let mut lines = Vec::new();
    for (index, &row) in rows.iter().enumerate() {
        let cell = |side: Side| {
            let step = format!("[{}/{}] {} on {}", index + 1, rows.len(), row.name, side.name());
            with_progress(&step, || measure_in_children(row, side, row.size(side, counts)))
        };
        let tasks = row.size(Side::Gopark, counts).tasks;
        lines.push(Line { row, tasks, gopark: cell(Side::Gopark), threads: cell(Side::Threads) });
    }
    let status = print(&table::render(&lines));
    let mut cells = lines.iter().flat_map(|line| [&line.gopark, &line.threads]);
    if cells.any(|cell| matches!(cell, Err(Failure::Failed(_)))) {
        return ExitCode::FAILURE;
    }
    status
}

fn measure_in_children(row: Row, side: Side, size: Size) -> Result<f64, Failure> {
    let this = env::current_exe()
        .map_err(|error| Failure::Failed(format!("cannot find this program: {error}")))?;
    let mut figures = Vec::new();
    for _ in 0..row.processes() {
        let mut command = Command::new(&this);
        command.args([MEASURE, side.name(), "--rows", row.name]);
        command.args(["--tasks", &size.tasks.to_string(), "--repeats", &size.repeats.to_string()]);
        let text = Child::spawn(command)?.line_after("figure ")?;
        figures.push(text.parse().map_err(|_| Failure::Failed(format!("cannot read `{text}`")))?);
    }
    Ok(median(figures))
}

/// Shows `step` while `work` runs. A terminal is left clean, and anything else gets a line.
fn with_progress<T>(step: &str, work: impl FnOnce() -> T) -> T {
    let is_terminal = io::stderr().is_terminal();
    note(&format!("{step}{}", if is_terminal { " " } else { "\n" }));
    let result = work();
    if is_terminal {
        note(&format!("\r{}\r", " ".repeat(step.len())));
    }
    result
}

/// Writes to stderr. Unlike `eprint!`, it does not panic if nobody reads that any more.
fn note(text: &str) {
    let _ = io::stderr().write_all(text.as_bytes());
}

/// Writes to stdout. A reader that has seen enough, as `head` does, is no error.
fn print(text: &str) -> ExitCode {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            note(&format!("error: cannot write to stdout: {error}\n"));
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
