//! Measures gopark beside Go, tokio, may and OS threads. `--help` lists the options.
//!
//! A [`plan`] names the cases. [`rounds`] runs each of them in a [`child`] process: this program
//! again, which goes to [`in_process`], or the one in `go/`. The child prints its totals, the parent
//! checks them, and [`report`] presents the [`results`].
//!
//! The programs under test are the reference [`workloads`], further [`patterns`], and [`apps`].

mod apps;
mod case;
mod child;
mod in_process;
mod latency;
mod machine;
mod memory_cap;
mod on_may;
mod on_tokio;
mod options;
mod patterns;
mod plan;
mod programs;
mod report;
mod results;
mod rounds;
mod sample;
mod tokio_http;
mod work;
#[path = "../../workloads/mod.rs"]
mod workloads;
mod wrk;

use std::path::Path;
use std::process::ExitCode;
use std::{env, fs};

use case::{Case, Job, Runtime};
use memory_cap::MemoryCap;
use options::Request;
use plan::Plan;
use programs::Programs;
use report::chart::Chart;
use report::{MIB, number};
use sample::LAUNCH_TIME_VAR;

fn main() -> ExitCode {
    let args: Vec<_> = env::args_os().skip(1).collect();
    let args: Option<Vec<_>> = args.iter().map(|arg| arg.to_str()).collect();
    let args = args.ok_or("an argument is not valid UTF-8".to_owned());
    let outcome = match args.and_then(|args| options::parse(&args)) {
        Ok(Request::Help) => {
            print!("{}", options::USAGE);
            Ok(())
        }
        Ok(Request::One(case)) => {
            // SAFETY: no other thread has been started, so nothing reads the environment meanwhile.
            unsafe { env::set_var("GOPARK_PROCS", case.procs.to_string()) };
            one(case)
        }
        Ok(Request::Compare { plan, chart }) => compare(&plan, chart.as_deref()),
        Err(error) => {
            eprintln!("error: {error}\nTry `compare --help`.");
            return ExitCode::from(2);
        }
    };
    if let Err(error) = outcome {
        eprintln!("error: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn one(case: Case) -> Result<(), String> {
    if case.job == Job::Http {
        let tokio = on_tokio::start(case.procs);
        let served = tokio.block_on(tokio_http::serve());
        return served.map_err(|error| format!("cannot serve: {error}"));
    }
    let sample = if case.runtime == Runtime::Go {
        rounds::measure(case, Programs::prepare(&[case])?.command(case)?)
    } else {
        let has_parent = env::var_os(LAUNCH_TIME_VAR).is_some();
        if !has_parent {
            MemoryCap::of(case).watch_this_process();
        }
        let totals = in_process::run(case);
        println!("{totals}");
        totals.into_sample(case)
    };
    let sample = sample.map_err(|failure| failure.to_string())?;
    let (figure, peak) = (number(sample.figure), number(sample.peak_bytes / MIB));
    println!("{case}: {figure} {}, {peak} MiB at the peak", case.job.unit());
    Ok(())
}

fn compare(plan: &Plan, chart: Option<&Path>) -> Result<(), String> {
    if cfg!(debug_assertions) {
        return Err("a debug build would measure nothing of use; add --release".into());
    }
    let programs = Programs::prepare(&plan.cases())?;
    let results = &rounds::run(plan, &programs);
    print!("{}", report::text::render(plan, results));
    eprint!("{}", report::targets::render(plan, results));
    if results.gopark_failed() {
        return Err("gopark failed a case; the progress lines above say why".into());
    }
    if let Some(path) = chart {
        let svg = Chart { plan, results }.to_string();
        let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
        let written = folder.and_then(|()| fs::write(path, svg));
        written.map_err(|error| format!("cannot write {}: {error}", path.display()))?;
        eprintln!("wrote {}", path.display());
    }
    Ok(())
}
