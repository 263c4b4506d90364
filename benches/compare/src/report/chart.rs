//! The chart: a small panel of bars for each workload, on a card that brings its own background and
//! so reads on any page.

use std::fmt::{self, Display, Formatter};

use gopark_benches::figures::number;

use super::{counted, machine, mean_lead, times};
use crate::case::{Job, Runtime};
use crate::plan::Plan;
use crate::rounds::Results;
use crate::sections::WORKLOADS;

const COLUMNS: usize = 3;
const MARGIN: usize = 24;
const HEADER_HEIGHT: usize = 84;
const PANEL_WIDTH: usize = 284;
const ROW_HEIGHT: usize = 18;
const LABEL_WIDTH: f64 = 54.0;
const LONGEST_BAR: f64 = 146.0;
/// A figure more than this many times the panel's median is cut short, or it would flatten the rest.
const OUTLIER: f64 = 6.0;

const STYLE: &str = "\
text { font: 12px system-ui, 'Segoe UI', Helvetica, Arial, sans-serif; fill: #1f2328 }
.card { fill: #ffffff; stroke: #d0d7de } .cut { stroke: #ffffff; stroke-width: 3 }
.title { font-size: 18px; font-weight: 600 } .heading { font-size: 14px; font-weight: 600 }
.strong { font-weight: 600 } .quiet { fill: #59636e; font-size: 12px; font-weight: 400 }
.ours { fill: #0b7fab } .peer { fill: #afb8c1 }
@media (prefers-color-scheme: dark) {
  text { fill: #e6edf3 } .quiet { fill: #9198a1 }
  .card { fill: #0d1117; stroke: #3d444d } .cut { stroke: #0d1117 }
  .ours { fill: #3fb6e3 } .peer { fill: #59636e }
}";

pub struct Chart<'a> {
    pub plan: &'a Plan,
    pub results: &'a Results,
}

impl Display for Chart<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let plan = self.plan;
        let workloads = plan.rows(&WORKLOADS);
        let panel_height = 44 + ROW_HEIGHT * plan.runtimes.len();
        // One place more than the workloads, for the mean.
        let rows = (workloads.len() + 1).div_ceil(COLUMNS);
        let width = 2 * MARGIN + COLUMNS * PANEL_WIDTH;
        let height = HEADER_HEIGHT + rows * panel_height;
        let title = "Cost per operation: shorter is better";
        let subtitle = format!(
            "{}; {}, medians of {}. Each panel has its own scale.",
            machine().replace('&', "&amp;").replace('<', "&lt;"),
            counted(plan.procs, "processor"),
            counted(plan.rounds, "round"),
        );
        writeln!(
            f,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img">
<title>{title}</title>
<style>
{STYLE}
</style>
<rect class="card" x="0.5" y="0.5" width="{}" height="{}" rx="8"/>
<text class="title" x="{MARGIN}" y="36">{title}</text>
<text class="quiet" x="{MARGIN}" y="56">{subtitle}</text>"#,
            width - 1,
            height - 1,
        )?;
        for place in 0..=workloads.len() {
            let x = MARGIN + place % COLUMNS * PANEL_WIDTH;
            let y = HEADER_HEIGHT + place / COLUMNS * panel_height;
            writeln!(f, r#"<g transform="translate({x} {y})">"#)?;
            match workloads.get(place) {
                Some(&job) => self.panel(f, job)?,
                None => self.mean(f)?,
            }
            writeln!(f, "</g>")?;
        }
        writeln!(f, "</svg>")
    }
}

impl Chart<'_> {
    fn panel(&self, f: &mut Formatter, job: Job) -> fmt::Result {
        let (name, unit) = (job.name, job.unit);
        writeln!(
            f,
            r#"<text class="heading" y="10">{name}<tspan class="quiet" dx="8">{unit}</tspan></text>"#
        )?;
        let cases: Vec<_> = self.plan.runtimes.iter().map(|&r| self.plan.case(r, job)).collect();
        let scale = full_scale(cases.iter().filter_map(|&c| self.results.figure(c).ok()).collect());
        for (row, case) in cases.into_iter().enumerate() {
            let top = 20 + row * ROW_HEIGHT;
            let baseline = top + 11;
            let (bar, weight) = match case.runtime {
                Runtime::Gopark => ("ours", r#" class="strong""#),
                _ => ("peer", ""),
            };
            writeln!(f, r#"<text{weight} y="{baseline}">{}</text>"#, case.runtime.title())?;
            let figure = match self.results.figure(case) {
                Ok(figure) => figure,
                Err(words) => {
                    writeln!(
                        f,
                        r#"<text class="quiet" x="{LABEL_WIDTH}" y="{baseline}">{words}</text>"#
                    )?;
                    continue;
                }
            };
            let length = (LONGEST_BAR * figure / scale).clamp(1.0, LONGEST_BAR);
            let end = LABEL_WIDTH + length;
            writeln!(
                f,
                r#"<rect class="{bar}" x="{LABEL_WIDTH}" y="{top}" width="{length:.1}" height="13" rx="2"/>"#
            )?;
            if figure > scale {
                let (x, y) = (end - 14.0, top - 1);
                writeln!(f, r#"<path class="cut" d="M{x} {y}l-5 15m11 -15l-5 15"/>"#)?;
            }
            let (x, figure) = (end + 5.0, number(figure));
            writeln!(f, r#"<text{weight} x="{x:.1}" y="{baseline}">{figure}</text>"#)?;
        }
        Ok(())
    }

    fn mean(&self, f: &mut Formatter) -> fmt::Result {
        let Some((mean, rows)) = mean_lead(self.plan, self.results, &WORKLOADS, Runtime::Go) else {
            return Ok(());
        };
        writeln!(
            f,
            r#"<text class="heading" y="10">gopark's speed against Go's</text>
<text class="quiet" y="31">geometric mean of {}</text>
<text class="ours" y="76" style="font-size: 36px; font-weight: 600">{}</text>"#,
            counted(rows, "timed workload"),
            times(mean),
        )
    }
}

/// The figure that fills a bar. If some bars are cut, the others stay visibly shorter than those.
fn full_scale(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    let Some(&highest) = figures.last() else {
        return 1.0;
    };
    let limit = OUTLIER * figures[figures.len() / 2];
    let highest_whole = figures.into_iter().rfind(|&figure| figure <= limit);
    highest_whole.map_or(highest, |whole| highest.min(1.25 * whole))
}
