//! The state of the scheduler, and who may touch it.
//!
//! A field that says nothing of that is either fixed from the start, or has a lock of its own.

use super::idle::Idle;
use super::queue::RunQueue;
use super::workers::Call;
use crate::blocking::Slots;
use crate::config::Config;
use crate::debug::probes::counters::{Counter, Counters};
use crate::debug::probes::trace::{Began, Trace};
use crate::hook::SimHook;
use crate::poll::Poller;
use crate::random::Rng;
use crate::reclaim;
use crate::shutdown::Shutdown;
use crate::task::arena::Arena;
use crate::task::equip::Caches;
use crate::task::record::{Record, Runnable};
use crate::task::running::BlockingCall;
use crate::timers::Timers;
use crossbeam_deque::{Injector, Worker as Deque};
use crossbeam_utils::CachePadded;
use gopark_lanes::lane::pool::Lanes;
use gopark_lanes::lane::switch::TlsSwitch;
use gopark_lanes::stack::StackPool;
use gopark_lanes::sys::affinity::Cores;
use gopark_lanes::sys::fork::Process;
use gopark_lanes::util::clock::Meter;
use gopark_lanes::util::lock::{Lock, SlowLock};
use gopark_lanes::util::runtime_ref::{Pinned, RuntimeRef, RuntimeRefCell};
use gopark_lanes::util::thread_parker::ThreadParker;
use gopark_lanes::util::threads::Thread;
use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::*};
use std::sync::{Arc, Condvar, Weak};

/// What the threads of one runtime share.
pub(crate) struct Shared {
    me: Weak<Shared>,
    pub(crate) config: Config,
    /// As many as `config.procs`, and after them the urgent processor.
    pub(crate) processors: Box<[Processor]>,
    /// Tasks that were queued by a thread which has no processor. It is Go's global run queue.
    pub(super) injector: Injector<Runnable>,
    /// The same for urgent tasks.
    pub(super) urgent_injector: Injector<Runnable>,
    pub(super) idle: Idle<WorkerRef>,
    pub(crate) workers: CachePadded<Workers>,
    pub(crate) monitor: CachePadded<Monitor>,
    pub(super) spawners: CachePadded<Spawners>,
    pub(crate) poller: CachePadded<Poller>,

    // The rest is no part of choosing a task.
    pub(crate) arena: CachePadded<Arena>,
    pub(crate) stacks: CachePadded<StackPool>,
    pub(crate) lanes: CachePadded<Lanes<Record>>,
    pub(crate) blocking_slots: CachePadded<Slots>,
    pub(crate) reclaim: reclaim::Requests,
    pub(crate) shutdown: Shutdown,
    /// The process that has the runtime's threads, as opposed to a forked child.
    pub(crate) process: Process,
    /// Set if workers are pinned.
    pub(crate) cores: Option<Arc<Cores>>,
    pub(crate) trace: Option<Trace>,
    pub(crate) simulation: Option<SimHook>,
}

/// The right to run tasks, with the tasks and timers that wait for it.
#[doc(alias = "P")]
#[repr(align(128))]
pub(crate) struct Processor {
    pub(super) index: usize,
    pub(super) queue: RunQueue,
    pub(crate) timers: Arc<Timers>,
    /// Changes under the lock of the [`Pool`]. Only the urgent processor is ever without one.
    pub(super) worker: RuntimeRefCell<WorkerInfo>,
    /// Whether its worker asked in vain for a spare to take over. The next that comes free does.
    pub(super) needs_relief: AtomicBool,
}

/// A thread that runs tasks. It lies on that thread's stack, and only the thread itself and its running
/// task touch it.
#[doc(alias = "M")]
pub(crate) struct Worker {
    pub(crate) runtime: RuntimeRef<Shared>,
    pub(crate) info: WorkerRef,
    /// The processor that it has, or last had. Its tasks' timers go there.
    pub(super) last_processor: Cell<usize>,
    /// Decides its tasks' random choices too, so that a simulation can seed them all in one place.
    pub(crate) rng: Rng,

    /// The turns until its next maintenance, those from the last to the next, and the time of the last.
    pub(super) turns_left: Cell<u64>,
    pub(super) turns_between: Cell<u64>,
    pub(super) last_maintenance: Cell<u64>,
    pub(super) meter: Cell<Meter>,
    /// How many tasks the running one has spawned in this turn.
    pub(crate) spawns: Cell<usize>,
    /// The task that has just yielded. It is queued as the next is picked, under one hold of the lock.
    pub(crate) yielded: Cell<Option<Runnable>>,
    /// Tasks on their way from timers and sockets to a queue.
    pub(super) woken: RefCell<Vec<Runnable>>,
    /// Tasks on their way from another processor's queue.
    pub(super) loot: Deque<Runnable>,
    /// Whether [`Idle`] counts it as one.
    pub(super) is_searcher: Cell<bool>,
    pub(super) past_steals: Cell<super::search::PastSteals>,

    // The rest is for giving a task its turn.
    pub(crate) tls: TlsSwitch<Record>,
    pub(crate) caches: Caches,
    /// What the next task lacks, if it cannot run.
    pub(crate) refusal: Cell<Option<String>>,
    /// What a task that pauses for `blocking` wants called.
    pub(crate) call: Cell<Option<BlockingCall>>,
    /// For the trace: the start of this turn.
    pub(crate) began: Cell<Began>,
}

pub(crate) type WorkerRef = RuntimeRef<WorkerInfo>;

pub(super) const NO_PROCESSOR: usize = usize::MAX;

/// The part of a worker that other threads see. It outlives its thread, and goes to a later one.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct WorkerInfo {
    pub(crate) index: usize,
    /// An index, or [`NO_PROCESSOR`]. It changes under the lock of the [`Pool`], and so at any moment: also
    /// in the middle of a turn.
    pub(super) processor: AtomicUsize,
    /// Left by whoever took the worker from the spares, and taken by the worker.
    pub(super) next_call: Lock<Option<Call>>,
    /// Set with a [`Call::Errand`], and cleared by the worker when that is over.
    pub(super) is_on_errand: AtomicBool,
    /// The turn, as `counters` numbers them, that the monitor wants ended. Only the monitor writes it.
    pub(crate) turn_to_end: AtomicU64,
    /// The worker sets it for each turn. The monitor clears it if that computes for long.
    pub(crate) turn_is_urgent: AtomicBool,
    pub(super) parker: ThreadParker,

    // Only the worker writes the rest.
    pub(crate) counters: CachePadded<Counters>,
    /// The task whose turn it is.
    pub(crate) running: CachePadded<RuntimeRefCell<Record>>,
    /// The nanoseconds that its turns have lately taken. It rises slowly, so that it shows what they
    /// take while no thief slows them.
    pub(super) mean_turn: AtomicU64,
    pub(crate) thread_id: AtomicU32,
}

#[derive(Default)]
pub(crate) struct Workers {
    pub(super) all: Pinned<WorkerInfo>,
    pub(super) pool: SlowLock<Pool>,
}

#[derive(Default)]
pub(super) struct Pool {
    /// How many workers have a thread or are about to, and are not retiring.
    pub(super) count: usize,
    /// By the index of their workers.
    pub(super) threads: HashMap<usize, Thread>,
    /// The workers that wait for a call, the longest idle first.
    pub(super) spares: VecDeque<WorkerRef>,
    /// Those whose threads have ended.
    pub(super) vacant: Vec<WorkerRef>,
    /// Each thread that retires joins the one before it.
    pub(super) last_retired: Option<Thread>,
}

/// The part of the monitor that other threads see.
#[derive(Default)]
pub(crate) struct Monitor {
    pub(super) parker: ThreadParker,
    /// Whether it has stopped looking because every worker was asleep. Whoever wakes it clears this.
    pub(super) asleep: AtomicBool,
    /// Set when a task that was not parked has been aborted, and cleared by the monitor.
    pub(super) has_aborts: AtomicBool,
    /// When it last looked. Only the monitor writes it.
    pub(super) time: AtomicU64,
}

/// What all who spawn on a runtime share.
#[derive(Default)]
pub(super) struct Spawners {
    /// Tasks spawned by others than the runtime's own, and how many of those came too late.
    pub(super) from_outside: AtomicU64,
    pub(super) turned_away: AtomicU64,
    /// How many tasks were queued when a spawner last waited in vain, or 0 if none has lately.
    pub(super) gave_up_at: AtomicUsize,
    /// How many spawners wait. They sleep on the condition variable, under the lock.
    pub(super) waiting: AtomicUsize,
    pub(super) lock: SlowLock<()>,
    pub(super) has_room: Condvar,
}

impl Shared {
    pub(crate) fn new(config: Config, simulation: Option<SimHook>) -> io::Result<Arc<Shared>> {
        let cores = config.pin_cores.then(Cores::of_this_thread).transpose()?.map(Arc::new);
        let poller = Poller::new()?;
        let trace = match &config.trace {
            Some(path) => Some(Trace::create(path, config.procs)?),
            None => None,
        };
        let lanes = Lanes::new(&config.for_lanes())?;
        Ok(Arc::new_cyclic(|me| Shared {
            me: me.clone(),
            processors: (0..=config.procs).map(Processor::new).collect(),
            injector: Injector::new(),
            urgent_injector: Injector::new(),
            idle: Idle::new(config.procs),
            workers: Default::default(),
            monitor: Default::default(),
            spawners: Default::default(),
            poller: poller.into(),
            arena: Arena::new(simulation.is_some()).into(),
            stacks: StackPool::new(config.stack_size, config.fallbacks.mprotect).into(),
            lanes: lanes.into(),
            blocking_slots: Slots::new(config.max_threads).into(),
            reclaim: Default::default(),
            shutdown: Shutdown::new(),
            process: Process::this(),
            cores,
            trace,
            simulation,
            config,
        }))
    }

    pub(crate) fn to_arc(&self) -> Arc<Shared> {
        self.me.upgrade().expect("a runtime that is in use is alive")
    }

    pub(super) fn urgent_processor(&self) -> &Processor {
        &self.processors[self.config.procs]
    }

    /// The turns that the workers with a processor have given. While it changes, somebody is at work.
    pub(super) fn active_turns(&self) -> u64 {
        let workers = self.processors.iter().filter_map(|processor| processor.worker.get());
        workers.map(|worker| worker.counters.turns.get()).sum()
    }

    /// How many tasks were spawned, and how many of them have reached the given end. The ends are
    /// read first, so if the two are equal there was a moment without tasks.
    pub(crate) fn task_counts(&self, end: impl Fn(&Counters) -> &Counter) -> (u64, u64) {
        let ended = self.total(end) + self.spawners.turned_away.load(SeqCst);
        let by_tasks = self.total(|counters| &counters.spawned);
        (by_tasks + self.spawners.from_outside.load(SeqCst), ended)
    }
}

impl Processor {
    fn new(index: usize) -> Processor {
        Processor {
            index,
            queue: RunQueue::new(),
            timers: Arc::new(Timers::new()),
            worker: RuntimeRefCell::new(),
            needs_relief: AtomicBool::new(false),
        }
    }
}

impl Worker {
    pub(crate) fn new(
        runtime: RuntimeRef<Shared>,
        info: WorkerRef,
        tls: TlsSwitch<Record>,
    ) -> Self {
        Worker {
            runtime,
            info,
            last_processor: Cell::new(0),
            rng: Rng::new(),
            turns_left: Cell::new(0),
            turns_between: Cell::new(1),
            last_maintenance: Cell::new(0),
            meter: Cell::default(),
            spawns: Cell::new(0),
            yielded: Cell::new(None),
            woken: RefCell::default(),
            loot: Deque::new_fifo(),
            is_searcher: Cell::new(false),
            past_steals: Cell::default(),
            tls,
            caches: Caches::default(),
            refusal: Cell::new(None),
            call: Cell::new(None),
            began: Cell::default(),
        }
    }

    #[inline]
    pub(crate) fn serves(&self, runtime: &Shared) -> bool {
        std::ptr::eq(&*self.runtime, runtime)
    }

    /// The worker may lose it at any moment. What it queues there after that is not lost: the queue has
    /// a lock, and the processor's next worker finds it.
    #[inline]
    pub(super) fn processor(&self) -> Option<&Processor> {
        self.runtime.processors.get(self.info.processor.load(Relaxed))
    }

    #[inline]
    pub(crate) fn last_processor(&self) -> usize {
        self.last_processor.get()
    }
}

impl WorkerInfo {
    /// The index of its processor.
    pub(crate) fn processor(&self) -> Option<usize> {
        let index = self.processor.load(Relaxed);
        (index != NO_PROCESSOR).then_some(index)
    }
}
