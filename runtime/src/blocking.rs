//! Calls that block their thread.

use crate::sched::Worker;
use crate::task::record::Site;
use crate::time::Deadline;
use crate::wait::interrupt::unwind_if_interrupted;
use crate::wait::{Reason, WaitQueue};
use gopark_lanes::sys::process;
use gopark_lanes::util::clock::SECOND;
use std::panic::Location;

/// As for a stuck lane: a call of a second or two is no fault.
const STUCK_AFTER: u64 = 4 * SECOND;

/// How many more blocking calls may begin, and the tasks that wait to.
pub(crate) struct Slots(WaitQueue<Counts>);

struct Counts {
    free: usize,
    /// The latest call that has had to wait.
    waiter: Option<Site>,
    /// When the monitor first saw calls wait, if none has returned since.
    stuck_since: Option<u64>,
    /// Whether it has been said that none returns.
    reported: bool,
}

impl Slots {
    pub(crate) fn new(count: usize) -> Slots {
        Slots(WaitQueue::new(Counts {
            free: count,
            waiter: None,
            stuck_since: None,
            reported: false,
        }))
    }

    #[track_caller]
    fn take(&self) {
        static SLOT: Reason = Reason::new("a thread for blocking");
        let mut slots = self.0.lock();
        if slots.free > 0 {
            slots.free -= 1;
        } else {
            slots.waiter = Some(Location::caller());
            // Whoever wakes us has handed us a slot.
            slots.wait(0, (), &SLOT, Deadline::NEVER).0.woken();
        }
    }

    /// For the monitor. Returns whether it should look again even if no task runs.
    pub(crate) fn report_if_stuck(&self, now: u64) -> bool {
        let mut slots = self.0.lock();
        let Some(site) = slots.waiter.filter(|_| slots.waiting(0) > 0 && !slots.reported) else {
            slots.stuck_since = None;
            return false;
        };
        if now - *slots.stuck_since.get_or_insert(now) >= STUCK_AFTER {
            slots.reported = true;
            drop(slots);
            process::report(format_args!(
                "the call of blocking at {site} waits for a thread, and none has come free for \
                 seconds. If the calls that have them wait for this one, they will for ever: \
                 raise max_threads (GOPARK_MAX_THREADS)."
            ));
        }
        true
    }

    fn give_back(&self) {
        let mut slots = self.0.lock();
        let next = slots.claim(0);
        slots.free += usize::from(next.is_none());
        slots.stuck_since = None;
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
