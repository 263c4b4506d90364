//! Calls that block their thread.

use super::worker::Worker;
use crate::clock::Deadline;
use crate::debug::sim::{in_simulation, sync_point};
use crate::task::coroutine::Pause;
use crate::wait::parker::unwind_if_closing;
use crate::wait::{Reason, WaitQueue};
use std::panic::{AssertUnwindSafe, Location, catch_unwind, resume_unwind};
use std::ptr::NonNull;

/// How many more blocking calls may begin, and the tasks that wait to.
pub(super) struct Slots(WaitQueue<usize>);

impl Slots {
    pub(super) fn new(count: usize) -> Slots {
        Slots(WaitQueue::new(count))
    }

    #[track_caller]
    fn take(&self) {
        static SLOT: Reason = Reason::new("a thread for blocking");
        let mut free = self.0.lock();
        match free.checked_sub(1) {
            Some(left) => *free = left,
            None => _ = free.wait(0, (), &SLOT, Deadline::NEVER).0.woken(),
        }
    }

    fn give_back(&self) {
        let mut free = self.0.lock();
        let next = free.claim(0);
        *free += usize::from(next.is_none());
        drop((free, next));
    }
}

/// Runs `f` as plain thread code, while other tasks go on.
///
/// `f` runs in place: on the worker's own stack and thread-locals, on any core, and with the task's
/// lane given back. A short call wakes no thread. If it lasts, another worker takes over the
/// processor. Up to [`max_threads`](crate::RuntimeBuilder::max_threads) calls overlap, and more wait
/// their turn.
///
/// The worker's stack has 2 MiB, or the runtime's stack size if that is more. `f` does not see the
/// task's [`task_local!`](crate::task_local) values, but fresh ones that end with the call.
///
/// ```
/// let path = String::from("Cargo.toml");
/// let text = gopark::run(|| gopark::blocking(|| std::fs::read_to_string(&path)))?;
/// assert!(text.contains("gopark"));
/// # std::io::Result::Ok(())
/// ```
///
/// To Rust, `f` runs on another thread than the task:
///
/// ```compile_fail,E0277
/// let shared = std::rc::Rc::new(1);
/// gopark::blocking(|| *shared);
/// ```
///
/// ```compile_fail,E0277
/// gopark::blocking(|| std::rc::Rc::new(1));
/// ```
///
/// # Panics
///
/// A panic of `f` resumes in the caller.
#[track_caller]
pub fn blocking<F, T>(f: F) -> T
where
    F: FnOnce() -> T + Send,
    T: Send,
{
    if Worker::current_task().is_none() || in_simulation() {
        sync_point();
        return f();
    }
    let (mut f, mut result) = (Some(f), None);
    call_off_lane(&mut || result = f.take().map(|f| catch_unwind(AssertUnwindSafe(f))));
    result.expect("the worker made the call").unwrap_or_else(|payload| resume_unwind(payload))
}

#[track_caller]
fn call_off_lane(call: &mut dyn FnMut()) {
    static BLOCKING: Reason = Reason::new("blocking");
    let task = Worker::current_task().expect("the caller is a task");
    unwind_if_closing();
    task.runtime().blocking_slots.take();
    task.describe_wait(&BLOCKING, Location::caller());
    // SAFETY: only the lifetime changes, and the worker is done with it before it resumes us.
    let call = unsafe {
        std::mem::transmute::<NonNull<dyn FnMut() + '_>, NonNull<dyn FnMut()>>(call.into())
    };
    Worker::with_current(|worker| worker.call.set(Some(call)));
    Worker::pause(Pause::Blocking);
}

impl Worker {
    pub(super) fn make_blocking_call(&self) {
        let runtime = &*self.runtime;
        if let (false, Some(seat)) = (runtime.config.monitor, self.desk.seat()) {
            // Nobody would notice that the call lasts.
            runtime.reseat_when_possible(seat, self.desk);
        }
        let mut call = self.call.take().expect("the task left a call");
        // SAFETY: it lies on the stack of the task, which nobody else can resume. All that it
        // captures and returns is `Send`.
        self.unpinned(|| unsafe { call.as_mut()() });
        crate::task::local::reset_thread();
        runtime.blocking_slots.give_back();
    }
}
