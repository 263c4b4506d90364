//! Runs a plan's cases, interleaved, each in a process of its own.

use std::process::Command;
use std::time::Instant;
use std::{hint, thread};

use gopark_benches::child::{Child, Failure};
use gopark_benches::figures::median;

use crate::case::{Case, Program, Runtime, Sample, Totals};
use crate::plan::Plan;
use crate::programs::Programs;
use crate::{http, work};

/// A case's samples, or the words that stand in their place.
type Outcome = Result<Vec<Sample>, &'static str>;

pub struct Results {
    outcomes: Vec<(Case, Outcome)>,
    pub gopark_failed: bool,
}

impl Results {
    pub fn samples(&self, case: Case) -> Outcome {
        let entry = self.outcomes.iter().find(|(other, _)| *other == case);
        entry.map_or(Err("not run"), |(_, outcome)| outcome.clone())
    }

    /// The median of the case's figures.
    pub fn figure(&self, case: Case) -> Result<f64, &'static str> {
        Ok(median(self.samples(case)?.iter().map(|sample| sample.figure).collect()))
    }
}

pub fn run(plan: &Plan, programs: &Programs) -> Results {
    // To the children these threads are another program. They end with this process.
    for _ in 0..plan.busy {
        thread::spawn(|| {
            loop {
                hint::black_box(work::work(hint::black_box(1), 1_000));
            }
        });
    }
    let first_outcome = |case| (case, programs.command(case).map(|_| Vec::new()));
    let outcomes = plan.cases().into_iter().map(first_outcome).collect();
    let mut results = Results { outcomes, gopark_failed: false };
    let start = Instant::now();
    for round in 1..=plan.rounds {
        for (case, outcome) in &mut results.outcomes {
            // A case that cannot run, or has failed, is not tried again.
            let Ok(samples) = outcome else { continue };
            if round > 1 && case.job.once {
                continue;
            }
            let Ok(command) = programs.command(*case) else { continue };
            eprint!("[{:3} s, round {round}/{}] {case}: ", start.elapsed().as_secs(), plan.rounds);
            match measure(*case, command) {
                Ok(sample) => {
                    eprintln!("{}", case.describe(sample));
                    samples.push(sample);
                }
                Err(failure) => {
                    eprintln!("{failure}");
                    *outcome = Err(failure.label());
                    results.gopark_failed |= case.runtime.plain() == Runtime::Gopark;
                }
            }
        }
        // Going back and forth keeps any runtime from always running after the same neighbour.
        results.outcomes.reverse();
    }
    results
}

pub fn measure(case: Case, command: Command) -> Result<Sample, Failure> {
    let mut child = Child::spawn(command)?;
    if matches!(case.job.program, Program::Http) {
        return http::measure(child, case.job.size);
    }
    let line = child.line_after("totals ")?;
    let numbers: Vec<u64> = line.split(' ').map_while(|word| word.parse().ok()).collect();
    let [checksum, reading, peak_bytes] = numbers[..] else {
        return Err(Failure::Failed(format!("cannot read `{line}`")));
    };
    case.sample(Totals { checksum, reading, peak_bytes })
}
