//! What the threads of one runtime share.

use super::blocking::Slots;
use super::idle::{Idle, WakePolicy};
use super::monitor::Monitor;
use super::pool::WorkerPool;
use super::queue::RunQueue;
use super::remote::{Counter, Counters, Remote, RemoteRef};
use super::shutdown::Shutdown;
use super::sim::SimHook;
use super::worker::{AMBIENT, Worker};
use crate::lane::pool::Lanes;
use crate::poll::Poller;
use crate::sched::trace::Trace;
use crate::stack::{Stack, StackPool};
use crate::sys::affinity::Cores;
use crate::sys::fork::Process;
use crate::task::arena::Arena;
use crate::task::record::{Runnable, Task};
use crate::timers::Timers;
use crate::util::config::Config;
use crate::util::runtime_ref::{RuntimeRef, RuntimeRefCell};
use crossbeam_utils::CachePadded;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::*};
use std::sync::{Arc, Weak};

#[doc(alias = "P")]
pub(crate) struct Processor {
    /// The worker that has this processor. Written under the worker pool's lock.
    pub(super) remote: RuntimeRefCell<Remote>,
    pub(crate) timers: Arc<Timers>,
}

pub(crate) struct Shared {
    me: Weak<Shared>,
    pub(crate) config: Config,
    pub(crate) processors: Box<[Processor]>,
    /// Tasks that come from outside, or from a worker without a processor.
    pub(super) injector: CachePadded<RunQueue>,
    /// Tasks that a timer or socket woke while others run for long. They get every second turn.
    pub(super) urgent: CachePadded<RunQueue>,
    pub(crate) idle: Idle<RemoteRef>,
    pub(crate) workers: CachePadded<WorkerPool>,
    pub(crate) poller: CachePadded<Poller>,
    pub(crate) arena: CachePadded<Arena>,
    pub(crate) stacks: CachePadded<StackPool>,
    pub(crate) lanes: CachePadded<Lanes<Task>>,
    pub(super) blocking_slots: CachePadded<Slots>,
    pub(crate) monitor: Monitor,
    pub(super) reclaim: super::reclaim::Requests,
    pub(crate) shutdown: Shutdown,
    /// Tasks spawned by others than its own, and how many of those came too late.
    pub(super) spawned_outside: CachePadded<AtomicU64>,
    pub(super) turned_away: AtomicU64,
    /// The one that has its threads.
    pub(crate) process: Process,
    /// Set if workers are pinned.
    pub(crate) cores: Option<Arc<Cores>>,
    pub(crate) trace: Option<Trace>,
    pub(crate) simulation: Option<SimHook>,
}

impl Shared {
    pub(crate) fn new(config: Config, simulation: Option<SimHook>) -> io::Result<Arc<Shared>> {
        let cores = config.pin_cores.then(Cores::of_this_thread).transpose()?.map(Arc::new);
        let poller = Poller::new()?;
        let trace =
            config.trace.as_deref().map(|path| Trace::create(path, config.procs)).transpose()?;
        let processor =
            |_| Processor { remote: RuntimeRefCell::new(), timers: Arc::new(Timers::new()) };
        let lanes = Lanes::new(&config)?;
        Ok(Arc::new_cyclic(|me| Shared {
            me: me.clone(),
            processors: (0..config.procs).map(processor).collect(),
            injector: CachePadded::default(),
            urgent: CachePadded::default(),
            idle: Idle::new(config.procs),
            workers: WorkerPool::default().into(),
            poller: poller.into(),
            arena: Arena::new(simulation.is_some()).into(),
            stacks: StackPool::new(config.stack_size, config.fallbacks.mprotect).into(),
            lanes: lanes.into(),
            blocking_slots: Slots::new(config.max_threads).into(),
            monitor: Monitor::new(),
            reclaim: Default::default(),
            shutdown: Shutdown::new(),
            spawned_outside: CachePadded::default(),
            turned_away: AtomicU64::new(0),
            process: Process::this(),
            cores,
            trace,
            simulation,
            config,
        }))
    }

    /// The runtime of the calling task or `blocking` call.
    #[inline]
    pub(crate) fn of_caller() -> Option<RuntimeRef<Shared>> {
        Worker::with_current(|worker| worker.runtime).or_else(|| AMBIENT.get())
    }

    pub(crate) fn to_arc(&self) -> Arc<Shared> {
        self.me.upgrade().expect("a runtime that is in use is alive")
    }

    pub(super) fn pool_of(&self, stack: &Stack) -> &StackPool {
        if stack.is_of_lane() { &self.lanes.threads.stacks } else { &self.stacks }
    }

    pub(super) fn active_workers(&self) -> impl Iterator<Item = RemoteRef> {
        self.processors.iter().filter_map(|processor| processor.remote.get())
    }

    /// The turns that the workers with a processor have given. While it changes, somebody is at work.
    pub(super) fn active_turns(&self) -> u64 {
        self.active_workers().map(|remote| remote.counters.turns.get()).sum()
    }

    pub(crate) fn inject(&self, task: Runnable) {
        self.injector.push(task);
        self.notify(WakePolicy::Now);
    }

    /// Called after queueing work. Wakes a worker if nobody else is going to see it.
    #[inline]
    pub(super) fn notify(&self, policy: WakePolicy) {
        self.idle.notify(policy, |remote, is_polling| self.wake(remote, is_polling));
    }

    pub(super) fn wake(&self, remote: RemoteRef, is_polling: bool) {
        if is_polling { self.poller.interrupt() } else { remote.parker.unpark() }
    }

    #[inline]
    pub(super) fn has_shared_work(&self) -> bool {
        !self.injector.is_empty() || !self.urgent.is_empty()
    }

    pub(crate) fn total(&self, counter: impl Fn(&Counters) -> &Counter) -> u64 {
        self.workers.remotes().map(|remote| counter(&remote.counters).get()).sum()
    }

    /// How many tasks were spawned, and how many of them have reached the given end. The ends are
    /// read first, so if the two are equal there was a moment without tasks.
    pub(crate) fn census(&self, end: impl Fn(&Counters) -> &Counter) -> (u64, u64) {
        let ended = self.total(end) + self.turned_away.load(SeqCst);
        (self.total(|counters| &counters.spawned) + self.spawned_outside.load(SeqCst), ended)
    }
}
