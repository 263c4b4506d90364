//! What the threads of one runtime share.

use super::idle::{Idle, WakePolicy};
use super::monitor::Monitor;
use super::pool::WorkerPool;
use super::queue::RunQueue;
use super::remote::{Counter, Counters, WorkerInfo, WorkerRef};
use super::worker::{AMBIENT, Worker};
use crate::blocking::Slots;
use crate::config::Config;
use crate::debug::probes::trace::Trace;
use crate::hook::SimHook;
use crate::poll::Poller;
use crate::shutdown::Shutdown;
use crate::task::arena::Arena;
use crate::task::record::{Record, Runnable};
use crate::timers::Timers;
use crossbeam_utils::CachePadded;
use gopark_lanes::lane::pool::Lanes;
use gopark_lanes::stack::{Stack, StackPool};
use gopark_lanes::sys::affinity::Cores;
use gopark_lanes::sys::fork::Process;
use gopark_lanes::util::runtime_ref::{RuntimeRef, RuntimeRefCell};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::*};
use std::sync::{Arc, Weak};

#[doc(alias = "P")]
pub(crate) struct Processor {
    /// The worker that has this processor. Written under the worker pool's lock.
    pub(crate) info: RuntimeRefCell<WorkerInfo>,
    pub(crate) timers: Arc<Timers>,
}

pub(crate) struct Shared {
    me: Weak<Shared>,
    pub(crate) config: Config,
    pub(crate) processors: Box<[Processor]>,
    /// Tasks that come from outside, or from a worker without a processor.
    pub(crate) injector: CachePadded<RunQueue>,
    /// Tasks that a timer or socket woke while others run for long. They get every second turn.
    pub(crate) urgent: CachePadded<RunQueue>,
    pub(crate) idle: Idle<WorkerRef>,
    pub(crate) workers: CachePadded<WorkerPool>,
    pub(crate) poller: CachePadded<Poller>,
    pub(crate) arena: CachePadded<Arena>,
    pub(crate) stacks: CachePadded<StackPool>,
    pub(crate) lanes: CachePadded<Lanes<Record>>,
    pub(crate) blocking_slots: CachePadded<Slots>,
    pub(crate) monitor: Monitor,
    pub(crate) reclaim: crate::reclaim::Requests,
    pub(crate) shutdown: Shutdown,
    /// Tasks spawned by others than its own, and how many of those came too late.
    pub(crate) spawned_outside: CachePadded<AtomicU64>,
    pub(crate) turned_away: AtomicU64,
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
            |_| Processor { info: RuntimeRefCell::new(), timers: Arc::new(Timers::new()) };
        let lanes = Lanes::new(&gopark_lanes::settings::Settings {
            procs: config.procs,
            stack_size: config.stack_size,
            sharing: config.sharing,
            fallbacks: config.fallbacks,
        })?;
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

    pub(crate) fn pool_of(&self, stack: &Stack) -> &StackPool {
        if stack.is_of_lane() { &self.lanes.threads.stacks } else { &self.stacks }
    }

    pub(crate) fn active_workers(&self) -> impl Iterator<Item = WorkerRef> {
        self.processors.iter().filter_map(|processor| processor.info.get())
    }

    /// The turns that the workers with a processor have given. While it changes, somebody is at work.
    pub(crate) fn active_turns(&self) -> u64 {
        self.active_workers().map(|info| info.counters.turns.get()).sum()
    }

    pub(crate) fn inject(&self, task: Runnable) {
        self.injector.push(task);
        self.notify(WakePolicy::Now);
    }

    /// Called after queueing work. Wakes a worker if nobody else is going to see it.
    #[inline]
    pub(crate) fn notify(&self, policy: WakePolicy) {
        self.idle.notify(policy, |info, is_polling| self.wake(info, is_polling));
    }

    pub(crate) fn wake(&self, info: WorkerRef, is_polling: bool) {
        if is_polling { self.poller.interrupt() } else { info.parker.unpark() }
    }

    #[inline]
    pub(crate) fn has_shared_work(&self) -> bool {
        !self.injector.is_empty() || !self.urgent.is_empty()
    }

    pub(crate) fn total(&self, counter: impl Fn(&Counters) -> &Counter) -> u64 {
        self.workers.all().map(|info| counter(&info.counters).get()).sum()
    }

    /// How many tasks were spawned, and how many of them have reached the given end. The ends are
    /// read first, so if the two are equal there was a moment without tasks.
    pub(crate) fn task_counts(&self, end: impl Fn(&Counters) -> &Counter) -> (u64, u64) {
        let ended = self.total(end) + self.turned_away.load(SeqCst);
        (self.total(|counters| &counters.spawned) + self.spawned_outside.load(SeqCst), ended)
    }
}
