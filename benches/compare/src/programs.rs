//! Finds and builds the programs that a comparison runs.

use std::env;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::case::{Case, Job, Runtime};
use crate::child::confine;

fn package_dir() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The root of the repository.
pub fn checkout() -> &'static Path {
    package_dir().ancestors().nth(2).expect("this package is in benches/compare")
}

pub struct Programs {
    this: PathBuf,
    go: Option<PathBuf>,
    http_example: Option<PathBuf>,
    has_wrk: bool,
}

impl Programs {
    /// Builds what `cases` need. A missing `go` or `wrk` is no error, but a failed build is.
    pub fn prepare(cases: &[Case]) -> Result<Self, String> {
        let this = env::current_exe().map_err(|e| format!("cannot find this program: {e}"))?;
        let has_wrk = installed("wrk", "--version");
        let wants_go = cases.iter().any(|case| case.runtime == Runtime::Go);
        let is_example = |case: &Case| (case.runtime, case.job) == (Runtime::Gopark, Job::Http);
        let go = (wants_go && installed("go", "version")).then(|| build_go(&this));
        let http_example = (has_wrk && cases.iter().any(is_example)).then(build_http_example);
        Ok(Self { go: go.transpose()?, http_example: http_example.transpose()?, this, has_wrk })
    }

    /// The command that runs the case (for `http`, its server), or why there is none.
    pub fn command(&self, case: Case) -> Result<Command, &'static str> {
        if let Some(reason) = case.unsupported() {
            return Err(reason);
        }
        if case.job == Job::Http && !self.has_wrk {
            return Err("no wrk on PATH");
        }
        let [tasks, repeats, procs] =
            [case.size.tasks, case.size.repeats, case.procs as u64].map(|n| n.to_string());
        let mut command;
        match (case.runtime, case.job, &self.http_example) {
            (Runtime::Go, ..) => {
                command = Command::new(self.go.as_ref().ok_or("no go on PATH")?);
                command.args([case.job.name(), &tasks, &repeats]);
            }
            (Runtime::Gopark, Job::Http, Some(example)) => {
                command = Command::new(example);
                command.arg("127.0.0.1:0");
            }
            _ => {
                command = Command::new(&self.this);
                command.args(["one", case.runtime.name(), case.job.name()]);
                command.args(["--tasks", &tasks, "--repeats", &repeats, "--procs", &procs]);
            }
        }
        command.env("GOPARK_PROCS", &procs).env("GOMAXPROCS", &procs);
        if case.share_lanes {
            command.env_remove("GOPARK_SHARE_LANES");
        } else {
            command.env("GOPARK_SHARE_LANES", "0");
        }
        confine(&mut command, case.procs);
        Ok(command)
    }
}

/// The toolchains and crates under comparison, in one line.
pub fn versions() -> String {
    let word = |program, argument, index| {
        let output = Command::new(program).arg(argument).output().ok()?;
        let text = String::from_utf8(output.stdout).ok()?;
        Some(text.split_whitespace().nth(index)?.trim_start_matches("go").to_owned())
    };
    let locked = |name| {
        let heading = format!("name = \"{name}\"\nversion = \"");
        let (_, rest) = include_str!("../Cargo.lock").split_once(&heading)?;
        Some(rest.split_once('"')?.0.to_owned())
    };
    let tools = [("Rust", word("rustc", "--version", 1)), ("Go", word("go", "version", 2))];
    let crates = ["gopark", "tokio", "async-channel", "may", "crossbeam-channel", "parking_lot"];
    let all = tools.into_iter().chain(crates.map(|name| (name, locked(name))));
    let known = all.filter_map(|(name, version)| Some(format!("{name} {}", version?)));
    known.collect::<Vec<_>>().join(", ")
}

fn installed(program: &str, argument: &str) -> bool {
    let output = Command::new(program).arg(argument).output();
    !output.is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

fn build_go(beside: &Path) -> Result<PathBuf, String> {
    let program = beside.with_file_name("compare-go");
    let mut go = Command::new("go");
    go.args(["build", "-buildvcs=false", "-o"]).arg(&program);
    // Without cgo the program is the same whether or not a C compiler is installed.
    go.env("CGO_ENABLED", "0").env("GOTOOLCHAIN", "local");
    build("the Go workloads", go.current_dir(package_dir().join("go")))?;
    Ok(program)
}

fn build_http_example() -> Result<PathBuf, String> {
    let root = checkout();
    let target = root.join("target");
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.args(["build", "--quiet", "--release", "--example", "http", "--target-dir"]).arg(&target);
    build("gopark's http example", cargo.current_dir(root))?;
    Ok(target.join("release/examples/http"))
}

fn build(what: &str, command: &mut Command) -> Result<(), String> {
    eprintln!("building {what}");
    match command.status() {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Err(format!("cannot build {what} ({status})")),
        Err(error) => Err(format!("cannot build {what}: {error}")),
    }
}
