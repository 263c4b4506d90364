//! Runs the short examples, and checks what they print.

use gopark_testing::{emulated, example, finish, skip};
use std::process::Command;

/// Runs an example on 1, 2 and 8 processors, and hands `check` the lines of each run.
fn run(name: &str, check: impl Fn(Vec<&str>)) {
    for procs in ["1", "2", "8"] {
        let finished = finish(example(name).env("GOPARK_PROCS", procs));
        assert!(finished.status.success() && finished.stderr.is_empty(), "{finished:#?}");
        check(finished.stdout.lines().collect());
    }
}

#[test]
fn the_worker_pool_does_every_job() {
    run("worker_pool", |lines| {
        assert_eq!(lines, ["10000 jobs done; 6171 takes the most steps, 261"]);
    });
}

#[test]
fn a_cancel_stops_both_stages_of_the_pipeline() {
    run("pipeline", |mut lines| {
        assert_eq!(lines[..5], ["1", "4", "9", "16", "25"]);
        lines[5..].sort_unstable();
        assert_eq!(
            lines[5..],
            ["count stopped: five are enough", "square stopped: five are enough"]
        );
    });
}

#[test]
fn the_sieve_prints_the_first_hundred_primes() {
    let primes = (2..).filter(|&n| (2..n).all(|divisor| n % divisor != 0));
    let primes: Vec<_> = primes.take(100).map(|prime: u32| prime.to_string()).collect();
    run("sieve", |lines| assert_eq!(lines, primes));
}

#[test]
fn million_parks_as_many_tasks_as_it_is_asked_to() {
    let finished = gopark_testing::finish(gopark_testing::example("million").arg("2500"));
    assert!(finished.stdout.starts_with("2500 tasks parked in"), "{finished:?}");
    assert!(finished.stdout.contains("bytes per task"));
    let refused = gopark_testing::finish(gopark_testing::example("million").arg("none"));
    assert!(!refused.status.success() && refused.stderr.contains("not a count"));
}

#[test]
fn the_group_fetches_every_page_and_gives_up_on_a_slow_server() {
    run("fetch", |lines| {
        assert!(lines[0].ends_with(r#""page 4", "page 5", "page 6"]"#), "{lines:?}");
        assert_eq!(lines[1..], ["with a slow one: context deadline exceeded"]);
    });
}

#[test]
fn valgrind_finds_no_error() {
    let has_valgrind = Command::new("valgrind").arg("--version").output().is_ok();
    if !has_valgrind || emulated() || !cfg!(target_env = "gnu") {
        return skip("it needs valgrind, and glibc on this machine's own CPU");
    }
    for name in ["queue", "sieve", "fetch"] {
        let mut valgrind = Command::new("valgrind");
        let finished =
            finish(valgrind.args(["-q", "--error-exitcode=9"]).arg(example(name).get_program()));
        assert!(finished.status.success() && finished.stderr.is_empty(), "{name}: {finished:#?}");
    }
}
