//! gopark's performance targets, judged on whatever was measured. They are for those who work on
//! gopark, so they go to the terminal and are no part of the report.

use super::table::Table;
use super::{MIB, counted, number, times};
use crate::apps::App;
use crate::case::{Case, Job, Runtime};
use crate::patterns::Pattern;
use crate::plan::Plan;
use crate::results::{Results, Summary};
use crate::workloads::Workload;

const TIMED_WORKLOADS: usize = Workload::ALL.len() - 1;
const TIMED_PATTERNS: [Pattern; 4] =
    [Pattern::Fib, Pattern::RwLock, Pattern::Context, Pattern::Barrier];
const SCALED_WORKLOADS: usize = 4;
const MAX_BYTES_PER_TASK: f64 = 5.0 * 1024.0;
const MAX_PEAK_MIB: f64 = 50.0;
/// A figure within this factor of another counts as level with it.
const LEVEL: f64 = 1.1;

pub fn render(plan: &Plan, results: &Results) -> String {
    let table = Table::new(&["target", "measured", "met"], &[]);
    let mut targets = Targets { plan, results, table };
    targets.means();
    targets.rows();
    targets.against_one_peer();
    targets.growth();
    targets.limits();
    if targets.table.is_empty() { String::new() } else { format!("\n{}", targets.table) }
}

/// One bad row misses a target about every row, but only all the rows can meet it.
fn verdict(holds: bool, complete: bool) -> &'static str {
    match (holds, complete) {
        (false, _) => "NO",
        (true, false) => "on the rows measured",
        (true, true) => "yes",
    }
}

struct Targets<'a> {
    plan: &'a Plan,
    results: &'a Results,
    table: Table,
}

impl Targets<'_> {
    fn means(&mut self) {
        let workloads = self.plan.timed().map(Job::Workload).collect();
        let patterns = TIMED_PATTERNS.map(Job::Pattern).to_vec();
        let means = [
            ("3x Go on the workloads, as a geometric mean", workloads, TIMED_WORKLOADS, 3.0),
            ("2x Go on the timed patterns, likewise", patterns, TIMED_PATTERNS.len(), 2.0),
        ];
        for (target, jobs, all, aim) in means {
            if let Some((mean, rows)) = self.results.mean_lead_over_go(self.plan, jobs) {
                let measured = format!("{} over {}", times(mean), counted(rows, "row"));
                let met = if rows == all { verdict(mean >= aim, true) } else { "needs every row" };
                self.table.row(&[target, &measured, met], []);
            }
        }
    }

    fn rows(&mut self) {
        let workloads = Workload::ALL.into_iter().filter(|&w| w != Workload::Parked);
        let timed = workloads.map(Job::Workload).chain(TIMED_PATTERNS.map(Job::Pattern));
        let all_peers = self.plan.runtimes == Runtime::ALL
            && self.results.mean_lead_over_go(self.plan, timed.clone()).is_some();
        self.none_behind("no timed row over 10% behind the best peer", timed, LEVEL, all_peers);
        let apps = App::ALL.into_iter().filter(|&app| app != App::Serial);
        self.none_behind("no app behind Go", apps.map(Job::App), 1.0, true);
    }

    fn none_behind(
        &mut self,
        target: &str,
        jobs: impl Iterator<Item = Job>,
        allowed: f64,
        all_peers: bool,
    ) {
        let leads: Vec<_> =
            jobs.map(|job| Some((job, self.results.best_peer(self.plan, job)?))).collect();
        if leads.iter().all(Option::is_none) {
            return;
        }
        let behind = leads.iter().flatten().filter(|(_, (_, lead))| 1.0 / lead > allowed);
        let behind: Vec<_> = behind
            .map(|(job, (peer, lead))| {
                format!("{} ({} {})", job.name(), times(*lead), peer.title())
            })
            .collect();
        let measured = if behind.is_empty() { "none behind".into() } else { behind.join(", ") };
        let met = verdict(behind.is_empty(), all_peers && leads.iter().all(Option::is_some));
        self.table.row(&[target, &measured, met], []);
    }

    fn against_one_peer(&mut self) {
        let ours_over = |job, peer| Some(1.0 / self.results.lead(self.plan, job, peer)?);
        if let Some(ratio) = ours_over(Job::Pattern(Pattern::Tail), Runtime::Go) {
            let met = verdict(ratio <= 1.5, true);
            self.table.row(&["tail at most 1.5x Go's", &times(ratio), met], []);
        }
        if let Some(ratio) = ours_over(Job::Http, Runtime::Tokio) {
            let met = verdict(ratio * LEVEL >= 1.0, true);
            self.table.row(&["HTTP requests within 10% of tokio's", &times(ratio), met], []);
        }
    }

    fn growth(&mut self) {
        let growth = |pair: [Case; 2]| Some((self.results.growth(pair)?, pair[0].job.name()));
        let growths: Vec<_> = self.plan.tenfold_pairs().into_iter().filter_map(growth).collect();
        if let Some(&(worst, name)) = growths.iter().max_by(|a, b| a.0.total_cmp(&b.0)) {
            let measured = format!("{} at worst ({name})", times(worst));
            let met = verdict(worst <= 1.5, growths.len() == SCALED_WORKLOADS);
            self.table.row(&["cost within 1.5x at ten times the count", &measured, met], []);
        }
    }

    fn limits(&mut self) {
        let plan = self.plan;
        let ours = |job| Some(plan.case(Runtime::Gopark, job));
        let peak = |summary: Summary| (summary.peak_bytes / MIB, "MiB");
        self.limit("tree under 50 MiB", ours(Job::Pattern(Pattern::Tree)), MAX_PEAK_MIB, peak);
        self.limit("flood under 50 MiB", ours(Job::Pattern(Pattern::Flood)), MAX_PEAK_MIB, peak);
        let bytes = |summary: Summary| (summary.figure, "bytes");
        let parked = ours(Job::Workload(Workload::Parked));
        self.limit("at most 5 KiB per parked task", parked, MAX_BYTES_PER_TASK, bytes);
        self.limit("the same with a million at once", plan.million(), MAX_BYTES_PER_TASK, bytes);
        let millis = |summary: Summary| (summary.figure, "ms");
        self.limit("a 2 ms sleep under load within 25 ms", ours(Job::Latency), 25.0, millis);
    }

    fn limit(
        &mut self,
        target: &str,
        case: Option<Case>,
        limit: f64,
        read: fn(Summary) -> (f64, &'static str),
    ) {
        let Some(case) = case.filter(|case| self.plan.cases().contains(case)) else {
            return;
        };
        match self.results.summary(case).map(read) {
            Ok((figure, unit)) => {
                let measured = format!("{} {unit}", number(figure));
                self.table.row(&[target, &measured, verdict(figure <= limit, true)], []);
            }
            Err(words) => self.table.row(&[target, words, "not shown"], []),
        }
    }
}
