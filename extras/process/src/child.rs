//! A child process, which does not outlive its handle.

use crate::exit;
use gopark_net::Pollable;
use gopark_runtime::layer::{GRACE, as_destructor, polled};
use std::process::{self, ChildStderr, ChildStdin, ChildStdout, ExitStatus};
use std::{fmt, io, thread};

/// A child process whose pipes and waits park only their task. [`spawn`](crate::spawn) has the example.
///
/// Unlike with std's, **dropping a child that still runs kills it**, with `SIGKILL`. The drop waits
/// until it is gone, so no zombie is left. One that cannot be killed, or that takes seconds to die, is
/// left to a thread, which reaps it.
pub struct Child {
    /// Dropped first: a child that saw its input close could take half of that for the whole.
    process: Process,
    /// Its standard input, if that is [piped](std::process::Stdio::piped).
    pub stdin: Option<Pollable<ChildStdin>>,
    /// Its standard output, if that is piped.
    pub stdout: Option<Pollable<ChildStdout>>,
    /// Its standard error, if that is piped.
    pub stderr: Option<Pollable<ChildStderr>>,
}

impl Child {
    pub(crate) fn new(mut child: process::Child) -> io::Result<Child> {
        let (stdin, stdout, stderr) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take());
        Ok(Child {
            // First, so that an error below kills it.
            process: Process { id: child.id(), child: Some(child) },
            stdin: stdin.map(Pollable::new).transpose()?,
            stdout: stdout.map(Pollable::new).transpose()?,
            stderr: stderr.map(Pollable::new).transpose()?,
        })
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.process.id
    }

    /// Sends it `SIGKILL`, unless it has been waited for. This does not wait.
    ///
    /// ```
    /// use std::process::Command;
    ///
    /// let mut child = gopark::process::spawn(Command::new("sleep").arg("3600"))?;
    /// assert!(child.id() > 0 && child.try_wait()?.is_none());
    /// child.kill()?;
    /// assert!(!child.wait()?.success());
    /// # std::io::Result::Ok(())
    /// ```
    pub fn kill(&mut self) -> io::Result<()> {
        self.process.get().kill()
    }

    /// Closes [`stdin`](Self::stdin), and waits for the child to exit. A later call gives the same status.
    ///
    /// A child that has filled a pipe cannot exit until somebody reads that. An abort of the wait leaves
    /// the child running, until this handle is dropped.
    #[track_caller]
    pub fn wait(&mut self) -> io::Result<ExitStatus> {
        crate::refuse_simulation()?;
        self.stdin = None;
        exit::wait(self.process.get(), None)
    }

    /// Its status, if it has exited. This does not wait.
    pub fn try_wait(&mut self) -> io::Result<Option<ExitStatus>> {
        self.process.get().try_wait().map(polled)
    }
}

impl fmt::Debug for Child {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Child").field("id", &self.id()).finish_non_exhaustive()
    }
}

/// Has the destructor, so that the pipes can be moved out of a [`Child`].
struct Process {
    id: u32,
    child: Option<process::Child>,
}

impl Process {
    fn get(&mut self) -> &mut process::Child {
        self.child.as_mut().expect("only the drop takes it")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let Some(mut child) = self.child.take() else { return };
        // After an error it is not our child, as in a forked process, and its id may be another's.
        if !matches!(child.try_wait(), Ok(None)) {
            return;
        }
        let reaped =
            child.kill().and_then(|()| as_destructor(|| exit::wait(&mut child, Some(GRACE))));
        if reaped.is_err() {
            // With no thread to be had either, there is nothing left to try.
            let _ = thread::Builder::new().name("gopark-child".into()).spawn(move || child.wait());
        }
    }
}
