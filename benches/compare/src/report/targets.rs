//! gopark's performance targets, judged on whatever was measured.

use super::table::Table;
use super::{counted, number, times};
use crate::case::{Job, Runtime};
use crate::plan::Plan;
use crate::results::Results;
use crate::workloads::Workload;

const TIMED_WORKLOADS: usize = Workload::ALL.len() - 1;
const SCALED_WORKLOADS: usize = 4;
const MAX_BYTES_PER_TASK: f64 = 5.0 * 1024.0;

pub fn table(plan: &Plan, results: &Results) -> Table {
    let mut table = Table::new(&["target", "measured", "met"], &[]);
    // One bad row misses a target about every row, but only all the rows can meet it.
    let verdict = |holds, complete| match (holds, complete) {
        (false, _) => "**no**",
        (true, false) => "on the rows measured",
        (true, true) => "yes",
    };

    if let Some((mean, rows)) = results.mean_lead_over_go(plan) {
        let measured = format!("{} over {}", times(mean), counted(rows, "row"));
        let met = match rows {
            TIMED_WORKLOADS => verdict(mean >= 2.0, true),
            _ => "needs all ten rows",
        };
        table.row(&["at least 2x Go, as a geometric mean", &measured, met], []);
    }

    let best = |workload| Some((workload, results.best_peer(plan, workload)?));
    let leads: Vec<_> = plan.timed().filter_map(best).collect();
    if !leads.is_empty() {
        let behind = leads.iter().filter(|(_, (_, lead))| 1.0 / lead > 1.1);
        let behind: Vec<_> = behind
            .map(|(w, (peer, lead))| format!("{} ({} {})", w.name(), times(*lead), peer.title()))
            .collect();
        let measured = match behind.as_slice() {
            [] => "none behind".to_owned(),
            _ => behind.join(", "),
        };
        let all_peers = plan.runtimes == Runtime::ALL && results.mean_lead_over_go(plan).is_some();
        let met = verdict(behind.is_empty(), all_peers && leads.len() == TIMED_WORKLOADS);
        table.row(&["no timed row over 10% behind the best peer", &measured, met], []);
    }

    let growth = |pair: [_; 2]| Some((results.growth(pair)?, pair[0].job.name()));
    let growths: Vec<_> = plan.tenfold_pairs().into_iter().filter_map(growth).collect();
    if let Some(&(worst, name)) = growths.iter().max_by(|a, b| a.0.total_cmp(&b.0)) {
        let measured = format!("{} at worst ({name})", times(worst));
        let met = verdict(worst <= 1.5, growths.len() == SCALED_WORKLOADS);
        table.row(&["cost within 1.5x at ten times the count", &measured, met], []);
    }

    let parked = plan.case(Runtime::Gopark, Job::Workload(Workload::Parked));
    let latency = plan.case(Runtime::Gopark, Job::Latency);
    let limits = [
        ("at most 5 KiB per parked task", Some(parked), MAX_BYTES_PER_TASK),
        ("the same with a million at once", plan.million(), MAX_BYTES_PER_TASK),
        ("a 2 ms sleep under load within 25 ms", Some(latency), 25.0),
    ];
    let planned = plan.cases();
    for (target, case, limit) in limits {
        let Some(case) = case.filter(|case| planned.contains(case)) else {
            continue;
        };
        match results.summary(case) {
            Ok(summary) => {
                let measured = format!("{} {}", number(summary.figure), case.job.unit());
                table.row(&[target, &measured, verdict(summary.figure <= limit, true)], []);
            }
            Err(words) => table.row(&[target, words, "not shown"], []),
        }
    }
    table
}
