//! The samples of a comparison, and the statistics drawn from them.

use crate::case::{Case, Job, Runtime};
use crate::memory_cap;
use crate::plan::Plan;
use crate::sample::Sample;

pub enum Outcome {
    Measured(Vec<Sample>),
    Skipped(&'static str),
    Failed(&'static str),
}

/// The medians of a case's samples.
pub struct Summary {
    pub figure: f64,
    pub wall_ns: f64,
    pub cpu_ns: f64,
    pub peak_bytes: f64,
    /// Half the distance from the lowest figure to the highest, as a fraction of the median.
    pub spread: f64,
}

pub struct Results(Vec<(Case, Outcome)>);

impl Results {
    pub fn new(entries: Vec<(Case, Outcome)>) -> Self {
        Self(entries)
    }

    /// The case's medians, or the words that stand in their place.
    pub fn summary(&self, case: Case) -> Result<Summary, &'static str> {
        let samples = match self.0.iter().find(|(other, _)| *other == case) {
            Some((_, Outcome::Measured(samples))) => samples,
            Some((_, Outcome::Skipped(words) | Outcome::Failed(words))) => return Err(words),
            None => return Err("not run"),
        };
        let sorted = |field: fn(&Sample) -> f64| {
            let mut values: Vec<_> = samples.iter().map(field).collect();
            values.sort_by(f64::total_cmp);
            values
        };
        let last = samples.len() - 1;
        let median = |sorted: &[f64]| sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        let figures = sorted(|sample| sample.figure);
        Ok(Summary {
            figure: median(&figures),
            wall_ns: median(&sorted(|sample| sample.wall_ns)),
            cpu_ns: median(&sorted(|sample| sample.cpu_ns)),
            peak_bytes: median(&sorted(|sample| sample.peak_bytes)),
            spread: (figures[last] - figures[0]) / 2.0 / median(&figures),
        })
    }

    pub fn figure(&self, case: Case) -> Option<f64> {
        self.summary(case).ok().map(|summary| summary.figure)
    }

    /// The peer's figure over gopark's: above 1, gopark is ahead.
    pub fn lead(&self, plan: &Plan, job: Job, peer: Runtime) -> Option<f64> {
        let figure = |runtime| self.figure(plan.case(runtime, job));
        Some(figure(peer)? / figure(Runtime::Gopark)?)
    }

    /// The peer with the lowest figure, and gopark's lead over it.
    pub fn best_peer(&self, plan: &Plan, job: Job) -> Option<(Runtime, f64)> {
        let peers = Runtime::ALL.into_iter().filter(|&peer| peer != Runtime::Gopark);
        let leads = peers.filter_map(|peer| Some((peer, self.lead(plan, job, peer)?)));
        leads.min_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// The geometric mean of gopark's leads over Go on those of `jobs` that both ran, and how many.
    pub fn mean_lead_over_go(
        &self,
        plan: &Plan,
        jobs: impl IntoIterator<Item = Job>,
    ) -> Option<(f64, usize)> {
        let leads = jobs.into_iter().filter_map(|job| self.lead(plan, job, Runtime::Go));
        let logs: Vec<_> = leads.map(f64::ln).collect();
        let rows = logs.len();
        (rows > 0).then(|| ((logs.iter().sum::<f64>() / rows as f64).exp(), rows))
    }

    /// The figure of the second case over that of the first.
    pub fn growth(&self, [base, larger]: [Case; 2]) -> Option<f64> {
        Some(self.figure(larger)? / self.figure(base)?)
    }

    /// Passing the memory cap is no failure, but a finding that the report shows.
    pub fn gopark_failed(&self) -> bool {
        self.0.iter().any(|(case, outcome)| {
            case.runtime == Runtime::Gopark
                && matches!(outcome, Outcome::Failed(label) if *label != memory_cap::EXCEEDED)
        })
    }
}
