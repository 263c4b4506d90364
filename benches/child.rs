//! Runs a measurement in a process of its own, where it starts cold, and can fail without ending
//! the other measurements.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{self, Command, Stdio};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{env, fmt, panic};

/// How long a child may stay silent before it is given up.
const WATCHDOG: Duration = Duration::from_secs(60);
/// Tells a child the Unix time, in nanoseconds, at which it was launched.
const LAUNCH_TIME: &str = "BENCH_LAUNCH_TIME";
/// What std, gopark, may and Go say when the system denies them a thread or its memory.
const SIGNS_OF_REFUSAL: [&str; 6] = [
    "failed to spawn thread",
    "alternative stack",
    "Resource temporarily unavailable",
    "Cannot allocate memory",
    "memory allocation of",
    "out of memory",
];

/// Why a run gave no figure.
#[derive(Clone, Debug)]
pub enum Failure {
    /// The system would not give it that many threads, or that much memory.
    Refused(String),
    /// It went wrong, or took too long.
    Failed(String),
}

impl Failure {
    /// Tells the two apart by what was said.
    fn from_message(message: String) -> Self {
        if SIGNS_OF_REFUSAL.iter().any(|sign| message.contains(sign)) {
            Self::Refused(message)
        } else {
            Self::Failed(message)
        }
    }

    /// One word, for a table's cell.
    pub fn label(&self) -> &'static str {
        match self {
            Self::Refused(_) => "refused",
            Self::Failed(_) => "failed",
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (Self::Refused(message) | Self::Failed(message)) = self;
        write!(f, "{}: {message}", self.label())
    }
}

/// A child process, which is killed and reaped when dropped.
#[derive(Debug)]
pub struct Child {
    process: process::Child,
    /// Both stdout and stderr. A socket, unlike a pipe, can be read with a timeout, so the watchdog
    /// needs no thread, which the system might refuse.
    output: BufReader<UnixStream>,
}

impl Child {
    /// Launches the command.
    pub fn spawn(command: Command) -> Result<Self, Failure> {
        Self::try_spawn(command)
            .map_err(|error| Failure::from_message(format!("cannot start a process: {error}")))
    }

    fn try_spawn(mut command: Command) -> io::Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(WATCHDOG))?;
        let theirs = OwnedFd::from(theirs);
        command.stdin(Stdio::null()).stdout(theirs.try_clone()?).stderr(theirs);
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        command.env(LAUNCH_TIME, now.as_nanos().to_string());
        Ok(Self { process: command.spawn()?, output: BufReader::new(ours) })
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Waits for a line that starts with `prefix`, and returns the rest of it.
    pub fn line_after(&mut self, prefix: &str) -> Result<String, Failure> {
        // The first other lines explain a failure. Later ones are a backtrace, or say the same.
        let mut remarks = Vec::new();
        for line in (&mut self.output).lines() {
            let line = line.map_err(|error| match error.kind() {
                ErrorKind::WouldBlock => Failure::Failed(format!("no result in {WATCHDOG:?}")),
                _ => Failure::Failed(error.to_string()),
            })?;
            if let Some(rest) = line.trim().strip_prefix(prefix) {
                return Ok(rest.to_owned());
            }
            if remarks.len() < 4 && !remarks.contains(&line) {
                remarks.push(line);
            }
        }
        if remarks.is_empty() {
            let status = self.process.wait().map_err(|error| Failure::Failed(error.to_string()))?;
            remarks.push(format!("its process ended with {status}"));
        }
        Err(Failure::from_message(remarks.join(" ")))
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // Either call fails only if the process is already gone.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// When this process was launched, if it is a [`Child`].
pub fn launch_time() -> Option<SystemTime> {
    let nanos = env::var(LAUNCH_TIME).ok()?.parse().ok()?;
    Some(UNIX_EPOCH + Duration::from_nanos(nanos))
}

/// Makes any panic end this process. Otherwise it would end only its own task or thread, and those
/// who wait for that one would hang.
pub fn exit_on_panic() {
    panic::set_hook(Box::new(|panic| {
        // The lock is never given back, so that other threads' panics stay out of the message.
        let mut stderr = io::stderr().lock();
        let _ = match panic.payload().downcast_ref::<String>() {
            Some(message) => writeln!(stderr, "{message}"),
            None => writeln!(stderr, "{panic}"),
        };
        process::exit(1);
    }));
}
