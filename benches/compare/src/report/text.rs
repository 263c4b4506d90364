//! The report in Markdown: a heading and a table for each section. `docs/performance.md` explains
//! the rows.

use gopark_benches::figures::{median, number};

use super::{counted, machine, mean_lead, ratio, table, times};
use crate::case::{Case, Runtime};
use crate::plan::Plan;
use crate::programs::output_of;
use crate::rounds::Results;
use crate::sections::{BURSTS, PATTERNS, SERVICES, Section, WARM, WORKLOADS};
use crate::services::bursts::NAP;

const CRATES: [&str; 7] =
    ["gopark", "tokio", "async-channel", "may", "crossbeam-channel", "parking_lot", "axum"];

pub fn render(plan: &Plan, results: &Results) -> String {
    let mut text = setup(plan);
    for section in &plan.sections {
        if plan.rows(section).is_empty() || plan.columns(section).is_empty() {
            continue;
        }
        text += &format!("\n## {}\n\n{}", section.heading, figures(plan, results, section));
        if [WORKLOADS.name, SERVICES.name].contains(&section.name) {
            text += &means(plan, results, section);
        }
        if section.name == SERVICES.name {
            text += &recurring_beside_warm(plan, results).unwrap_or_default();
        }
    }
    text
}

fn setup(plan: &Plan) -> String {
    let processors = counted(plan.procs, "processor");
    let rounds = counted(plan.rounds, "round");
    let mut text = format!(
        "## Setup\n\n\
         - Machine: {}.\n\
         - Versions: {}.\n\
         - Default release builds without LTO, on {processors}, each run in a process of its own.\n\
         - Figures are medians of {rounds}, interleaved; ± is half their range.\n",
        machine(),
        versions(),
    );
    if plan.busy > 0 {
        text += &format!("- Another process kept {} computing.\n", counted(plan.busy, "thread"));
    }
    text
}

/// The toolchains and crates under comparison, in one line.
fn versions() -> String {
    let mut versions = Vec::new();
    for (name, program, argument) in [("Rust", "rustc", "--version"), ("Go", "go", "version")] {
        let output = output_of(program, argument).unwrap_or_default();
        if let Some(word) = output.split(' ').find(|word| word.contains('.')) {
            versions.push(format!("{name} {}", word.trim_start_matches("go")));
        }
    }
    for name in CRATES {
        let heading = format!("name = \"{name}\"\nversion = \"");
        if let Some((_, rest)) = include_str!("../../Cargo.lock").split_once(&heading) {
            versions.push(format!("{name} {}", rest.split('"').next().unwrap_or_default()));
        }
    }
    versions.join(", ")
}

fn figures(plan: &Plan, results: &Results, section: &Section) -> String {
    let columns = plan.columns(section);
    let mut ratios = section.ratios.to_vec();
    ratios.retain(|(_, over, under)| columns.contains(over) && columns.contains(under));

    let mut header = vec!["job".to_owned(), "unit".to_owned()];
    header.extend(columns.iter().map(|runtime| runtime.title().to_owned()));
    header.extend(ratios.iter().map(|&(title, ..)| title.to_owned()));
    let mut rows = vec![header];
    for job in plan.rows(section) {
        let mut row = vec![job.name.to_owned(), job.unit.to_owned()];
        for &runtime in &columns {
            let case = plan.case(runtime, job);
            row.push(
                cell(results, case, section.name == PATTERNS.name).unwrap_or_else(String::from),
            );
        }
        for &(_, over, under) in &ratios {
            row.push(ratio(plan, results, job, over, under).map_or("-".to_owned(), times));
        }
        rows.push(row);
    }
    table::render(&rows)
}

fn cell(results: &Results, case: Case, with_peak: bool) -> Result<String, &'static str> {
    let samples = results.samples(case)?;
    let figure = results.figure(case)?;
    let mut text = number(figure);
    if samples.len() > 1 {
        let lowest = samples.iter().map(|sample| sample.figure).fold(figure, f64::min);
        let highest = samples.iter().map(|sample| sample.figure).fold(figure, f64::max);
        text += &format!(" ±{:.0}%", (highest - lowest) / 2.0 / figure * 100.0);
    }
    if with_peak {
        let peak = median(samples.iter().map(|sample| sample.peak_mib).collect());
        text += &format!(", in {} MiB", number(peak));
    }
    Ok(text)
}

/// A list of gopark's mean leads over the peers, which follow it in the columns.
fn means(plan: &Plan, results: &Results, section: &Section) -> String {
    let mut text = String::from("\n");
    for &peer in &section.columns[1..] {
        if let Some((mean, rows)) = mean_lead(plan, results, section, peer) {
            let (peer, mean, rows) = (peer.title(), times(mean), counted(rows, "row"));
            text += &format!("- Against {peer}, the geometric mean of {rows} is **{mean}**.\n");
        }
    }
    text
}

/// Both kinds of burst sleep equally long, which would hide how their costs differ.
fn recurring_beside_warm(plan: &Plan, results: &Results) -> Option<String> {
    let nap = NAP.as_millis() as f64;
    let cost = |job| Some(results.figure(plan.case(Runtime::Gopark, job)).ok()? - nap);
    let lead_in = format!("Beyond its {nap} ms of sleep, a recurring burst takes gopark");
    Some(format!("- {lead_in} {} the time of a warm one.\n", times(cost(BURSTS)? / cost(WARM)?)))
}
