//! What a task needs in order to run: a record, a lane and a stack. A worker finds them, and takes them
//! back.
//!
//! The run loop in [`turn`](super::turn) calls this, on whichever lane it is.

#![allow(unsafe_code)]

use super::arena;
use super::job::NewTask;
use super::packet::Blocks;
use super::scope::ScopeState;
use super::turn::Next;
use crate::sched::Shared;
use crate::sched::Worker;
use crate::task::coroutine::Suspended;
use crate::task::job::Flags;
use crate::task::record::{LaneRef, Record, Runnable};
use crate::task::stash;
use gopark_lanes::lane::choice::{Choice, Chooser};
use gopark_lanes::lane::hold::Backlog;
use gopark_lanes::lane::pool::LaneCache;
use gopark_lanes::stack::Stack;
use gopark_lanes::stack::StackCache;
use gopark_lanes::util::runtime_ref::RuntimeRef;
use std::cell::RefCell;
use std::io;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

/// What a worker keeps at hand, so that it shares no memory with others as it starts and ends tasks.
#[derive(Default)]
pub(crate) struct Caches {
    records: RefCell<arena::Cache>,
    pub(super) blocks: Blocks,
    stacks: RefCell<StackCache>,
    lanes: RefCell<LaneCache<Record>>,
}

impl Worker {
    /// `None` if the right to run `task` has gone to a lane's backlog.
    #[inline(always)]
    pub(super) fn acquire_lane(&self, task: Runnable) -> Option<Next> {
        let held = self.tls.lane();
        let Some(lane) = task.lane.get() else {
            let may_reuse = |held: &LaneRef| self.runtime.lanes.may_reuse(held);
            return match held.filter(may_reuse).filter(|_| !task.has(Flags::OWN_LANE)) {
                Some(held) => Some((Some(task), Some(held))),
                None => self.choose_lane(task),
            };
        };
        // SAFETY: we have the right to run the task, so it is in no backlog.
        let ours =
            held == Some(lane) || unsafe { lane.hold.acquire_or_defer(NonNull::from(&*task)) };
        ours.then_some((Some(task), Some(lane)))
    }

    /// As `acquire_lane`, for a new task.
    #[inline(never)]
    fn choose_lane(&self, task: Runnable) -> Option<Next> {
        let mut search = Chooser {
            lanes: &self.runtime.lanes,
            cache: &mut self.caches.lanes.borrow_mut(),
            held: self.tls.lane(),
            requeue: &|lane, backlog| self.requeue(lane, backlog),
        };
        loop {
            match search.choose(task.kind(), task.has(Flags::OWN_LANE)) {
                Ok(Choice::Acquired(lane)) => return Some((Some(task), Some(lane))),
                Ok(Choice::WaitFor(lane)) => {
                    // SAFETY: we have the right to run the task, so it is in no backlog.
                    unsafe { lane.hold.acquire_or_defer(NonNull::from(&*task)) }.then_some(())?;
                    search.give_up(lane);
                }
                Err(cause) => {
                    self.lacks("lane", &cause);
                    return Some((Some(task), None));
                }
            }
        }
    }

    #[cold]
    fn lacks(&self, what: &str, cause: &io::Error) {
        self.refusal.set(Some(format!("{what}: {cause}")));
    }

    #[inline(always)]
    pub(super) fn release(&self, lane: LaneRef) {
        let backlog = self.runtime.lanes.release(lane, || self.caches.lanes.borrow_mut());
        self.requeue(lane, backlog);
    }

    #[inline(always)]
    pub(super) fn requeue(&self, lane: LaneRef, backlog: Backlog<Record>) {
        if !backlog.is_empty() {
            self.queue_all(serve(lane, backlog));
        }
    }

    /// Sees to it that `task` has a stack with a guard, and has started. Returns whether it could.
    #[inline(never)]
    pub(super) fn prepare(&self, task: &Runnable, lane: LaneRef, body: &mut Suspended<'_>) -> bool {
        if body.stack().is_none() {
            // SAFETY: we hold the lane.
            *body.stack() = unsafe { lane.stack.get() }.take();
        }
        let is_ready = body.stack().as_ref().is_some_and(Stack::is_guarded);
        if let Err(cause) = if is_ready { Ok(()) } else { self.provide_stack(body.stack(), lane) } {
            if task.lane.get().is_none() {
                body.stack().take().into_iter().for_each(|stack| self.give_back(stack, lane));
            }
            self.lacks("stack", &cause);
            return false;
        }
        task.guarded.store(true, Relaxed);
        if task.lane.get().is_none() {
            body.start(task.task(), lane);
        }
        true
    }

    #[inline(never)]
    fn provide_stack(&self, stack: &mut Option<Stack>, lane: LaneRef) -> io::Result<()> {
        let stack = match stack {
            Some(stack) => stack,
            none => none.insert(self.runtime.stacks.take(&mut self.caches.stacks.borrow_mut())?),
        };
        if stack.is_guarded() {
            return Ok(());
        }
        self.runtime.pool_of(stack).guard(stack, &|| self.runtime.take_guards(Some(lane)))
    }

    /// For the holder of `lane`, on which a task was to use the stack.
    #[inline(always)]
    fn give_back(&self, stack: Stack, lane: LaneRef) {
        if stack.is_of_lane() {
            // SAFETY: we hold the lane.
            *unsafe { lane.stack.get() } = Some(stack);
        } else {
            self.give_back_to_pool(stack);
        }
    }

    /// Makes the lane's panic count and spans those of the task that is `next`.
    #[inline(always)]
    pub(super) fn take_over(&self, lane: LaneRef, next: &mut Suspended<'_>) {
        #[inline(never)]
        fn exchange(worker: &Worker, lane: LaneRef, next: &mut Suspended<'_>) {
            let replace_panics =
                |count| worker.tls.replace_panic_count(&worker.runtime.lanes, count);
            if let (Some(left), Some(task)) =
                (stash::exchange(next.stash().take(), replace_panics), lane.last_task.get())
            {
                // SAFETY: it is bound to the lane, which we hold.
                *unsafe { Suspended::new(&task) }.stash() = Some(left);
            }
        }
        if lane.last_task.get().is_some() || next.stash().is_some() {
            exchange(self, lane, next);
        }
    }

    #[inline(never)]
    pub(super) fn end(&self, task: Runnable, lane: LaneRef) {
        lane.unbind(self.info.index);
        // SAFETY: we hold its lane.
        let stack = unsafe { Suspended::new(&task) }.stack().take();
        self.give_back(stack.expect("it has run"), lane);
        self.retire(task);
    }

    #[inline(always)]
    pub(super) fn retire(&self, task: Runnable) {
        self.runtime.arena.retire(task, &mut self.caches.records.borrow_mut());
        self.info.counters.retired.bump();
    }

    #[inline(always)]
    pub(super) fn give_back_to_pool(&self, stack: Stack) {
        self.runtime.stacks.give_back(stack, &mut self.caches.stacks.borrow_mut());
    }

    /// For the holder of `lane`, on which `task` has paused.
    #[inline(always)]
    pub(super) fn note_pause(&self, task: &Record, lane: LaneRef) {
        let cache = || self.caches.lanes.borrow_mut();
        self.runtime.lanes.note_pause(&lane, || task.kind(), self.info.index, cache);
    }

    /// Gives a new task its record.
    #[inline(always)]
    pub(crate) fn admit(&self, new_task: NewTask, scope: Option<&ScopeState>) -> Runnable {
        let runtime = &*self.runtime;
        runtime.arena.admit_cached(runtime, &mut self.caches.records.borrow_mut(), new_task, scope)
    }

    /// Gives back what it has cached, before it goes without work, so that the monitor can free it.
    pub(crate) fn flush_caches(&self) {
        self.runtime.stacks.flush(&mut self.caches.stacks.borrow_mut());
        self.flush_lanes();
        self.runtime.arena.flush(&mut self.caches.records.borrow_mut());
    }

    /// Lets the lanes that it has cached come to their end.
    pub(crate) fn flush_lanes(&self) {
        self.runtime.lanes.flush(&mut self.caches.lanes.borrow_mut());
    }
}

impl Shared {
    /// Queues the tasks that came to wait for `lane` while somebody held it who runs no task there.
    pub(crate) fn requeue_from_outside(&self, lane: LaneRef, backlog: Backlog<Record>) {
        if !backlog.is_empty() {
            serve(lane, backlog).for_each(|task| self.inject(task));
        }
    }

    /// Has the tasks that wait for `lane` and have not started choose again. They came when every lane
    /// was held, and this one's holder may be waiting for them.
    pub(crate) fn redirect_new_tasks(&self, lane: LaneRef) {
        for task in lane.hold.take_backlog() {
            // SAFETY: the right to run it was left in the backlog, and goes back there or to a queue.
            unsafe {
                let is_new = task.as_ref().lane.get().is_none();
                if is_new || lane.hold.acquire_or_defer(task) {
                    self.inject(Runnable::new(RuntimeRef::new(task)));
                    if !is_new {
                        self.requeue_from_outside(lane, lane.hold.release());
                    }
                }
            }
        }
    }
}

#[cold]
fn serve(lane: LaneRef, backlog: Backlog<Record>) -> impl Iterator<Item = Runnable> {
    lane.backlogs_served.fetch_add(1, Relaxed);
    // SAFETY: the right to run each was left in the backlog by `acquire_lane`.
    backlog.map(|task| unsafe { Runnable::new(RuntimeRef::new(task)) })
}
