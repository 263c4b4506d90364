//! Calls that block their thread.

use super::worker::Worker;
use crate::clock::Deadline;
use crate::task::coroutine::{Pause, pause};
use crate::wait::interrupt::unwind_if_closing;
use crate::wait::{Reason, WaitQueue};
use std::panic::Location;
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

#[track_caller]
pub(crate) fn call_off_lane(call: &mut dyn FnMut()) {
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
    pause(Pause::Blocking);
}

impl Worker {
    pub(super) fn make_blocking_call(&self) {
        let runtime = &*self.runtime;
        if let (false, Some(processor)) = (runtime.config.monitor, self.remote.processor()) {
            // Nobody would notice that the call lasts.
            runtime.hand_off_when_possible(processor, self.remote);
        }
        let mut call = self.call.take().expect("the task left a call");
        // SAFETY: it lies on the stack of the task, which nobody else can resume. All that it
        // captures and returns is `Send`.
        self.unpinned(|| unsafe { call.as_mut()() });
        crate::task::local::reset_thread();
        runtime.blocking_slots.give_back();
    }
}
