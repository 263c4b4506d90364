//! How the running task finds its worker.

#![allow(unsafe_code)]

use super::coroutine::{Pause, pause};
use super::record::TaskRef;
use crate::sched::{Shared, Worker, WorkerRef};
use gopark_lanes::lane::switch::TlsSwitch;
use gopark_lanes::sys::fork;
use gopark_lanes::sys::mailbox::LoopStack;
use gopark_lanes::util::runtime_ref::RuntimeRef;
use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::atomic::AtomicBool;

thread_local! {
    /// In a lane's storage: the worker that runs a task there right now, and that task.
    pub(super) static CURRENT: Cell<Option<(NonNull<Worker>, TaskRef)>> = const { Cell::new(None) };
    /// In a worker's own storage, while it works: its runtime, for the code inside `blocking`.
    static AMBIENT: Cell<Option<RuntimeRef<Shared>>> = const { Cell::new(None) };
}

/// A closure on the stack of a task that has paused for `blocking`.
pub(crate) struct BlockingCall(NonNull<dyn FnMut()>);

impl Worker {
    /// Makes the calling thread a worker for the length of `life`. The thread has a share of `runtime`,
    /// and aborts sooner than unwind.
    pub(crate) fn run(
        runtime: &Shared,
        info: WorkerRef,
        stack: Option<LoopStack>,
        life: fn(&Worker),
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

    /// Lends the worker of the calling task to `f`, which must not pause: afterwards the task may
    /// have another.
    #[inline]
    pub(crate) fn with_current<R>(f: impl FnOnce(&Worker) -> R) -> Option<R> {
        // SAFETY: the worker waits in `run_tasks`, on this very thread, until the task pauses. No `f` in
        // this crate pauses, or runs user code.
        CURRENT.get().map(|(worker, _)| f(unsafe { worker.as_ref() }))
    }

    /// Whether the caller is a task of `runtime`.
    #[inline]
    pub(crate) fn is_current_for(runtime: &Shared) -> bool {
        Worker::with_current(|worker| worker.serves(runtime)).unwrap_or(false)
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
        Worker::with_current(|worker| worker.call.set(Some(BlockingCall(call))));
        pause(Pause::Blocking);
    }

    /// For the worker whose task has just paused in `pause_for`.
    pub(crate) fn make_call(&self) {
        let BlockingCall(mut call) = self.call.take().expect("the task left a call");
        // SAFETY: it lies on the stack of the task, which nobody else can resume, and it is `Send`.
        unsafe { call.as_mut()() };
    }
}

impl Shared {
    /// The runtime of the calling task or `blocking` call.
    #[inline]
    pub(crate) fn of_caller() -> Option<RuntimeRef<Shared>> {
        Worker::with_current(|worker| worker.runtime).or_else(|| AMBIENT.get())
    }
}

/// Whether it may pay to spin for something that another task or thread is about to do.
#[inline]
pub fn spin_may_help() -> bool {
    let may_spin = Worker::with_current(Worker::may_spin).unwrap_or(true);
    !cfg!(gopark_loom) && may_spin && crate::config::cores() > 1
}

/// A uniform choice below `bound`, which is not zero. In a simulation the seed decides it.
#[inline]
pub fn random(bound: usize) -> usize {
    thread_local!(static OF_THREAD: crate::random::Rng = const { crate::random::Rng::new() });
    if cfg!(gopark_loom) {
        return 0;
    }
    Worker::with_current(|worker| worker.rng.below(bound))
        .unwrap_or_else(|| OF_THREAD.with(|rng| rng.below(bound)))
}

/// The number of the calling task's worker, and how many processors its runtime has.
#[inline]
pub fn worker_and_procs() -> Option<(usize, usize)> {
    Worker::with_current(|worker| (worker.info.index, worker.runtime.config.procs))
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
