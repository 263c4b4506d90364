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
    lanes: LaneCache<Record>,
}

impl Worker {
    /// `None` if the right to run `task` has gone to a lane's backlog.
    #[inline(always)]
    pub(super) fn acquire_lane(&self, task: Runnable) -> Option<Next> {
        let held = self.tls.lane();
        match task.lane.get() {
            Some(lane) if held == Some(lane) => Some((Some(task), held)),
            Some(lane) => {
                // SAFETY: we have the right to run the task, so it is in no backlog.
                let acquired = unsafe { lane.hold.acquire_or_defer(NonNull::from(&*task)) };
                if acquired { Some((Some(task), Some(lane))) } else { None }
            }
            None if self.may_start_here(&task) => Some((Some(task), held)),
            None => self.choose_lane(task),
        }
    }

    /// Whether a new task can have the lane that we are on.
    #[inline(always)]
    fn may_start_here(&self, task: &Record) -> bool {
        let Some(held) = self.tls.lane() else { return false };
        self.runtime.lanes.may_reuse(&held) && !task.has(Flags::OWN_LANE)
    }

    /// As `acquire_lane`, for a new task.
    #[inline(never)]
    fn choose_lane(&self, task: Runnable) -> Option<Next> {
        let chooser = Chooser {
            lanes: &self.runtime.lanes,
            cache: &self.caches.lanes,
            held: self.tls.lane(),
            requeue: &|lane, backlog| self.requeue(lane, backlog),
        };
        loop {
            match chooser.choose(task.kind(), task.has(Flags::OWN_LANE)) {
                Ok(Choice::Acquired(lane)) => return Some((Some(task), Some(lane))),
                Ok(Choice::WaitFor(lane)) => {
                    // SAFETY: we have the right to run the task, so it is in no backlog.
                    let acquired = unsafe { lane.hold.acquire_or_defer(NonNull::from(&*task)) };
                    if !acquired {
                        return None;
                    }
                    // It came free just now, and so may others have that suit the task better.
                    chooser.give_up(lane);
                }
                Err(cause) => {
                    self.lacks("lane", &cause);
                    return Some((Some(task), None));
                }
            }
        }
    }

    /// Notes why the next task cannot run.
    #[cold]
    fn lacks(&self, what: &str, cause: &io::Error) {
        self.refusal.set(Some(format!("{what}: {cause}")));
    }

    /// Lets go of a lane that we have left, and queues those who waited for it.
    #[inline(always)]
    pub(super) fn release(&self, lane: LaneRef) {
        let backlog = self.runtime.lanes.release(lane, &self.caches.lanes);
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
        let is_new = task.lane.get().is_none();
        let stack = body.stack();
        if stack.is_none() {
            // SAFETY: we hold the lane.
            *stack = unsafe { lane.stack.take() };
        }
        let is_ready = stack.as_ref().is_some_and(Stack::is_guarded);
        if !is_ready {
            if let Err(cause) = self.provide_stack(stack, lane) {
                // One that has started has its frames there, and waits for a guard.
                if let Some(unused) = stack.take_if(|_| is_new) {
                    self.give_back(unused, lane);
                }
                self.lacks("stack", &cause);
                return false;
            }
        }
        task.guarded.store(true, Relaxed);
        if is_new {
            self.info.counters.started.bump();
            body.start(task.task(), lane);
        }
        true
    }

    /// Puts a stack in `place`, unless it has one, and guards it.
    #[inline(never)]
    fn provide_stack(&self, place: &mut Option<Stack>, lane: LaneRef) -> io::Result<()> {
        let runtime = &*self.runtime;
        let stack = match place {
            Some(stack) => stack,
            None => place.insert(runtime.stacks.take(&mut self.caches.stacks.borrow_mut())?),
        };
        if stack.is_guarded() {
            return Ok(());
        }
        runtime.pool_of(stack).guard(stack, &|| runtime.take_guards(Some(lane)))
    }

    /// For the holder of `lane`, on which a task was to use the stack.
    #[inline(always)]
    fn give_back(&self, stack: Stack, lane: LaneRef) {
        if stack.is_of_lane() {
            // SAFETY: we hold the lane, and the task that had its stack is done with it.
            unsafe { lane.stack.put(stack) };
        } else {
            self.give_back_to_pool(stack);
        }
    }

    /// Makes the lane's panic count and spans those of the task that is `next`.
    #[inline(always)]
    pub(super) fn take_over(&self, lane: LaneRef, next: &mut Suspended<'_>) {
        if lane.last_task.get().is_some() || next.stash().is_some() {
            self.exchange_stashes(lane, next);
        }
    }

    #[inline(never)]
    fn exchange_stashes(&self, lane: LaneRef, next: &mut Suspended<'_>) {
        let replace_panics = |count| self.tls.replace_panic_count(&self.runtime.lanes, count);
        let Some(left) = stash::exchange(next.stash().take(), replace_panics) else { return };
        if let Some(last) = lane.last_task.get() {
            // SAFETY: it is bound to the lane, which we hold.
            let mut last = unsafe { Suspended::new(&last) };
            *last.stash() = Some(left);
        }
    }

    /// Takes back the stack and the record of a task that has ended on `lane`.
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
        let cache = &self.caches.lanes;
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
        self.runtime.lanes.flush(&self.caches.lanes);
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
