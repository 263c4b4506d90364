//! A test proves that it reached its case, or is reported as skipped.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// What each report of a skipped test starts with.
pub(crate) const SKIPPED: &str = "skipped: ";

/// Reports that the calling test could not reach its case: `return skip("why")`. Call it on the
/// test's own thread, whose name is the test's.
pub fn skip(reason: &str) {
    let thread = std::thread::current();
    report(&format!("{SKIPPED}{}: {reason}", thread.name().unwrap_or("a test")));
}

/// Writes past libtest's capture, which hides the output of a test that passes. It is one write, so
/// that other tests' lines do not cut into it.
pub(crate) fn report(line: &str) {
    let _ = std::io::stderr().write_all(format!("{line}\n").as_bytes());
}

/// Notes which ways a repeated race went. One that always goes the same way tests only that way.
#[derive(Debug)]
pub struct Outcomes {
    event: &'static str,
    seen: [AtomicBool; 2],
}

impl Outcomes {
    /// For a race in which `event`, such as "the wait timed out", may happen or not.
    pub fn of(event: &'static str) -> Outcomes {
        Outcomes { event, seen: Default::default() }
    }

    /// Notes whether the event happened this time, and passes that on.
    pub fn note(&self, happened: bool) -> bool {
        self.seen[usize::from(happened)].store(true, Relaxed);
        happened
    }

    /// Fails unless the race went both ways. For simulations, where the seeds decide.
    #[track_caller]
    pub fn assert_both(self) {
        if let Some(gap) = self.gap() {
            panic!("{gap}");
        }
    }

    /// Reports a skip unless the race went both ways. For real time, where the kernel decides.
    pub fn skip_unless_both(self) {
        if let Some(gap) = self.gap() {
            skip(&gap);
        }
    }

    fn gap(self) -> Option<String> {
        match self.seen.map(AtomicBool::into_inner) {
            [true, true] => None,
            [_, false] => Some(format!("in no run was it true that {}", self.event)),
            [false, true] => Some(format!("in every run it was true that {}", self.event)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_both_outcomes_leave_no_gap() {
        let complete = |runs: &[bool]| {
            let outcomes = Outcomes::of("it won");
            runs.iter().for_each(|&won| _ = outcomes.note(won));
            outcomes.gap().is_none()
        };
        assert!(complete(&[true, false]));
        assert!(!complete(&[]) && !complete(&[true, true]) && !complete(&[false]));
    }
}
