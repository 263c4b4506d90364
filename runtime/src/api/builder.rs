//! The builder of a runtime.

use super::runtime::Runtime;
use crate::util::config::Settings;
use std::io;
use std::path::PathBuf;

/// Configures a [`Runtime`]. What is not set here comes from the environment, or has its default.
///
/// ```
/// let runtime = gopark::Runtime::builder().procs(2).stack_size(64 << 10).build()?;
/// assert_eq!(runtime.stats().procs, 2);
/// # std::io::Result::Ok(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct RuntimeBuilder(pub(super) Settings);

impl RuntimeBuilder {
    /// How many tasks run at once. `GOPARK_PROCS`; by default
    /// [`std::thread::available_parallelism`].
    #[doc(alias = "GOMAXPROCS")]
    pub fn procs(self, count: usize) -> Self {
        Self(Settings { procs: Some(count), ..self.0 })
    }

    /// The size of a task's stack, of which only the pages that it touches take memory.
    /// `GOPARK_STACK_SIZE`, as in `65536`, `512K` or `2M`; by default 256 KiB, at least 16 KiB.
    pub fn stack_size(self, bytes: usize) -> Self {
        Self(Settings { stack_size: Some(bytes), ..self.0 })
    }

    /// How many tasks can have thread-local storage to themselves; more share it. Each lane is a
    /// sleeping thread, made when it is needed. `GOPARK_LANES`; by default 16 for each processor and
    /// at least 64, and more only while every lane has a task running.
    pub fn lanes(self, count: usize) -> Self {
        Self(Settings { lanes: Some(count), ..self.0 })
    }

    /// How many workers may be added for tasks that block or compute, and so how many
    /// [`blocking`](crate::blocking) calls overlap. `GOPARK_MAX_THREADS`; by default 10,000.
    pub fn max_threads(self, count: usize) -> Self {
        Self(Settings { max_threads: Some(count), ..self.0 })
    }

    /// Whether each processor keeps to one core. Off by default.
    ///
    /// Linux passes a thread's cores on to the threads and processes that it starts. So a task of a
    /// pinned runtime starts those inside [`blocking`](crate::blocking), which has all cores. So do
    /// gopark's own threads, and a runtime that a task builds.
    pub fn pin_cores(self, on: bool) -> Self {
        Self(Settings { pin_cores: on, ..self.0 })
    }

    /// Whether a task that does not pause loses its processor to a spare worker. Without that, each
    /// [`blocking`](crate::blocking) call hands its processor over at once. `GOPARK_MONITOR`; on by
    /// default.
    pub fn monitor(self, on: bool) -> Self {
        Self(Settings { monitor: Some(on), ..self.0 })
    }

    /// Whether the process prints a dump and exits with status 2 when nothing in it can ever run
    /// again. One runtime that says no is enough. `GOPARK_DEADLOCK`; on by default.
    pub fn deadlock_report(self, on: bool) -> Self {
        Self(Settings { deadlock_report: Some(on), ..self.0 })
    }

    /// Whether SIGQUIT prints this runtime's [`dump`](crate::dump), after which the process goes on.
    /// The handler stays for the life of the process. `GOPARK_SIGQUIT`; off by default.
    pub fn dump_on_sigquit(self, on: bool) -> Self {
        Self(Settings { dump_on_sigquit: Some(on), ..self.0 })
    }

    /// Writes a trace that Perfetto opens to this file. `GOPARK_TRACE`, with which a second runtime
    /// writes to `name.2.json`, and so on.
    pub fn trace(self, path: impl Into<PathBuf>) -> Self {
        Self(Settings { trace: Some(path.into()), ..self.0 })
    }

    /// Starts the runtime.
    ///
    /// # Errors
    ///
    /// If a setting or environment variable is bad, the trace cannot be written, or the kernel
    /// refuses a thread or descriptor. The message names the cause.
    pub fn build(self) -> io::Result<Runtime> {
        Runtime::start(|| self.0.resolve(), None)
    }
}
