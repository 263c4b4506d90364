//! Waiting for a state that nothing announces.

use gopark_runtime::{dump, yield_now};
use std::io::Write;
use std::panic::Location;
use std::path::Path;
use std::time::{Duration, Instant};

/// How long a poll goes on. It is well below `HANG_AFTER`, so that the poll
/// fails first: it can say what it waited for, which the watchdog cannot.
const GIVE_UP_AFTER: Duration = Duration::from_secs(60);

/// Yields until `done`. Panics after a minute, quoting the line of the call.
#[track_caller]
pub fn until(done: impl FnMut() -> bool) {
    if !poll(GIVE_UP_AFTER, done) {
        give_up(&quote(Location::caller()));
    }
}

/// As [`until`], with `what` in place of the quoted line.
#[track_caller]
pub fn until_that(what: &str, done: impl FnMut() -> bool) {
    if !poll(GIVE_UP_AFTER, done) {
        give_up(what);
    }
}

/// Yields until at least `count` tasks of the caller's runtime are parked.
#[track_caller]
pub fn until_parked(count: usize) {
    if !poll(GIVE_UP_AFTER, || dump().parked() >= count) {
        give_up(&format!("{count} parked tasks, among these:\n{}", dump()));
    }
}

/// Whether `done` came true within `limit`. The clock is the real one, because a simulation's stands
/// still while a task yields.
fn poll(limit: Duration, mut done: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !done() {
        if start.elapsed() > limit {
            return false;
        }
        yield_now();
        std::thread::yield_now();
    }
    true
}

#[track_caller]
fn give_up(what: &str) -> ! {
    let message = format!("{}: waited {GIVE_UP_AFTER:?} in vain for {what}", Location::caller());
    // The unwinding may hang in a scope whose tasks never end. Then the watchdog ends the process,
    // and the panic's message is lost with the captured output.
    let _ = writeln!(std::io::stderr(), "{message}");
    panic!("{message}");
}

/// The line of source at `call`, whose path starts at the root of the workspace.
fn quote(call: &Location) -> String {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(call.file());
    let source = std::fs::read_to_string(path).unwrap_or_default();
    let line = source.lines().nth(call.line() as usize - 1);
    line.map_or("its condition".to_owned(), |line| format!("`{}`", line.trim()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_poll_gives_up_in_a_simulation_too() {
        let in_vain = || poll(Duration::from_millis(1), || false);
        assert!(!in_vain() && !gopark_runtime::simulation::run(0, in_vain).unwrap());
    }

    #[test]
    fn the_line_of_the_call_is_quoted() {
        let quoted = quote(Location::caller());
        assert_eq!(quoted, "`let quoted = quote(Location::caller());`");
    }
}
