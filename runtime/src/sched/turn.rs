//! The run loop: a worker acquires a task's lane, moves there, and gives the task its turn.
//!
//! `run_loop` runs on both sides of a move to another lane. So it uses no thread-local, and does
//! everything else in calls that cannot be inlined. A turn takes two of those: `enter` and `leave`.

#![allow(unsafe_code)]

use super::shared::Shared;
use super::worker::{CURRENT, Worker};
use crate::lane::choice::{Choice, Search};
use crate::lane::hold::Backlog;
use crate::stack::Stack;
use crate::sys::process;
use crate::task::coroutine::{Pause, Suspended};
use crate::task::job::Flags;
use crate::task::record::{LaneRef, Phase, Runnable, Task};
use crate::task::stash;
use crate::util::runtime_ref::RuntimeRef;
use std::io;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

/// The next task, and its lane, which we hold. A task without a lane needs something done on the
/// worker's own storage: its blocking call, or its refusal if the worker has a `refusal` for it.
type Next = (Option<Runnable>, Option<LaneRef>);

/// Chooses a worker's tasks.
pub(crate) trait Order {
    /// It may be called on any lane.
    fn pick(&mut self, worker: &Worker) -> Option<Runnable>;
    /// Called on no lane, when `pick` has none. `None` ends the loop.
    fn search(&mut self, worker: &Worker) -> Option<Runnable>;
}

/// The order of a real runtime.
struct ByQueue;

impl Order for ByQueue {
    #[inline(always)]
    fn pick(&mut self, worker: &Worker) -> Option<Runnable> {
        worker.pick()
    }

    fn search(&mut self, worker: &Worker) -> Option<Runnable> {
        worker.search()
    }
}

impl Worker {
    /// Runs tasks until the worker has no processor or the runtime stops.
    pub(super) fn work(&self) {
        self.run_loop(&mut ByQueue);
    }

    /// The switch itself happens in the loop's own frame. Returning from a function between two
    /// switches would upset the CPU's prediction of every return that the next task makes.
    #[inline(never)]
    pub(crate) fn run_loop(&self, order: &mut impl Order) {
        let mut next = self.resume_work(None, order);
        loop {
            let (task, lane) = next;
            // The last lane is let go of only when we are on the next.
            let stays = self.tls.lane() == lane;
            // SAFETY: we have acquired it, and we keep the rule at the top.
            let left = if stays { None } else { unsafe { self.tls.move_to(lane) } };
            next = match (task, lane) {
                (Some(task), Some(lane)) if self.enter(&task, lane, left) => {
                    // SAFETY: it has started, it has its guard, and we are on its lane.
                    let pause = unsafe { task.resume() };
                    self.leave(task, lane, pause, order)
                }
                (task, Some(_)) => (task, None),
                (task, None) => match self.off_lane(task, left, order) {
                    Some(next) => next,
                    None => return,
                },
            };
        }
    }

    /// `None` if the loop is to end.
    #[inline(never)]
    fn off_lane(
        &self,
        task: Option<Runnable>,
        left: Option<LaneRef>,
        order: &mut impl Order,
    ) -> Option<Next> {
        left.inspect(|&left| self.release(left));
        let Some(task) = task else {
            return Some(self.resume_work(Some(order.search(self)?), order));
        };
        match self.refusal.take() {
            Some(cause) => self.refuse(task, cause),
            None => {
                self.begin(&task, Phase::Blocking);
                self.make_blocking_call();
                self.remote.running.set(None);
                task.set_phase(Phase::Suspended);
                self.run_again(task, true);
            }
        }
        Some(self.resume_work(None, order))
    }

    #[inline(never)]
    fn resume_work(&self, first: Option<Runnable>, order: &mut impl Order) -> Next {
        first.and_then(|task| self.acquire_lane(task)).unwrap_or_else(|| self.find(order))
    }

    #[inline(always)]
    fn find(&self, order: &mut impl Order) -> Next {
        loop {
            let Some(task) = order.pick(self) else { return (None, None) };
            if let Some(next) = self.acquire_lane(task) {
                return next;
            }
        }
    }

    /// `None` if the right to run `task` has gone to a lane's backlog.
    #[inline(always)]
    fn acquire_lane(&self, task: Runnable) -> Option<Next> {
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
        let mut search = Search {
            lanes: &self.runtime.lanes,
            cache: &mut self.lanes.borrow_mut(),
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
    fn release(&self, lane: LaneRef) {
        let backlog = self.runtime.lanes.release(lane, || self.lanes.borrow_mut());
        self.requeue(lane, backlog);
    }

    #[inline(always)]
    fn requeue(&self, lane: LaneRef, backlog: Backlog<Task>) {
        #[cold]
        fn queue_all(worker: &Worker, lane: LaneRef, backlog: Backlog<Task>) {
            serve(lane, backlog).for_each(|task| worker.remote.queue.push(task));
            worker.announce();
        }
        if !backlog.is_empty() {
            queue_all(self, lane, backlog);
        }
    }

    /// Begins the task's turn, on its lane. Returns false if it lacks a stack or a guard.
    #[inline(never)]
    fn enter(&self, task: &Runnable, lane: LaneRef, left: Option<LaneRef>) -> bool {
        if let Some(left) = left {
            self.release(left);
        }
        // SAFETY: we hold its lane, or it has none yet and we have the right to run it.
        let mut body = unsafe { Suspended::new(task) };
        if !task.guarded.load(Relaxed) && !self.prepare(task, lane, &mut body) {
            return false;
        }
        self.begin(task, Phase::Running);
        if lane.last_task.get() != Some(task.task()) {
            self.take_over(lane, &mut body);
            lane.last_task.set(Some(task.task()));
        }
        if let Some(trace) = &self.runtime.trace {
            self.began.set(trace.begin(task));
        }
        CURRENT.set(Some((self.into(), task.task())));
        true
    }

    /// Sees to it that `task` has a stack with a guard, and has started. Returns whether it could.
    #[inline(never)]
    fn prepare(&self, task: &Runnable, lane: LaneRef, body: &mut Suspended<'_>) -> bool {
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
            none => none.insert(self.runtime.stacks.take(&mut self.stacks.borrow_mut())?),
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
            self.runtime.stacks.give_back(stack, &mut self.stacks.borrow_mut());
        }
    }

    /// Makes the lane's panic count and spans those of the task that is `next`.
    #[inline(always)]
    fn take_over(&self, lane: LaneRef, next: &mut Suspended<'_>) {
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

    /// Ends the task's turn, and finds the next. `pause` is `None` if the task has ended.
    #[inline(never)]
    fn leave(
        &self,
        task: Runnable,
        lane: LaneRef,
        pause: Option<Pause>,
        order: &mut impl Order,
    ) -> Next {
        let runtime = &*self.runtime;
        CURRENT.set(None);
        if let Some(trace) = &runtime.trace {
            trace.end(&self.remote, &task, self.began.get(), pause);
        }
        self.remote.running.set(None);
        if self.spawns.take() > 1 && pause != Some(Pause::Yield) {
            self.remote.queue.nest();
        }
        if lane.hold.has_backlog() {
            self.requeue(lane, lane.hold.take_backlog());
        }
        if let Some(pause) = pause {
            runtime.lanes.note_pause(
                &lane,
                || task.kind(),
                self.remote.index,
                || self.lanes.borrow_mut(),
            );
            task.idle_sweeps.store(0, Relaxed);
            task.paused_at
                .store(self.tick.recent_time().max(runtime.monitor.recent_time()), Relaxed);
            if pause == Pause::Blocking {
                return (Some(task), None);
            }
            task.set_phase(Phase::Suspended);
            match pause {
                Pause::Yield => self.run_again(task, false),
                Pause::Abandon => self.remote.counters.retired.bump(),
                Pause::Park | Pause::Blocking => {}
            }
        } else {
            self.end(task, lane);
        }
        self.find(order)
    }

    #[inline(always)]
    fn begin(&self, task: &Runnable, phase: Phase) {
        self.remote.counters.turns.bump();
        task.set_phase(phase);
        self.remote.running.set(Some(task.task()));
    }

    #[inline(never)]
    fn end(&self, task: Runnable, lane: LaneRef) {
        lane.unbind(self.remote.index);
        // SAFETY: we hold its lane.
        let stack = unsafe { Suspended::new(&task) }.stack().take();
        self.give_back(stack.expect("it has run"), lane);
        self.retire(task);
    }

    #[inline(always)]
    fn retire(&self, task: Runnable) {
        self.runtime.arena.retire(task, &mut self.records.borrow_mut());
        self.remote.counters.retired.bump();
    }

    #[cold]
    fn refuse(&self, task: Runnable, cause: String) {
        static ONCE: std::sync::Once = std::sync::Once::new();
        if task.lane.get().is_some() {
            // Its guard was taken, and no other can be. It runs once the process frees a mapping.
            ONCE.call_once(|| process::report(format_args!("a task waits, as it has no {cause}")));
            std::thread::yield_now();
            return self.runtime.inject(task);
        }
        // The closure's destructor is user code, and may block.
        self.begin(&task, Phase::Blocking);
        let cause = format!("a task could get no {cause}");
        ONCE.call_once(|| process::report(&cause));
        let stack = task.refuse(Box::new(cause), || self.remote.counters.finished.bump());
        self.remote.running.set(None);
        stack
            .into_iter()
            .for_each(|stack| self.runtime.stacks.give_back(stack, &mut self.stacks.borrow_mut()));
        self.retire(task);
    }
}

impl Shared {
    /// Queues the tasks that came to wait for `lane` while somebody held it who runs no task there.
    pub(crate) fn requeue_from_outside(&self, lane: LaneRef, backlog: Backlog<Task>) {
        if !backlog.is_empty() {
            serve(lane, backlog).for_each(|task| self.inject(task));
        }
    }

    /// Has the tasks that wait for `lane` and have not started choose again. They came when every lane
    /// was held, and this one's holder may be waiting for them.
    pub(super) fn redirect_new_tasks(&self, lane: LaneRef) {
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
fn serve(lane: LaneRef, backlog: Backlog<Task>) -> impl Iterator<Item = Runnable> {
    lane.backlogs_served.fetch_add(1, Relaxed);
    // SAFETY: the right to run each was left in the backlog by `acquire_lane`.
    backlog.map(|task| unsafe { Runnable::new(RuntimeRef::new(task)) })
}
