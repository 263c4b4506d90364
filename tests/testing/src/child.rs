//! Tests that need a process to themselves.

use crate::HANG_AFTER;
use crate::reach::{SKIPPED, report};
use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use std::{env, thread};

const IN_CHILD: &str = "GOPARK_TEST_CHILD";
/// The emulator, if any, that runs programs built for the target.
const RUNNER: &str = "GOPARK_TEST_RUNNER";
const FALLBACKS: &str = "GOPARK_FALLBACKS";
const BODY_RAN: &str = "[the isolated test begins]";

/// What a process left behind.
#[derive(Debug)]
pub struct Finished {
    /// How it ended.
    pub status: ExitStatus,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

/// Whether the tests run under an emulator, which has threads of its own and ignores some limits.
pub fn emulated() -> bool {
    env::var_os(RUNNER).is_some()
}

/// Whether `GOPARK_FALLBACKS` names this one.
pub fn falls_back_to(name: &str) -> bool {
    env::var(FALLBACKS).is_ok_and(|names| names.split(',').any(|given| given == name))
}

/// Whether a task runs on its lane's own thread, and so never changes threads.
pub fn lanes_are_portable() -> bool {
    let direct =
        cfg!(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")));
    !direct || falls_back_to("handoff") || falls_back_to("posix")
}

/// Whether a test can read what the kernel knows of its process.
pub fn has_proc() -> bool {
    cfg!(target_os = "linux")
}

/// Whether each lane is a thread to the kernel.
pub fn lanes_have_threads() -> bool {
    !cfg!(target_env = "gnu") || lanes_are_portable() || falls_back_to("lane_threads")
}

fn command(program: PathBuf) -> Command {
    let Some(runner) = env::var_os(RUNNER) else { return Command::new(program) };
    let mut command = Command::new(runner);
    command.arg(program);
    command
}

/// A command that runs one of the examples, which `cargo test` has built.
pub fn example(name: &str) -> Command {
    let test = env::current_exe().unwrap();
    let program = test.ancestors().nth(2).unwrap().join("examples").join(name);
    assert!(program.exists(), "{name} is not built: run `cargo build --examples`");
    command(program)
}

/// Runs `command` to its end, or kills it and panics if it hangs.
pub fn finish(command: &mut Command) -> Finished {
    fn collect(pipe: impl Read + Send + 'static) -> (thread::JoinHandle<()>, Receiver<Vec<u8>>) {
        let (tx, rx) = mpsc::channel();
        let mut pipe = BufReader::new(pipe);
        let reader = thread::spawn(move || {
            while let bytes @ [_, ..] = pipe.fill_buf().unwrap() {
                let count = bytes.len();
                _ = tx.send(bytes.to_vec());
                pipe.consume(count);
            }
        });
        (reader, rx)
    }
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let pipes = [collect(child.stdout.take().unwrap()), collect(child.stderr.take().unwrap())];
    // A pipe stays open for as long as a process that the child forked hangs.
    let mut runs =
        || child.try_wait().unwrap().is_none() || pipes.iter().any(|pipe| !pipe.0.is_finished());
    let deadline = Instant::now() + HANG_AFTER;
    while runs() && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(5));
    }
    let hung = runs();
    if hung {
        child.kill().unwrap();
    }
    let [stdout, stderr] = pipes.map(|(_, chunks)| {
        String::from_utf8_lossy(&chunks.try_iter().flatten().collect::<Vec<u8>>()).into_owned()
    });
    let finished = Finished { status: child.wait().unwrap(), stdout, stderr };
    assert!(!hung, "{command:?} hangs: {finished:#?}");
    finished
}

/// Runs the calling test again in a process of its own, with `vars` set. There this call runs `body`
/// and exits. So a test that calls it more than once gives the same `body` each time.
pub fn isolated(vars: &[(&str, &str)], body: impl FnOnce()) -> Finished {
    if env::var_os(IN_CHILD).is_some() {
        println!("{BODY_RAN}");
        body();
        std::process::exit(0);
    }
    let test = thread::current().name().expect("called on the test's thread").to_owned();
    let mut command = command(env::current_exe().unwrap());
    command.args([&test, "--exact", "--nocapture", "--include-ignored"]);
    command.env(IN_CHILD, "1").envs(vars.iter().copied());
    // The fallbacks of the whole run stay, beside the test's.
    let inherited = env::var(FALLBACKS).unwrap_or_default();
    let given = vars.iter().filter(|var| var.0 == FALLBACKS).map(|var| var.1);
    let fallbacks: Vec<_> = given.chain([&*inherited]).filter(|names| !names.is_empty()).collect();
    let finished = finish(command.env(FALLBACKS, fallbacks.join(",")));
    assert!(finished.stdout.contains(BODY_RAN), "{test} did not run: {finished:#?}");
    finished.stderr.lines().filter(|line| line.starts_with(SKIPPED)).for_each(report);
    finished
}

/// As [`isolated`], and the process must succeed.
pub fn passes_isolated(vars: &[(&str, &str)], body: impl FnOnce()) -> Finished {
    let finished = isolated(vars, body);
    assert!(finished.status.success(), "{}\n{}", finished.status, finished.stderr);
    finished
}
