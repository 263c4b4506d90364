//! Calls that block their thread.

use crate::sched::Worker;
use crate::time::Deadline;
use crate::wait::interrupt::unwind_if_interrupted;
use crate::wait::{Reason, WaitQueue};
use gopark_lanes::sys::process;
use std::panic::Location;
use std::time::Duration;

/// As for a stuck lane: a call of a second or two is no fault.
const STUCK_AFTER: Duration = Duration::from_secs(4);

/// How many more blocking calls may begin, and the tasks that wait to.
pub(crate) struct Slots(WaitQueue<Counts>);

struct Counts {
    free: usize,
    returned: u64,
    /// Whether it has been said that none returns.
    reported: bool,
}

impl Slots {
    pub(crate) fn new(count: usize) -> Slots {
        Slots(WaitQueue::new(Counts { free: count, returned: 0, reported: false }))
    }

    #[track_caller]
    fn take(&self) {
        static SLOT: Reason = Reason::new("a thread for blocking");
        let mut slots = self.0.lock();
        while slots.free == 0 {
            let returned = slots.returned;
            let until = if slots.reported { Deadline::NEVER } else { Deadline::after(STUCK_AFTER) };
            if slots.wait(0, (), &SLOT, until).0.woken() {
                return;
            }
            slots = self.0.lock();
            if slots.returned == returned && !std::mem::replace(&mut slots.reported, true) {
                drop(slots);
                process::report(format_args!(
                    "the call of blocking at {} waits for a thread, and none has come free for \
                     seconds. If the calls that have them wait for this one, they will for ever: \
                     raise max_threads (GOPARK_MAX_THREADS).",
                    Location::caller()
                ));
                slots = self.0.lock();
            }
        }
        slots.free -= 1;
    }

    fn give_back(&self) {
        let mut slots = self.0.lock();
        let next = slots.claim(0);
        slots.free += usize::from(next.is_none());
        slots.returned += 1;
        drop((slots, next));
    }
}

#[track_caller]
pub(crate) fn call_off_lane(call: &mut (dyn FnMut() + Send)) {
    static BLOCKING: Reason = Reason::new("blocking");
    let task = Worker::current_task().expect("the caller is a task");
    unwind_if_interrupted();
    task.runtime().blocking_slots.take();
    task.describe_wait(&BLOCKING, Location::caller());
    Worker::pause_for(call);
}

impl Worker {
    pub(crate) fn make_blocking_call(&self) {
        let runtime = &*self.runtime;
        if !runtime.config.monitor {
            // Nobody would notice that the call lasts.
            self.give_up_processor();
        }
        // The call may wait for a thread-local of an ended task to be dropped.
        self.flush_lanes();
        self.unpinned(|| self.make_call());
        runtime
            .process
            .check()
            .unwrap_or_else(|cause| process::fatal("a task cannot go on", cause));
        crate::task::local::reset_thread();
        runtime.blocking_slots.give_back();
    }
}
