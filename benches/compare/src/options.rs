//! The command line.

use std::path::PathBuf;

use crate::case::{Case, Job, Runtime};
use crate::machine;
use crate::patterns::Pattern;
use crate::plan::{Plan, Section};
use crate::programs::checkout;
use crate::workloads::{FAN_OUT, Workload};

pub const USAGE: &str = "\
Measures gopark beside Go, tokio, may and OS threads.

usage: compare [OPTION]...
       compare one RUNTIME JOB [--procs N] [--tasks N] [--repeats N]

The first form prints Markdown tables. Its progress, and how gopark stands against the project's
targets, go to stderr. Lists take commas.

  --sections LIST   workloads, patterns, apps, memory, procs, scaling, lanes, cold, latency,
                    http (default: all)
  --workloads LIST  the rows to measure (default: all); alone, it implies the first four sections
                      workloads: spawn, yield, pingpong, mpmc, select, mutex, queue, sleep,
                                 skynet, echo, parked
                      patterns:  fib, rwlock, context, barrier, tail
                      apps:      serial, pool, pipeline, sections, chain, timeouts, overlap
                      memory:    tree, flood
  --runtimes LIST   gopark, go, tokio, may, threads (default: all)
  --procs N         processors (default: all that are available)
  --rounds N        runs of each case (default: 5)
  --chart PATH      where to write the SVG chart (default: docs/performance.svg, and only
                    when no other option is given)

The second form runs one job once, in this process, for a profiler; Go's runs in a child. JOB is a
row, cold, latency, or http, which starts tokio's server. --tasks and --repeats set its size, where
it has such a number. For fib and tree, --tasks is the argument of the function.
";

pub enum Request {
    Help,
    One(Case),
    Compare { plan: Plan, chart: Option<PathBuf> },
}

pub fn parse(args: &[&str]) -> Result<Request, String> {
    match args {
        _ if args.contains(&"--help") || args.contains(&"-h") => Ok(Request::Help),
        ["one", runtime, job, options @ ..] => parse_one(runtime, job, options).map(Request::One),
        ["one", ..] => Err("`one` needs a runtime and a job, as in `one gopark yield`".into()),
        _ => parse_compare(args),
    }
}

fn parse_compare(args: &[&str]) -> Result<Request, String> {
    let mut plan = Plan {
        sections: Section::ALL.to_vec(),
        jobs: Job::rows(),
        runtimes: Runtime::ALL.to_vec(),
        procs: machine::available_cpus(),
        rounds: 5,
    };
    let mut chart = args.is_empty().then(|| checkout().join("docs/performance.svg"));
    let known = ["--sections", "--workloads", "--runtimes", "--procs", "--rounds", "--chart"];
    let options = pairs(args, &known)?;
    for &(option, value) in &options {
        match option {
            "--sections" => plan.sections = list("section", value, &Section::ALL, Section::name)?,
            "--workloads" => plan.jobs = list("workload", value, &Job::rows(), Job::name)?,
            "--runtimes" => plan.runtimes = list("runtime", value, &Runtime::ALL, Runtime::name)?,
            "--procs" => plan.procs = count(option, value, MAX_PROCS)?,
            "--rounds" => plan.rounds = count(option, value, 1_000)?,
            _ => chart = Some(value.into()),
        }
    }
    let given = |name| options.iter().any(|&(option, _)| option == name);
    if given("--workloads") && !given("--sections") {
        plan.sections = Section::TABLES.to_vec();
    }
    let has_workloads =
        plan.sections.contains(&Section::Workloads) && !plan.jobs_of(Section::Workloads).is_empty();
    if chart.is_some() && !has_workloads {
        return Err("--chart needs a row of the `workloads` section".into());
    }
    if plan.cases().iter().all(|case| case.unsupported().is_some()) {
        return Err("these options leave nothing to measure".into());
    }
    Ok(Request::Compare { plan, chart })
}

fn parse_one(runtime: &str, job: &str, args: &[&str]) -> Result<Case, String> {
    let runtime = pick("runtime", runtime, &Runtime::ALL, Runtime::name)?;
    let job = pick("job", job, &Job::all(), Job::name)?;
    let (mut procs, mut tasks, mut repeats) = (None, None, None);
    for (option, value) in pairs(args, &["--procs", "--tasks", "--repeats"])? {
        match option {
            "--procs" => procs = Some(count(option, value, MAX_PROCS)?),
            "--tasks" => tasks = Some(count(option, value, 10_000_000)? as u64),
            _ => repeats = Some(count(option, value, 1_000_000_000)? as u64),
        }
    }
    let mut case = Case::new(runtime, job, procs.unwrap_or_else(machine::default_procs));
    case.size.tasks = tasks.unwrap_or(case.size.tasks);
    case.size.repeats = repeats.unwrap_or(case.size.repeats);

    if let Some(reason) = case.unsupported() {
        return Err(format!("{} cannot run {}: {reason}", runtime.title(), job.name()));
    }
    if job == Job::Http && runtime != Runtime::Tokio {
        return Err("`one` serves http on tokio only; for the rest, use --sections http".into());
    }
    let leaves = case.size.tasks;
    if job == Job::Workload(Workload::Skynet) && FAN_OUT.pow(leaves.ilog(FAN_OUT).max(1)) != leaves
    {
        return Err(format!("skynet needs --tasks of 10, 100, 1000 and so on, not {leaves}"));
    }
    let n = case.size.tasks;
    if matches!(job, Job::Pattern(Pattern::Fib | Pattern::Tree)) {
        // fib(20) may have 10,945 threads at once.
        let most = if runtime == Runtime::Threads { 20 } else { 45 };
        if !(2..=most).contains(&n) {
            return Err(format!("{} needs --tasks from 2 to {most}, not {n}", job.name()));
        }
    }
    Ok(case)
}

const MAX_PROCS: usize = 1_024;

/// Splits arguments of the forms `--option value` and `--option=value`.
fn pairs<'a>(args: &[&'a str], known: &[&str]) -> Result<Vec<(&'a str, &'a str)>, String> {
    let mut pairs = Vec::new();
    let mut args = args.iter().copied();
    while let Some(arg) = args.next() {
        let (option, value) = match arg.split_once('=') {
            Some((option, value)) => (option, Some(value)),
            None => (arg, args.next()),
        };
        pick("option", option, known, |name| name)?;
        let value = value.filter(|value| !value.is_empty() && !value.starts_with("--"));
        pairs.push((option, value.ok_or(format!("{option} needs a value"))?));
    }
    Ok(pairs)
}

fn count(option: &str, value: &str, max: usize) -> Result<usize, String> {
    let number = value.parse().ok().filter(|n| (1..=max).contains(n));
    number.ok_or(format!("{option} takes a number from 1 to {max}, not `{value}`"))
}

fn pick<'a, T: Copy>(
    kind: &str,
    word: &str,
    all: &[T],
    name: fn(T) -> &'a str,
) -> Result<T, String> {
    all.iter().copied().find(|&item| name(item) == word).ok_or_else(|| {
        let names: Vec<_> = all.iter().copied().map(name).collect();
        format!("unknown {kind} `{word}`; expected one of {}", names.join(", "))
    })
}

/// The items that a comma-separated list names, once each and in their usual order.
fn list<T: Copy + PartialEq>(
    kind: &str,
    words: &str,
    all: &[T],
    name: fn(T) -> &'static str,
) -> Result<Vec<T>, String> {
    let picks = words.split(',').map(|word| pick(kind, word.trim(), all, name));
    let chosen = picks.collect::<Result<Vec<_>, _>>()?;
    Ok(all.iter().copied().filter(|item| chosen.contains(item)).collect())
}
