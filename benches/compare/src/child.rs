//! A child process under a watchdog and a memory cap.

use std::io::{self, BufRead, BufReader, ErrorKind};
use std::mem;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{self, Command, Stdio};
use std::time::{Duration, Instant};

use crate::machine;
use crate::memory_cap::{self, MemoryCap};
use crate::sample::Failure;

const WATCHDOG: Duration = Duration::from_secs(60);

/// Killed and reaped when dropped.
pub struct Child {
    process: process::Child,
    /// Both stdout and stderr. A socket, unlike a pipe, can be read with a timeout.
    output: BufReader<UnixStream>,
    deadline: Instant,
    cap: MemoryCap,
    /// The first lines that nobody asked for, which explain a failure.
    remarks: Vec<String>,
}

impl Child {
    pub fn spawn(mut command: Command, cap: MemoryCap) -> Result<Self, Failure> {
        let mut start = || -> io::Result<Self> {
            let (ours, theirs) = UnixStream::pair()?;
            ours.set_read_timeout(Some(memory_cap::INTERVAL))?;
            let theirs = OwnedFd::from(theirs);
            command.stdin(Stdio::null()).stdout(theirs.try_clone()?).stderr(theirs);
            Ok(Self {
                process: command.spawn()?,
                output: BufReader::new(ours),
                deadline: Instant::now() + WATCHDOG,
                cap,
                remarks: Vec::new(),
            })
        };
        start().map_err(|error| Failure::new("failed", format!("cannot start: {error}")))
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Waits for a line that starts with `prefix`, and returns the rest of it.
    pub fn line_after(&mut self, prefix: &str) -> Result<String, Failure> {
        loop {
            let line = self.read_line()?;
            if line.is_empty() {
                return Err(self.cause_of_exit());
            }
            match line.trim().strip_prefix(prefix) {
                Some(rest) => return Ok(rest.to_owned()),
                None if self.remarks.len() < 8 => self.remarks.push(line.trim().to_owned()),
                None => {}
            }
        }
    }

    /// The next line, which is empty once the process has ended.
    fn read_line(&mut self) -> Result<String, Failure> {
        let mut line = String::new();
        while Instant::now() < self.deadline {
            self.cap.check(self.id())?;
            match self.output.read_line(&mut line) {
                Ok(_) => return Ok(line),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(Failure::new("failed", error)),
            }
        }
        Err(Failure::new("timed out", format!("no result in {WATCHDOG:?}")))
    }

    fn cause_of_exit(&mut self) -> Failure {
        let status = self.process.wait().map_or_else(|e| e.to_string(), |s| s.to_string());
        let remarks = self.remarks.join(" ");
        let signs = ["Cannot allocate memory", "memory allocation of", "out of memory"];
        let out_of_memory = signs.iter().any(|sign| remarks.contains(sign));
        let label = if out_of_memory { "ENOMEM" } else { "failed" };
        Failure::new(label, format!("{remarks} ({status})"))
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // Either call fails only if the process is already gone.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Keeps a command on `count` of our CPUs, so that no runtime gains from helper threads elsewhere.
pub fn confine(command: &mut Command, count: usize) {
    if count >= machine::available_cpus() {
        return;
    }
    let narrow = move || {
        // SAFETY: zero bits are a valid `cpu_set_t`, both system calls are given its true size, and
        // every index is below `CPU_SETSIZE`.
        unsafe {
            let mut cpus: libc::cpu_set_t = mem::zeroed();
            if libc::sched_getaffinity(0, size_of_val(&cpus), &mut cpus) != 0 {
                return Err(io::Error::last_os_error());
            }
            let mut seen = 0;
            for cpu in 0..libc::CPU_SETSIZE as usize {
                seen += usize::from(libc::CPU_ISSET(cpu, &cpus));
                if seen > count {
                    libc::CPU_CLR(cpu, &mut cpus);
                }
            }
            if libc::sched_setaffinity(0, size_of_val(&cpus), &cpus) != 0 {
                return Err(io::Error::last_os_error());
            }
        }
        Ok(())
    };
    // SAFETY: between fork and exec, `narrow` only makes system calls: it neither allocates nor locks.
    unsafe { command.pre_exec(narrow) };
}
