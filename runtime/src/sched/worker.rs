//! A thread that runs tasks, and how a task finds it.

#![allow(unsafe_code)]

use super::pick::Tick;
use super::remote::RemoteRef;
use super::search::SearchState;
use super::shared::Shared;
use crate::lane::pool::LaneCache;
use crate::lane::switch::TlsSwitch;
use crate::sched::trace::Began;
use crate::stack::StackCache;
use crate::sys::fork;
use crate::sys::mailbox::LoopStack;
use crate::task::arena;
use crate::task::coroutine::{Pause, pause};
use crate::task::packet::Blocks;
use crate::task::record::{Runnable, Task, TaskRef};
use crate::util::random::Rng;
use crate::util::runtime_ref::RuntimeRef;
use std::cell::{Cell, RefCell};
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicBool;

thread_local! {
    /// In a lane's storage: the worker that runs a task there right now, and that task.
    pub(super) static CURRENT: Cell<Option<(NonNull<Worker>, TaskRef)>> = const { Cell::new(None) };
    /// In a worker's own storage, while it works: its runtime, for the code inside `blocking`.
    pub(super) static AMBIENT: Cell<Option<RuntimeRef<Shared>>> = const { Cell::new(None) };
}

#[doc(alias = "M")]
pub(crate) struct Worker {
    pub(crate) runtime: RuntimeRef<Shared>,
    pub(crate) remote: RemoteRef,
    pub(crate) tls: TlsSwitch<Task>,
    last_processor: Cell<usize>,
    /// Decides its tasks' random choices, so that a simulation can seed them all in one place.
    pub(crate) rng: Rng,
    pub(super) tick: Tick,
    pub(super) search_state: SearchState,
    /// For the trace: the start of this turn.
    pub(super) began: Cell<Began>,
    pub(super) records: RefCell<arena::Cache>,
    pub(crate) blocks: Blocks,
    /// How many tasks the running one has spawned in this turn.
    pub(super) spawns: Cell<usize>,
    pub(super) stacks: RefCell<StackCache>,
    pub(super) lanes: RefCell<LaneCache<Task>>,
    /// Tasks on their way to a queue, from timers, the poller or another queue.
    pub(super) woken: RefCell<Vec<Runnable>>,
    /// What the next task lacks, if it cannot run.
    pub(super) refusal: Cell<Option<String>>,
    /// What a task that pauses for `blocking` wants called.
    call: Cell<Option<NonNull<dyn FnMut()>>>,
}

impl Worker {
    /// Makes the calling thread a worker for the length of `life`. The thread has a share of `runtime`,
    /// and aborts sooner than unwind.
    pub(super) fn run(
        runtime: &Shared,
        remote: RemoteRef,
        stack: Option<LoopStack>,
        life: impl FnOnce(&Worker),
    ) {
        // SAFETY: the runtime lies in an `Arc`. The switch stays in the worker, whose methods all end on
        // no lane.
        unsafe {
            let runtime = RuntimeRef::new(runtime);
            AMBIENT.set(Some(runtime));
            let life = |tls| life(&Worker::new(runtime, remote, tls));
            TlsSwitch::run(stack, runtime.config.fallbacks.arch_prctl, &remote.thread_id, life);
            AMBIENT.set(None);
        }
    }

    fn new(runtime: RuntimeRef<Shared>, remote: RemoteRef, tls: TlsSwitch<Task>) -> Worker {
        Worker {
            runtime,
            remote,
            tls,
            last_processor: Cell::new(0),
            rng: Rng::new(),
            tick: Tick::default(),
            search_state: SearchState::default(),
            began: Cell::default(),
            records: RefCell::default(),
            blocks: Blocks::default(),
            spawns: Cell::new(0),
            stacks: RefCell::default(),
            lanes: RefCell::default(),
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
    pub(super) fn pause_for(call: &mut (dyn FnMut() + Send)) {
        let call: NonNull<dyn FnMut() + '_> = NonNull::from(call);
        // SAFETY: only the lifetime changes, and the worker is done with it before it resumes us.
        let call =
            unsafe { std::mem::transmute::<NonNull<dyn FnMut() + '_>, NonNull<dyn FnMut()>>(call) };
        Worker::with_current(|worker| worker.call.set(Some(call)));
        pause(Pause::Blocking);
    }

    /// For the worker whose task has just paused in `pause_for`.
    pub(super) fn make_call(&self) {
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
    pub(super) fn adopt_processor(&self) {
        self.last_processor.set(self.remote.processor().unwrap_or(self.last_processor()));
        match (&self.runtime.cores, self.remote.processor()) {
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

    /// Gives back what it has cached, before it goes without work, so that the monitor can free it.
    pub(super) fn flush_caches(&self) {
        self.runtime.stacks.flush(&mut self.stacks.borrow_mut());
        self.runtime.lanes.flush(&mut self.lanes.borrow_mut());
        self.runtime.arena.flush(&mut self.records.borrow_mut());
        self.remote.queue.shrink();
        self.woken.borrow_mut().shrink_to(super::queue::KEPT_ROOM);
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
