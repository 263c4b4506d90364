//! Starting a runtime, owning one, and finding the caller's.

use super::builder::RuntimeBuilder;
use super::join::JoinHandle;
use super::scope::run_on;
use super::spawn::start_task;
use crate::config::{self, Config};
use crate::debug::dump::Dump;
use crate::debug::probes::runtimes;
use crate::debug::stats::Stats;
use crate::debug::stuck::StuckLanes;
use crate::debug::{deadlock, overflow, sigquit};
use crate::hook::{SimHook, in_simulation};
use crate::sched::Shared;
use crate::sched::Worker;
use crate::sched::monitor;
use crate::task::{packet, panics};
use crate::time::Deadline;
use gopark_lanes::util::lock::SlowLock;
use gopark_lanes::util::runtime_ref::RuntimeRef;
use gopark_lanes::util::threads;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{io, ptr};

/// How long dropping a runtime waits while its tasks get no fewer: long enough for a destructor that
/// flushes a file, and short enough that nobody takes the program for hung.
const DROP_TIMEOUT: Duration = Duration::from_secs(3);
/// The monitor runs no user code but an allocator and the drop of a name.
const MONITOR_STACK_SIZE: usize = 256 << 10;

static DEFAULT: OnceLock<Runtime> = OnceLock::new();

/// A scheduler, with its threads and its tasks. Most programs need none of their own:
/// [`spawn`](crate::spawn) starts a default one, which like Go's lasts as long as the process.
///
/// Make one to choose settings in code, or to end all of its tasks at once. Dropping it *shuts it down*:
///
/// - Tasks that have not started are dropped. The others unwind at their present or next wait, so that
///   their destructors run.
/// - The drop waits for that, unless three seconds pass without the tasks getting fewer, or it happens in
///   one of those very tasks. Shutdown then goes on in the background.
/// - A task that never ends is leaked. With `panic = "abort"`, all that are parked are.
///
/// ```
/// let runtime = gopark::Runtime::builder().procs(2).build()?;
/// let sleeper = runtime.spawn(|| gopark::block_on(std::future::pending::<()>()));
/// assert_eq!(runtime.run(|| 6 * 7), 42);
/// drop(runtime);
/// assert!(sleeper.join().is_err());
/// # std::io::Result::Ok(())
/// ```
pub struct Runtime {
    handle: Handle,
    /// `None` once shutdown has been asked for.
    monitor: Option<threads::Thread>,
}

impl std::panic::UnwindSafe for Runtime {}
impl std::panic::RefUnwindSafe for Runtime {}

impl Runtime {
    /// A runtime with the settings of the environment, and else the defaults.
    ///
    /// # Errors
    ///
    /// As [`RuntimeBuilder::build`].
    pub fn new() -> io::Result<Runtime> {
        Runtime::builder().build()
    }

    /// Configures a runtime.
    pub fn builder() -> RuntimeBuilder {
        RuntimeBuilder::default()
    }

    pub(crate) fn start(
        config: impl FnOnce() -> io::Result<Config>,
        simulation: Option<SimHook>,
    ) -> io::Result<Runtime> {
        if in_simulation() {
            let cause = "a simulation cannot start a runtime, whose threads it could not repeat";
            return Err(io::Error::new(io::ErrorKind::Unsupported, cause));
        }
        let start = || {
            let mut config = config()?;
            if simulation.is_none() {
                config.trace = config.trace.or_else(config::trace_from_environment);
            }
            Runtime::start_threads(Shared::new(config, simulation)?)
        };
        // Starting a runtime does not pause.
        match Worker::current_task() {
            Some(_) => Worker::with_current(|worker| worker.unpinned(start)).expect("it is a task"),
            None => start(),
        }
    }

    fn start_threads(shared: Arc<Shared>) -> io::Result<Runtime> {
        // Before a pinned worker can be the first to ask.
        config::cores();
        crate::task::running::forget_task_on_fork();
        deadlock::install();
        overflow::install();
        panics::install();
        let start = || {
            if shared.config.dump_on_sigquit {
                sigquit::install()?;
            }
            shared.lanes.prepare()?;
            shared.start_workers()?;
            let theirs = Arc::clone(&shared);
            threads::start("gopark-monitor", MONITOR_STACK_SIZE, None, move || {
                let mut stuck_lanes = StuckLanes::default();
                monitor::run(&theirs, |now| stuck_lanes.look(&theirs, now));
            })
        };
        let monitor = start().inspect_err(|_| {
            shared.simulation.as_ref().inspect(|simulation| simulation.driver.begin());
            shared.request_shutdown();
            shared.advance_shutdown(|| {});
        })?;
        runtimes::add(&shared);
        Ok(Runtime { handle: Handle(shared), monitor: Some(monitor) })
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.handle.0
    }

    /// As [`run`](crate::run), on this runtime.
    #[track_caller]
    pub fn run<F, T>(&self, f: F) -> T
    where
        F: FnOnce() -> T + Send,
        T: Send,
    {
        self.handle.run(f)
    }

    /// As [`spawn`](crate::spawn), on this runtime.
    #[track_caller]
    pub fn spawn<F, T>(&self, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        self.handle.spawn(f)
    }

    /// A way to reach this runtime from elsewhere.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Its counters, as [`stats`] gives them.
    pub fn stats(&self) -> Stats {
        self.handle.stats()
    }

    /// Its live tasks, as [`dump`] gives them.
    pub fn dump(&self) -> Dump {
        self.handle.dump()
    }

    /// Shuts down as dropping does, but waits for at most `timeout`. Returns whether that was enough;
    /// if not, shutdown goes on in the background.
    pub fn shutdown_timeout(mut self, timeout: Duration) -> bool {
        self.shut_down(|shared| shared.shutdown.wait(Deadline::after(timeout)))
    }

    fn shut_down(&mut self, wait: impl FnOnce(&Shared) -> bool) -> bool {
        let Some(monitor) = self.monitor.take() else { return true };
        let shared = self.shared();
        if shared.process.is_parent() {
            // It has no thread here, and its descriptors are the parent's too.
            std::mem::forget((monitor, shared.to_arc()));
            return false;
        }
        shared.request_shutdown();
        let from_within = Shared::of_caller().is_some_and(|own| ptr::eq(&*own, shared));
        let ended = !from_within && wait(shared);
        if ended {
            threads::join(monitor);
        }
        ended
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        self.shut_down(|shared| {
            loop {
                let live = Stats::of(shared).live;
                let ended = shared.shutdown.wait(Deadline::after(DROP_TIMEOUT));
                if ended || Stats::of(shared).live >= live {
                    return ended;
                }
            }
        });
    }
}

/// Reaches a [`Runtime`] from any thread, without keeping it from shutting down.
///
/// ```
/// let runtime = gopark::Runtime::new()?;
/// let handle = runtime.handle();
/// let task = std::thread::spawn(move || handle.spawn(|| 42)).join().unwrap();
/// assert_eq!(task.join().unwrap(), 42);
/// # std::io::Result::Ok(())
/// ```
#[derive(Clone)]
pub struct Handle(Arc<Shared>);

impl std::panic::UnwindSafe for Handle {}
impl std::panic::RefUnwindSafe for Handle {}

impl Handle {
    /// As [`Runtime::run`].
    ///
    /// # Panics
    ///
    /// Also if the runtime shuts down before `f` returns.
    #[track_caller]
    pub fn run<F, T>(&self, f: F) -> T
    where
        F: FnOnce() -> T + Send,
        T: Send,
    {
        run_on(&self.0, f)
    }

    /// As [`Runtime::spawn`]. If the runtime has shut down, `f` is dropped and `join` gives an error.
    #[track_caller]
    pub fn spawn<F, T>(&self, f: F) -> JoinHandle<T>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        JoinHandle(start_task(packet::new(f), &self.0, None))
    }

    /// The runtime's counters.
    pub fn stats(&self) -> Stats {
        Stats::of(&self.0)
    }

    /// The runtime's live tasks.
    pub fn dump(&self) -> Dump {
        Dump::of([&*self.0], false)
    }

    /// As [`dump_with_backtraces`], for this runtime.
    pub fn dump_with_backtraces(&self) -> Dump {
        Dump::of([&*self.0], true)
    }
}

crate::opaque_debug!(Runtime, Handle);

/// The counters of the runtime that [`spawn`](crate::spawn) would use.
///
/// `stats().live` is Go's `runtime.NumGoroutine()`.
///
/// ```
/// gopark::run(|| assert_eq!(gopark::stats().live, 1));
/// ```
pub fn stats() -> Stats {
    Stats::of(&current())
}

/// The live tasks of the runtime that [`spawn`](crate::spawn) would use, and what each waits for.
///
/// It is like Go's `runtime.Stack(buf, true)`.
///
/// ```
/// gopark::spawn(|| gopark::chan::never::<()>().recv());
/// while gopark::dump().parked() == 0 {}
/// assert!(gopark::dump().to_string().contains("parked on channel receive"));
/// ```
pub fn dump() -> Dump {
    Dump::of([&*current()], false)
}

/// As [`dump`], with the backtrace of each parked task. That takes some microseconds for each.
///
/// Tasks are then grouped only if their frames are the same. One whose lane-mate is running gets no
/// backtrace. `GOPARK_BACKTRACE=1` adds backtraces to the reports that gopark prints by itself.
///
/// ```
/// fn wait_for_godot() {
///     let _ = gopark::chan::never::<()>().recv();
/// }
///
/// gopark::spawn(wait_for_godot);
/// while gopark::dump().parked() == 0 {}
/// let dump = gopark::dump_with_backtraces();
/// assert!(dump.to_string().contains("wait_for_godot"));
/// ```
pub fn dump_with_backtraces() -> Dump {
    Dump::of([&*current()], true)
}

/// The runtime of the calling task or `blocking` call, else the default one. It lives at least until
/// that task or call ends.
pub(crate) fn try_current() -> io::Result<RuntimeRef<Shared>> {
    Shared::of_caller().map_or_else(|| try_default().map(RuntimeRef::from), Ok)
}

#[inline]
#[track_caller]
pub(crate) fn current() -> RuntimeRef<Shared> {
    match Shared::of_caller() {
        Some(runtime) => runtime,
        None => default().into(),
    }
}

#[track_caller]
pub(crate) fn default() -> &'static Shared {
    match try_default() {
        Ok(runtime) => runtime,
        Err(cause) => panic!("gopark: cannot start the default runtime: {cause}"),
    }
}

fn try_default() -> io::Result<&'static Shared> {
    static STARTING: SlowLock<()> = SlowLock::new(());
    if let Some(runtime) = DEFAULT.get() {
        return runtime.shared().process.check().map(|()| runtime.shared());
    }
    let _alone = STARTING.lock();
    let started = DEFAULT.get().is_none().then(Runtime::new).transpose()?;
    Ok(DEFAULT.get_or_init(|| started.expect("nobody else was starting it")).shared())
}
