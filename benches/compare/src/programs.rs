//! Finds and builds the programs that a comparison runs.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::case::{Case, Program, Runtime};

const PACKAGE: &str = env!("CARGO_MANIFEST_DIR");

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
        let wants = |runtime| cases.iter().any(|case| case.runtime == runtime);
        let has_wrk = output_of("wrk", "--version").is_some();
        let mut programs = Self { this, go: None, http_example: None, has_wrk };
        if wants(Runtime::Go) && output_of("go", "version").is_some() {
            programs.go = Some(build_go(&programs.this)?);
        }
        if wants(Runtime::Example) && has_wrk {
            programs.http_example = Some(build_http_example()?);
        }
        Ok(programs)
    }

    /// The command that runs the case (for `http`, its server), or why there is none.
    pub fn command(&self, case: Case) -> Result<Command, &'static str> {
        if let Some(reason) = case.unsupported() {
            return Err(reason);
        }
        if matches!(case.job.program, Program::Http) && !self.has_wrk {
            return Err("no wrk on PATH");
        }
        let tasks = case.job.size.tasks.to_string();
        let repeats = case.job.size.repeats.to_string();
        let procs = case.procs.to_string();
        let mut command;
        match (case.runtime, &self.http_example) {
            (Runtime::Go, _) => {
                command = Command::new(self.go.as_ref().ok_or("no go on PATH")?);
                command.args([case.job.name, &tasks, &repeats]);
            }
            (Runtime::Example, Some(example)) => {
                command = Command::new(example);
                command.arg("127.0.0.1:0");
            }
            _ => {
                command = Command::new(&self.this);
                command.args(["one", case.runtime.name(), case.job.name]);
                command.args(["--tasks", &tasks, "--repeats", &repeats]);
            }
        }
        command.env("GOPARK_PROCS", &procs).env("GOMAXPROCS", &procs);
        command.env_remove("GOPARK_SHARE_LANES");
        Ok(command)
    }
}

/// What a program prints, if it is installed.
pub fn output_of(program: &str, argument: &str) -> Option<String> {
    let output = Command::new(program).arg(argument).output().ok()?;
    Some(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn build_go(beside: &Path) -> Result<PathBuf, String> {
    let program = beside.with_file_name("compare-go");
    let mut go = Command::new("go");
    go.args(["build", "-buildvcs=false", "-o"]).arg(&program);
    // Without cgo the program is the same whether or not a C compiler is installed.
    go.env("CGO_ENABLED", "0").env("GOTOOLCHAIN", "local");
    build("the Go programs", go.current_dir(Path::new(PACKAGE).join("go")))?;
    Ok(program)
}

fn build_http_example() -> Result<PathBuf, String> {
    let root = Path::new(PACKAGE).join("../..");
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
