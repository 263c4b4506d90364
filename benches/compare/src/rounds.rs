//! Runs a plan's cases, interleaved, each in a process of its own.

use std::process::Command;
use std::time::Instant;

use crate::case::{Case, Job};
use crate::child::Child;
use crate::memory_cap::MemoryCap;
use crate::plan::Plan;
use crate::programs::Programs;
use crate::report::number;
use crate::results::{Outcome, Results};
use crate::sample::{Failure, LAUNCH_TIME_VAR, Sample, Totals};
use crate::{in_process, machine, wrk};

/// Free memory without which a million tasks are not tried.
const MEMORY_FOR_A_MILLION: u64 = 6 << 30;

pub fn run(plan: &Plan, programs: &Programs) -> Results {
    let first_outcome = |case| match programs.command(case) {
        Err(reason) => Outcome::Skipped(reason),
        Ok(_)
            if Some(case) == plan.million()
                && machine::available_memory() < MEMORY_FOR_A_MILLION =>
        {
            Outcome::Skipped("needs 6 GiB free")
        }
        Ok(_) => Outcome::Measured(Vec::new()),
    };
    let mut entries: Vec<_> = plan.cases().into_iter().map(|c| (c, first_outcome(c))).collect();

    let start = Instant::now();
    for round in 1..=plan.rounds {
        for (case, outcome) in &mut entries {
            // A case that has failed is not tried again.
            let (Outcome::Measured(samples), Ok(command)) =
                (&mut *outcome, programs.command(*case))
            else {
                continue;
            };
            if round > plan.rounds_of(*case) {
                continue;
            }
            let seconds = start.elapsed().as_secs();
            eprint!("[{seconds:3} s, round {round}/{}] {case}: ", plan.rounds);
            match measure(*case, command) {
                Ok(sample) => {
                    eprintln!("{} {}", number(sample.figure), case.job.unit());
                    samples.push(sample);
                }
                Err(failure) => {
                    eprintln!("{failure}");
                    *outcome = Outcome::Failed(failure.label);
                }
            }
        }
        // Going back and forth keeps any runtime from always running after the same neighbour.
        entries.reverse();
    }
    Results::new(entries)
}

pub fn measure(case: Case, mut command: Command) -> Result<Sample, Failure> {
    let cap = MemoryCap::of(case);
    command.env(LAUNCH_TIME_VAR, in_process::unix_nanos().to_string());
    let mut child = Child::spawn(command, cap)?;
    if case.job == Job::Http {
        return wrk::measure(child, case.size, cap);
    }
    let line = child.line_after(Totals::PREFIX)?;
    let unreadable = || Failure::new("failed", format!("cannot read `{line}`"));
    Totals::parse(&line).ok_or_else(unreadable)?.into_sample(case)
}
