//! A thread that runs tasks, and how a task finds it.

#![allow(unsafe_code)]

use super::pick::Tick;
use super::remote::WorkerRef;
use super::search::SearchState;
use super::shared::Shared;
use crate::debug::probes::trace::Began;
use crate::random::Rng;
use crate::task::coroutine::{Pause, pause};
use crate::task::record::{Record, Runnable, TaskRef};
use gopark_lanes::lane::switch::TlsSwitch;
use gopark_lanes::sys::fork;
use gopark_lanes::sys::mailbox::LoopStack;
use gopark_lanes::util::runtime_ref::RuntimeRef;
use std::cell::{Cell, RefCell};
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicBool;

thread_local! {
    /// In a lane's storage: the worker that runs a task there right now, and that task.
    pub(crate) static CURRENT: Cell<Option<(NonNull<Worker>, TaskRef)>> = const { Cell::new(None) };
    /// In a worker's own storage, while it works: its runtime, for the code inside `blocking`.
    pub(crate) static AMBIENT: Cell<Option<RuntimeRef<Shared>>> = const { Cell::new(None) };
}

#[doc(alias = "M")]
pub(crate) struct Worker {
    pub(crate) runtime: RuntimeRef<Shared>,
    pub(crate) info: WorkerRef,
    pub(crate) tls: TlsSwitch<Record>,
    last_processor: Cell<usize>,
    /// Decides its tasks' random choices, so that a simulation can seed them all in one place.
    pub(crate) rng: Rng,
    pub(crate) tick: Tick,
    pub(crate) search_state: SearchState,
    /// For the trace: the start of this turn.
    pub(crate) began: Cell<Began>,
    pub(crate) caches: crate::task::equip::Caches,
    /// How many tasks the running one has spawned in this turn.
    pub(crate) spawns: Cell<usize>,
    /// Tasks on their way to a queue, from timers, the poller or another queue.
    pub(crate) woken: RefCell<Vec<Runnable>>,
    /// What the next task lacks, if it cannot run.
    pub(crate) refusal: Cell<Option<String>>,
    /// What a task that pauses for `blocking` wants called.
    call: Cell<Option<NonNull<dyn FnMut()>>>,
}

impl Worker {
    /// Makes the calling thread a worker for the length of `life`. The thread has a share of `runtime`,
    /// and aborts sooner than unwind.
    pub(crate) fn run(
        runtime: &Shared,
        info: WorkerRef,
        stack: Option<LoopStack>,
        life: impl FnOnce(&Worker),
    ) {
        // SAFETY: the runtime lies in an `Arc`. The switch stays in the worker, whose methods all end on
        // no lane.
        unsafe {
            let runtime = RuntimeRef::new(runtime);
            AMBIENT.set(Some(runtime));
            let life = |tls| life(&Worker::new(runtime, info, tls));
            TlsSwitch::run(stack, runtime.config.fallbacks.arch_prctl, &info.thread_id, life);
            AMBIENT.set(None);
        }
    }

    fn new(runtime: RuntimeRef<Shared>, info: WorkerRef, tls: TlsSwitch<Record>) -> Worker {
        Worker {
            runtime,
            info,
            tls,
            last_processor: Cell::new(0),
            rng: Rng::new(),
            tick: Tick::default(),
            search_state: SearchState::default(),
            began: Cell::default(),
            caches: Default::default(),
            spawns: Cell::new(0),
            woken: RefCell::default(),
            call: Cell::new(None),
            refusal: Cell::new(None),
        }
    }

    /// Lends the worker of the calling task to `f`, which must not pause: afterwards the task may
    /// have another.
    #[inline]
    pub(crate) fn with_current<R>(f: impl FnOnce(&Worker) -> R) -> Option<R> {
        // SAFETY: the worker waits in `run_loop`, on this very thread, until the task pauses. No `f` in
        // this crate pauses, or runs user code.
        CURRENT.get().map(|(worker, _)| f(unsafe { worker.as_ref() }))
    }

    #[inline]
    pub(crate) fn current_task() -> Option<TaskRef> {
        CURRENT.get().map(|(_, task)| task)
    }

    /// Pauses the calling task until its worker has made `call`, on no lane.
    pub(crate) fn pause_for(call: &mut (dyn FnMut() + Send)) {
        let call: NonNull<dyn FnMut() + '_> = NonNull::from(call);
        // SAFETY: only the lifetime changes, and the worker is done with it before it resumes us.
        let call =
            unsafe { std::mem::transmute::<NonNull<dyn FnMut() + '_>, NonNull<dyn FnMut()>>(call) };
        Worker::with_current(|worker| worker.call.set(Some(call)));
        pause(Pause::Blocking);
    }

    /// For the worker whose task has just paused in `pause_for`.
    pub(crate) fn make_call(&self) {
        let mut call = self.call.take().expect("the task left a call");
        // SAFETY: it lies on the stack of the task, which nobody else can resume, and it is `Send`.
        unsafe { call.as_mut()() };
    }

    #[inline]
    pub(crate) fn serves(&self, runtime: &Shared) -> bool {
        ptr::eq(&*self.runtime, runtime)
    }

    #[inline]
    pub(crate) fn last_processor(&self) -> usize {
        self.last_processor.get()
    }

    /// Takes note of the processor that the pool gave us, if any.
    pub(crate) fn adopt_processor(&self) {
        self.last_processor.set(self.info.processor().unwrap_or(self.last_processor()));
        match (&self.runtime.cores, self.info.processor()) {
            (Some(cores), Some(processor)) => cores.pin(processor),
            (Some(cores), None) => cores.unpin(),
            (None, _) => {}
        }
    }

    /// Calls `f` with all cores at hand, so that the threads and processes that it starts have too.
    pub(crate) fn unpinned<R>(&self, f: impl FnOnce() -> R) -> R {
        let Some(cores) = &self.runtime.cores else { return f() };
        cores.unpin();
        let result = f();
        self.adopt_processor();
        result
    }

    #[cold]
    pub(crate) fn queue_all(&self, tasks: impl Iterator<Item = Runnable>) {
        for task in tasks {
            self.info.queue.push(task);
        }
        self.announce();
    }
}

/// Makes a task that forks a plain thread in the child, which has no runtime to pause it. If the task
/// ends there, so does the process.
pub(crate) fn forget_task_on_fork() {
    static DONE: AtomicBool = AtomicBool::new(false);
    extern "C" fn in_child() {
        CURRENT.set(None);
        AMBIENT.set(None);
    }
    fork::on_fork(&DONE, in_child);
}
