//! The report in Markdown: a heading, a few words and a table for each section.

use super::table::Table;
use super::{MIB, counted, number, times};
use crate::case::{Case, Job, Runtime};
use crate::memory_cap::CAP_GIB;
use crate::plan::{FEWER_ROUNDS, Plan, Section, on_one_processor};
use crate::results::{Results, Summary};
use crate::{machine, programs};

pub fn render(plan: &Plan, results: &Results) -> String {
    let report = Report { plan, results };
    let mut parts = vec![report.setup()];
    for &section in &plan.sections {
        if plan.cases_of(section).is_empty() {
            continue;
        }
        match section {
            Section::Workloads => parts.extend([report.workloads(), report.cpu_time()]),
            Section::Patterns => parts.push(report.patterns()),
            Section::Apps => parts.push(report.apps()),
            Section::Memory => parts.push(report.memory()),
            Section::Lanes => parts.push(report.lanes()),
            Section::Procs => parts.push(report.procs()),
            Section::Scaling => parts.push(report.scaling()),
            Section::ColdStart => parts.push(report.cold_start()),
            Section::Latency => parts.push(report.latency()),
            Section::Http => parts.push(report.http()),
        }
    }
    parts.retain(|part| !part.is_empty());
    parts.join("\n")
}

fn part(heading: &str, words: &str, table: Table) -> String {
    if table.is_empty() {
        return String::new();
    }
    format!("## {heading}\n\n{words}\n\n{table}")
}

fn titles(cases: &[Case]) -> Vec<&'static str> {
    cases.iter().map(|case| case.runtime.title()).collect()
}

fn or_dash(cell: Option<String>) -> String {
    cell.unwrap_or("-".into())
}

struct Report<'a> {
    plan: &'a Plan,
    results: &'a Results,
}

impl Report<'_> {
    fn cell(&self, case: Case, show: impl Fn(Summary) -> String) -> String {
        self.results.summary(case).map_or_else(String::from, show)
    }

    fn with_spread(&self, case: Case) -> String {
        self.cell(case, |summary| match self.plan.rounds_of(case) {
            1 => number(summary.figure),
            _ => format!("{} ±{:.0}%", number(summary.figure), summary.spread * 100.0),
        })
    }

    fn runtimes(&self) -> Vec<&'static str> {
        self.plan.runtimes.iter().map(|runtime| runtime.title()).collect()
    }

    fn setup(&self) -> String {
        format!(
            "## Setup\n\n\
             - Machine: {}.\n\
             - Versions: {}.\n\
             - Default release builds without LTO, on {}, each run in a process of its own.\n\
             - Figures are medians of {}, interleaved; ± is half their range.\n\
             - A workload with other settings than in its first table runs at most {FEWER_ROUNDS} times.\n",
            machine::describe(),
            programs::versions(),
            counted(self.plan.procs, "processor"),
            counted(self.plan.rounds, "round"),
        )
    }

    /// A row for each job of the section: every runtime's figure, and gopark's leads.
    fn leads(&self, section: Section) -> Table {
        let Self { plan, results } = self;
        let columns = [self.runtimes(), vec!["vs Go", "vs best peer"]].concat();
        let mut table = Table::new(&["workload", "unit"], &columns);
        for job in plan.jobs_of(section) {
            let figures = plan.row(job).into_iter().map(|case| self.with_spread(case));
            let go = results.lead(plan, job, Runtime::Go).map(times);
            let best = results.best_peer(plan, job);
            let best = best.map(|(peer, lead)| format!("{} {}", times(lead), peer.title()));
            table.row(&[job.name(), job.unit()], figures.chain([go, best].map(or_dash)));
        }
        table
    }

    fn workloads(&self) -> String {
        let words = "\
            Lower figures are better. A ratio is the peer's figure over gopark's: above 1, gopark is ahead.\n\
            tokio and may have no rendezvous channel, so capacity 1 and unbounded stand in. tokio's mpmc is\n\
            `async-channel`, and its mutex is `tokio::sync::Mutex`. OS threads use `crossbeam-channel` and\n\
            `parking_lot`; they run spawn, yield, pingpong, queue, sleep and parked at a fiftieth of the size,\n\
            and skynet with 1,000 leaves. Memory is RSS plus page tables, which leaves out kernel stacks.";
        part("Workloads", words, self.leads(Section::Workloads))
    }

    fn patterns(&self) -> String {
        let words = "\
            fib(28) spawns one branch and computes the other. In rwlock, one operation in 100 is a write.\n\
            context derives from one shared parent, cancels, and receives from `done`. In barrier, 1,000 tasks\n\
            meet at a Mutex and a Cond; tokio uses its `Barrier`. tail is the 99.9th percentile of how late\n\
            1,000 sleepers wake, beside a task that computes for 200 ms at a time. OS threads run fib(15),\n\
            and barrier at a fiftieth of the size.";
        part("More patterns", words, self.leads(Section::Patterns))
    }

    fn apps(&self) -> String {
        let Self { plan, results } = self;
        let mut runtimes = plan.runtimes.clone();
        runtimes.retain(|runtime| matches!(runtime, Runtime::Gopark | Runtime::Go));
        if runtimes.is_empty() {
            return String::new();
        }
        let mut columns = vec!["µs of work per step"];
        columns.extend(runtimes.iter().map(|runtime| runtime.title()).chain(["vs Go"]));
        let mut table = Table::new(&["program"], &columns);
        for job in plan.jobs_of(Section::Apps) {
            let Job::App(app) = job else { continue };
            let mut cells = vec![app.micros().to_string()];
            cells.extend(runtimes.iter().map(|&runtime| self.with_spread(plan.case(runtime, job))));
            cells.push(or_dash(results.lead(plan, job, Runtime::Go).map(times)));
            table.row(&[job.name()], cells);
        }
        let words = "\
            Wall nanoseconds per step of work. The work is the same arithmetic in both languages, and its\n\
            microseconds are those of a 3 GHz core. serial does it in one task, and shows its cost here.";
        part("Programs that compute between waits", words, table)
    }

    fn memory(&self) -> String {
        let mut table = Table::new(&["workload"], &self.runtimes());
        let both = |s: Summary| format!("{} / {}", number(s.figure), number(s.peak_bytes / MIB));
        for job in self.plan.jobs_of(Section::Memory) {
            let cells = self.plan.row(job).into_iter().map(|case| self.cell(case, both));
            table.row(&[job.name()], cells);
        }
        let words = format!(
            "Nanoseconds per task / the process's peak RSS in MiB. tree is fib(32) with both branches spawned.\n\
             In flood, one task spawns two million of 2 µs each. Those two run once. A run is ended at a cap\n\
             of {CAP_GIB} GiB. OS threads run skynet and fib at their smaller sizes."
        );
        part("Peak memory beside time", &words, table)
    }

    fn lanes(&self) -> String {
        let mut table =
            Table::new(&["workload", "unit"], &["tasks", "shared", "not shared", "cost"]);
        for pair in self.plan.lane_pairs() {
            let [shared, unshared] = pair.map(|case| self.with_spread(case));
            let cost = or_dash(self.results.growth(pair).map(times));
            let job = pair[0].job;
            table
                .row(&[job.name(), job.unit()], [number_of_tasks(pair[0]), shared, unshared, cost]);
        }
        let words = "\
            gopark at its defaults, and with `share_lanes(false)`, which gives every task a lane of its own.\n\
            cold is the time from the launch of the process until the tasks are parked.";
        part("Lanes that are not shared", words, table)
    }

    fn cpu_time(&self) -> String {
        let mut table = Table::new(&["workload"], &self.runtimes());
        let both = |s: Summary| format!("{} / {}", number(s.wall_ns), number(s.cpu_ns));
        for job in self.plan.timed().map(Job::Workload) {
            let cells = self.plan.row(job).into_iter().map(|case| self.cell(case, both));
            table.row(&[job.name()], cells);
        }
        let words =
            "Wall / CPU nanoseconds per operation. CPU is user and system time of all threads.";
        part("CPU time beside wall time", words, table)
    }

    fn procs(&self) -> String {
        let rows: Vec<_> = self.plan.timed().map(|w| self.plan.procs_row(w)).collect();
        let mut table = Table::new(&["workload", "unit"], &titles(&rows[0]));
        let both = |&case: &Case| {
            let [one, all] =
                [on_one_processor(case), case].map(|c| self.cell(c, |s| number(s.figure)));
            let same_excuse = one == all && self.results.figure(case).is_none();
            if same_excuse { one } else { format!("{one} / {all}") }
        };
        for row in &rows {
            table.row(&[row[0].job.name(), row[0].job.unit()], row.iter().map(both));
        }
        let procs = self.plan.procs;
        let words = format!("Each cell gives 1 processor, confined to one CPU, then {procs}.");
        part(&format!("1 processor beside {procs}"), &words, table)
    }

    fn scaling(&self) -> String {
        let columns = ["tasks", "cost", "tasks", "cost", "growth"];
        let mut table = Table::new(&["workload", "unit"], &columns);
        for pair in self.plan.tenfold_pairs() {
            let cells = pair.map(|case| [number_of_tasks(case), self.with_spread(case)]).concat();
            let growth = or_dash(self.results.growth(pair).map(times));
            let job = pair[0].job;
            table.row(&[job.name(), job.unit()], cells.into_iter().chain([growth]));
        }
        let words = "gopark's cost per operation as its tasks, timers or waiters grow tenfold.";
        part("Ten times the count", words, table)
    }

    fn cold_start(&self) -> String {
        let mut table = Table::new(&[], &[vec!["tasks"], self.runtimes()].concat());
        for row in self.plan.cold_rows() {
            let cells = row.iter().map(|&case| self.with_spread(case));
            table.row(&[], [number_of_tasks(row[0])].into_iter().chain(cells));
        }
        let words = "Milliseconds from the launch of the process until its first tasks are parked.";
        part("Cold start", words, table)
    }

    fn latency(&self) -> String {
        let words = "The 99th percentile of 200 sleeps of 2 ms, while every processor computes.";
        part("Timers under load", words, self.single_row(Job::Latency))
    }

    fn single_row(&self, job: Job) -> Table {
        let mut table = Table::new(&["unit"], &self.runtimes());
        let cells = self.plan.row(job).into_iter().map(|case| self.with_spread(case));
        table.row(&[job.unit()], cells);
        table
    }

    fn http(&self) -> String {
        let mut cases = self.plan.row(Job::Http);
        let size = cases[0].size;
        cases.retain(|case| case.unsupported().is_none());
        let mut table = Table::new(&["server"], &[Job::Http.unit(), "server CPU ns per request"]);
        for case in cases {
            let cells = [self.with_spread(case), self.cell(case, |s| number(s.cpu_ns))];
            table.row(&[case.runtime.title()], cells);
        }
        let words = format!(
            "`wrk -t1 -c{} -d{}s` on loopback, sharing the machine's CPUs with the server: gopark's `http`\n\
             example, or a server in Go or tokio that likewise parses by hand and has read deadlines.",
            size.tasks, size.repeats,
        );
        part("HTTP", &words, table)
    }
}

fn number_of_tasks(case: Case) -> String {
    let digits = number(case.size.tasks as f64);
    digits.split('.').next().unwrap_or_default().to_owned()
}
