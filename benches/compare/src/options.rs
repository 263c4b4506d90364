//! The command line.

use std::num::NonZero;
use std::{env, thread};

use gopark_benches::args::{self, count, list, pick};

use crate::case::{Case, Runtime};
use crate::plan::Plan;
use crate::sections::{self, WORKLOADS};
use crate::workloads::FAN_OUT;

const USAGE: &str = "\
Measures gopark beside Go, tokio, may and OS threads.

usage: compare [OPTION]...
       compare one RUNTIME JOB [--procs N] [--tasks N] [--repeats N]

The first form prints Markdown tables, and its progress on stderr. Lists take commas.

  --sections LIST   the tables to measure (default: all)
  --workloads LIST  the jobs to measure (default: all)
  --runtimes LIST   gopark, go, tokio, may, threads (default: all)
  --rounds N        runs of each case (default: 3); tree, flood and bursts run once
  --busy N          keep N threads of another process computing meanwhile
  --chart PATH      also write the chart of the workloads, as in docs/performance.svg

The second form runs one job once, in this process, for a profiler; Go's runs in a child.
--tasks and --repeats set its size. For fib and tree, --tasks is the argument of the function.
`one gopark http` and `one tokio http` serve until they are ended.

Each runtime gets GOPARK_PROCS processors, or one for each CPU. The sections are:
";
const MAX_PROCS: u64 = 1_024;

pub enum Request {
    Help,
    One(Case),
    Compare(Plan),
}

pub fn usage() -> String {
    let mut text = USAGE.to_owned();
    for section in sections::ALL {
        let jobs: Vec<_> = section.jobs.iter().map(|job| job.name).collect();
        let runtimes: Vec<_> = section.columns.iter().map(|runtime| runtime.name()).collect();
        text += &format!("\n  {:<10} jobs: {}\n", section.name, jobs.join(", "));
        text += &format!("{:<12} runtimes: {}\n", "", runtimes.join(", "));
    }
    text
}

pub fn parse() -> Result<Request, String> {
    let args = args::of_process()?;
    if args::ask_for_help(&args) {
        return Ok(Request::Help);
    }
    match args.as_slice() {
        [one, runtime, job, options @ ..] if one == "one" => parse_one(runtime, job, options),
        [one, ..] if one == "one" => Err("`one` needs a runtime and a job".into()),
        options => parse_compare(options),
    }
}

fn parse_compare(options: &[String]) -> Result<Request, String> {
    let mut plan = Plan {
        sections: sections::ALL.to_vec(),
        jobs: sections::jobs(),
        runtimes: Runtime::PLAIN.to_vec(),
        procs: default_procs()?,
        rounds: 3,
        busy: 0,
        chart: None,
    };
    let known = ["--sections", "--workloads", "--runtimes", "--rounds", "--busy", "--chart"];
    for (option, value) in args::options(options, &known)? {
        match option {
            "--sections" => plan.sections = list("section", value, &plan.sections, |s| s.name)?,
            "--workloads" => plan.jobs = list("job", value, &plan.jobs, |job| job.name)?,
            "--runtimes" => plan.runtimes = list("runtime", value, &plan.runtimes, Runtime::name)?,
            "--rounds" => plan.rounds = count(option, value, 1_000)?,
            "--busy" => plan.busy = count(option, value, MAX_PROCS)?,
            _ => plan.chart = Some(value.to_owned()),
        }
    }
    let cases = plan.cases();
    if cases.iter().all(|case| case.unsupported().is_some()) {
        return Err("these options leave nothing to measure".into());
    }
    if plan.chart.is_some() && !cases.iter().any(|case| WORKLOADS.jobs.contains(&case.job)) {
        return Err("--chart needs a job of the `workloads` section".into());
    }
    Ok(Request::Compare(plan))
}

fn parse_one(runtime: &str, job: &str, options: &[String]) -> Result<Request, String> {
    let job = pick("job", job, &sections::jobs(), |job| job.name)?;
    let section = sections::ALL.into_iter().find(|section| section.jobs.contains(&job));
    let columns = section.expect("every job is from a section").columns;
    let runtime = pick(&format!("runtime for {}", job.name), runtime, columns, Runtime::name)?;

    let mut case = Case::new(runtime, job, default_procs()?);
    for (option, value) in args::options(options, &["--procs", "--tasks", "--repeats"])? {
        match option {
            "--procs" => case.procs = count(option, value, MAX_PROCS)?,
            "--tasks" => case.job.size.tasks = count(option, value, 10_000_000)?,
            _ => case.job.size.repeats = count(option, value, 1_000_000_000)?,
        }
    }
    if let Some(reason) = case.unsupported() {
        return Err(format!("{} cannot run {}: {reason}", runtime.name(), job.name));
    }
    let tasks = case.job.size.tasks;
    match job.name {
        "skynet" if FAN_OUT.pow(tasks.ilog(FAN_OUT).max(1)) != tasks => {
            Err(format!("skynet needs --tasks of 10, 100, 1000 and so on, not {tasks}"))
        }
        "fib" | "tree" if !(2..=45).contains(&tasks) => {
            Err(format!("{} needs --tasks from 2 to 45, not {tasks}", job.name))
        }
        _ => Ok(Request::One(case)),
    }
}

/// The processors that gopark would use by itself.
fn default_procs() -> Result<u64, String> {
    match env::var("GOPARK_PROCS") {
        Ok(procs) => count("GOPARK_PROCS", &procs, MAX_PROCS),
        Err(_) => Ok(thread::available_parallelism().map_or(1, NonZero::get) as u64),
    }
}
