//! Runs `versus-threads` as a user does, with small counts.

use std::process::Command;
use std::{env, fs, process};

use gopark_testing::{Finished, emulated, finish, skip};

const PROGRAM: &str = env!("CARGO_BIN_EXE_versus-threads");
const ROWS: [&str; 7] = ["spawn", "pingpong", "queue", "mutex", "sleep", "memory", "cold"];

fn run(command: &mut Command) -> Option<Finished> {
    if emulated() {
        skip("the program cannot start itself under an emulator");
        return None;
    }
    Some(finish(command))
}

/// The rows of the table, each split into words.
fn rows(stdout: &str) -> Vec<Vec<&str>> {
    let below_header = stdout.lines().skip(2).take_while(|line| !line.is_empty());
    below_header.map(|line| line.split_whitespace().collect()).collect()
}

fn assert_fits_a_terminal(text: &str) {
    for line in text.lines() {
        assert!(line.len() <= 80, "too wide: {line}");
        assert!(line.chars().all(|c| c == ' ' || c.is_ascii_graphic()), "not plain: {line:?}");
    }
}

/// Checks that the row ends in two figures with their units, and the ratio of those.
fn assert_measured(row: &[&str]) {
    let [.., gopark, gopark_unit, threads, threads_unit, ratio] = row else { panic!("{row:?}") };
    let value = |text: &str| text.replace([',', 'x'], "").parse::<f64>().expect(text);
    let scale = |unit: &str| match unit {
        "ns" | "B" => 1.0,
        "us" => 1e3,
        "ms" => 1e6,
        "s" => 1e9,
        "KiB" => 1024.0,
        "MiB" => 1024.0 * 1024.0,
        _ => panic!("no unit in {row:?}"),
    };
    let expected = value(threads) * scale(threads_unit) / (value(gopark) * scale(gopark_unit));
    // Each of the three is rounded.
    assert!((value(ratio) - expected).abs() <= 0.02 * expected + 0.01, "{row:?}");
}

#[test]
fn every_row_is_measured_and_no_file_is_written() {
    let folder = env::temp_dir().join(format!("versus-threads-{}", process::id()));
    fs::create_dir_all(&folder).unwrap();
    let mut command = Command::new(PROGRAM);
    let finished = run(command.args(["--tasks", "40", "--repeats", "1"]).current_dir(&folder));
    fs::remove_dir(&folder).expect("the folder is still empty");
    let Some(finished) = finished else { return };

    assert!(finished.status.success(), "{finished:#?}");
    let rows = rows(&finished.stdout);
    assert_eq!(rows.iter().map(|row| row[0]).collect::<Vec<_>>(), ROWS);
    for row in &rows {
        assert_measured(row);
    }
    assert!(finished.stderr.contains("[7/7] cold on threads\n"), "{finished:#?}");
    assert_fits_a_terminal(&finished.stdout);
    assert_fits_a_terminal(&finished.stderr);
}

#[test]
fn a_row_says_that_its_threads_were_refused_and_the_next_goes_on() {
    let mut command = Command::new(PROGRAM);
    command.args(["--rows=mutex,spawn", "--tasks=3", "--repeats=1"]);
    // No system has room for such a stack. Unlike a limit on processes, this also holds for root.
    // gopark chooses its threads' stacks itself.
    command.env("RUST_MIN_STACK", (1u64 << 60).to_string());
    let Some(finished) = run(&mut command) else { return };

    assert!(finished.status.success(), "{finished:#?}");
    let rows = rows(&finished.stdout);
    assert_eq!(rows.len(), 2, "{finished:#?}");
    for (row, name) in rows.iter().zip(["spawn", "mutex"]) {
        assert!(matches!(row[..], [.., "ns" | "us" | "ms" | "s", "refused", "-"]), "{row:?}");
        let explanation = format!("{name}: the system refused to run 3 threads.");
        assert!(finished.stdout.contains(&explanation), "{finished:#?}");
    }
    assert_fits_a_terminal(&finished.stdout);
}

#[test]
fn a_run_that_fails_is_explained_and_fails_the_program() {
    let mut command = Command::new(PROGRAM);
    command.args(["--rows", "pingpong", "--repeats", "1"]).env("GOPARK_PROCS", "many");
    let Some(finished) = run(&mut command) else { return };

    assert_eq!(finished.status.code(), Some(1), "{finished:#?}");
    assert!(rows(&finished.stdout)[0].contains(&"failed"), "{finished:#?}");
    assert!(finished.stdout.contains("GOPARK_PROCS"), "{finished:#?}");
}

#[test]
fn help_names_every_row_and_option() {
    let Some(finished) = run(Command::new(PROGRAM).arg("--help")) else { return };
    assert!(finished.status.success(), "{finished:#?}");
    for word in ROWS.into_iter().chain(["--rows", "--tasks", "--repeats"]) {
        assert!(finished.stdout.contains(&format!("  {word} ")), "{word} is missing");
    }
    assert_fits_a_terminal(&finished.stdout);
}

#[test]
fn a_bad_argument_is_named_and_nothing_runs() {
    let cases: [(&[&str], &str); 7] = [
        (&["--rows", "spawn,spwan"], "unknown row `spwan`; expected one of spawn, pingpong"),
        (&["--tasks", "0"], "--tasks takes a number from 1 to 1000000, not `0`"),
        (&["--repeats=-3"], "--repeats takes a number from 1 to"),
        (&["--tasks"], "--tasks needs a value"),
        (&["--rows", "--tasks", "5"], "--rows needs a value"),
        (&["--rows", "spawn", "--rows", "cold"], "--rows is given twice"),
        (&["spawn"], "unknown option `spawn`"),
    ];
    for (args, error) in cases {
        let Some(finished) = run(Command::new(PROGRAM).args(args)) else { return };
        assert_eq!(finished.status.code(), Some(2), "{finished:#?}");
        assert!(finished.stderr.contains(error), "{finished:#?}");
        assert_eq!(finished.stdout, "");
    }
}
