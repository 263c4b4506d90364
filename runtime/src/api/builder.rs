//! The builder of a runtime.

use super::runtime::Runtime;
use crate::config::Settings;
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
    /// The number of *processors*, which is how many tasks run at once. `GOPARK_PROCS`; by default
    /// [`std::thread::available_parallelism`].
    #[doc(alias = "GOMAXPROCS")]
    pub fn procs(self, count: usize) -> Self {
        Self(Settings { procs: Some(count), ..self.0 })
    }

    /// The size of a task's stack, of which only the pages that it touches take memory.
    /// `GOPARK_STACK_SIZE`, as in `65536`, `512K` or `2M`; at least 16 KiB. By default it is 256 KiB,
    /// and 1 MiB in a build with debug assertions, whose frames are larger.
    pub fn stack_size(self, bytes: usize) -> Self {
        Self(Settings { stack_size: Some(bytes), ..self.0 })
    }

    /// Whether tasks may share a *lane*, the thread-local storage that travels with a task.
    /// `GOPARK_SHARE_LANES`; on by default.
    ///
    /// By default up to 1,024 live tasks of one kind (one call of `spawn`, with one type of closure)
    /// each have a lane to themselves, and further ones share with their kind. Sharing starts sooner
    /// past 4,000 lanes, or where threads are scarce.
    ///
    /// Tasks that share see the same `thread_local!`s and never run at once. So one that blocks its thread holds up the others, and
    /// one that waits inside a thread-local's initialiser or inside `scoped-tls` can cause undefined
    /// behaviour. docs/safety.md has the whole list.
    ///
    /// With `false`, no task ever shares, so each is a thread to Rust. A parked task then takes twice the
    /// memory, and more with an allocator that keeps large caches for each thread. One that can get no
    /// lane fails with the cause.
    ///
    /// ```
    /// let runtime = gopark::Runtime::builder().share_lanes(false).build()?;
    /// for _ in 0..2000 {
    ///     runtime.spawn(|| gopark::chan::never::<()>().recv());
    /// }
    /// assert_eq!(runtime.stats().sharing, 0);
    /// # std::io::Result::Ok(())
    /// ```
    pub fn share_lanes(self, on: bool) -> Self {
        Self(Settings { share_lanes: Some(on), ..self.0 })
    }

    /// Makes at most this many lanes, which tasks of all kinds share. Only a task that asks for
    /// [`own_lane`](crate::Builder::own_lane) gets one beyond them. `GOPARK_LANES`; by default there
    /// is no such cap. Together with [`share_lanes(false)`](Self::share_lanes) it is an error.
    pub fn lanes(self, count: usize) -> Self {
        Self(Settings { lanes: Some(count), ..self.0 })
    }

    /// How many workers may be added for tasks that block or compute, and so how many
    /// [`blocking`](crate::blocking) calls overlap. `GOPARK_MAX_THREADS`; by default 10,000, or half of
    /// the process's limit on threads if that is less.
    ///
    /// With all of them in use, long computations hold up timers and sockets. So by default an eighth more
    /// may be added, though not for further `blocking` calls.
    pub fn max_threads(self, count: usize) -> Self {
        Self(Settings { max_threads: Some(count), ..self.0 })
    }

    /// Whether each processor keeps to one core. Off by default, and without effect where lanes
    /// are portable, as on macOS.
    ///
    /// Linux passes a thread's cores on to the threads and processes that it starts. So a task of a
    /// pinned runtime starts those inside [`blocking`](crate::blocking), which has all cores. So do
    /// gopark's own threads, and a runtime that a task builds.
    pub fn pin_cores(self, on: bool) -> Self {
        Self(Settings { pin_cores: on, ..self.0 })
    }

    /// Whether a task that does not pause loses its processor to a spare worker. Without that, each
    /// [`blocking`](crate::blocking) call hands its processor over at once, a stuck lane is not
    /// reported, and an abort reaches only a task that really waits. A task that spawns in a loop also keeps
    /// its processor, so its tasks pile up unless others run them. `GOPARK_MONITOR`; on by default.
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
