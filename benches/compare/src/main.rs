//! Measures gopark beside Go, tokio, may and OS threads. `--help` lists the options.
//!
//! [`sections`] lists the jobs, and a [`plan`] chooses among them. [`rounds`] runs each [`case`] in a
//! child process: this program again, which goes to [`in_process`], or the one in `go/`. The child
//! prints its totals, the parent checks them, and [`report`] presents the figures.

mod blocking;
mod case;
mod http;
mod in_process;
mod on_may;
mod on_tokio;
mod options;
mod patterns;
mod plan;
mod programs;
mod report;
mod rounds;
mod sections;
mod services;
mod tail;
mod work;

use std::process::ExitCode;
use std::{env, fs};

use gopark_benches::{child, workloads};

use case::{Case, Program, Runtime};
use options::Request;
use plan::Plan;
use programs::Programs;
use report::chart::Chart;

fn main() -> ExitCode {
    let outcome = match options::parse() {
        Ok(Request::Help) => {
            print!("{}", options::usage());
            Ok(())
        }
        Ok(Request::One(case)) => one(case),
        Ok(Request::Compare(plan)) => compare(&plan),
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
    // SAFETY: no other thread has been started, so nothing reads the environment meanwhile.
    unsafe {
        env::set_var("GOPARK_PROCS", case.procs.to_string());
        if case.runtime == Runtime::Unshared {
            env::set_var("GOPARK_SHARE_LANES", "0");
        }
    }
    let sample = if matches!(case.runtime, Runtime::Go | Runtime::Example) {
        rounds::measure(case, Programs::prepare(&[case])?.command(case)?)
    } else if matches!(case.job.program, Program::Http) {
        return http::serve(case).map_err(|error| format!("cannot serve: {error}"));
    } else {
        let totals = in_process::run(case);
        if child::launch_time().is_some() {
            println!("totals {} {} {}", totals.checksum, totals.reading, totals.peak_bytes);
            return Ok(());
        }
        case.sample(totals)
    };
    let sample = sample.map_err(|failure| failure.to_string())?;
    println!("{case}: {}", case.describe(sample));
    Ok(())
}

fn compare(plan: &Plan) -> Result<(), String> {
    if cfg!(debug_assertions) {
        return Err("a debug build would measure nothing of use; add --release".into());
    }
    let programs = Programs::prepare(&plan.cases())?;
    let results = &rounds::run(plan, &programs);
    print!("{}", report::text::render(plan, results));
    if results.gopark_failed {
        return Err("gopark failed a case; the progress lines above say why".into());
    }
    if let Some(path) = &plan.chart {
        let svg = Chart { plan, results }.to_string();
        fs::write(path, svg).map_err(|error| format!("cannot write {path}: {error}"))?;
        eprintln!("wrote {path}");
    }
    Ok(())
}
