//! Turns results into Markdown and SVG.

pub mod chart;
mod table;
pub mod text;

use std::env;

use gopark_benches::figures::number;
use gopark_benches::gauges::proc_field;

use crate::case::{Job, Runtime};
use crate::plan::Plan;
use crate::programs::output_of;
use crate::rounds::Results;
use crate::sections::Section;

/// One runtime's figure over another's, if both have one.
fn ratio(plan: &Plan, results: &Results, job: Job, over: Runtime, under: Runtime) -> Option<f64> {
    let figure = |runtime| results.figure(plan.case(runtime, job)).ok();
    Some(figure(over)? / figure(under)?)
}

/// A geometric mean, and the number of rows in it.
type Mean = (f64, u64);

/// gopark's mean lead over a peer in a section. It leaves out `parked`, which is no time, and `warm`,
/// which is only there for `bursts` to be compared with.
fn mean_lead(plan: &Plan, results: &Results, section: &Section, peer: Runtime) -> Option<Mean> {
    let mut jobs = plan.rows(section);
    jobs.retain(|job| !["parked", "warm"].contains(&job.name));
    let lead = |job| ratio(plan, results, job, peer, Runtime::Gopark);
    let leads: Vec<_> = jobs.into_iter().filter_map(lead).collect();
    if leads.is_empty() {
        return None;
    }
    let product: f64 = leads.iter().product();
    Some((product.powf(1.0 / leads.len() as f64), leads.len() as u64))
}

/// The CPU and the kernel, in one line.
fn machine() -> String {
    let cpu = proc_field("/proc/cpuinfo", "model name").unwrap_or(env::consts::ARCH.into());
    let kernel = output_of("uname", "-sr").unwrap_or_default();
    format!("{cpu}, {}", kernel.trim().split('-').next().unwrap_or_default())
}

fn times(ratio: f64) -> String {
    format!("{}x", number(ratio))
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
