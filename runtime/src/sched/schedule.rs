//! A busy worker: what it queues where, and what it runs next.
//!
//! It takes from its processor's [queue](super::queue). Now and then it does its *maintenance*: it fires
//! timers, polls sockets, takes from the injectors, and ends time slices. Only that reads the clock.

use super::idle::WakePolicy;
use super::lists::retry;
use super::queue::Popped;
use super::state::{Processor, Shared, Worker};
use crate::task::record::{Runnable, Urgency};
use gopark_lanes::util::clock::{self, MICROSECOND};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;

/// The most turns from one maintenance to the next. Go's scheduler looks at its global queue as often;
/// a prime does not fall into step with a program's own period.
const MOST_TURNS: u64 = 61;
/// With longer turns there are fewer, so that maintenance comes this often. A timer is then late by
/// about the kernel's own slack, and a poll of a microsecond costs 1%.
const MAINTENANCE_PERIOD: u64 = 100 * MICROSECOND;
/// How late a timer is when it is fired for a busy worker: ten times what that should take by itself.
pub(super) const OVERDUE: u64 = 10 * MAINTENANCE_PERIOD;

/// Queues a task that was parked: next on the caller's processor, if that is of its runtime.
#[doc(alias = "goready")]
pub(crate) fn ready(task: Runnable) {
    if Worker::is_current_for(task.runtime()) {
        Worker::with_current(|worker| worker.run_next(task, false));
    } else {
        ready_from_outside(task);
    }
}

/// As [`ready`], for a task that an abort has woken.
pub(crate) fn ready_urgently(task: Runnable) {
    task.make_urgent();
    if Worker::is_current_for(task.runtime()) {
        Worker::with_current(|worker| worker.queue_all(std::iter::once(task)));
    } else {
        ready_from_outside(task);
    }
}

#[inline(never)]
fn ready_from_outside(task: Runnable) {
    // In a forked child the task is the parent's.
    if !task.runtime().process.is_parent() {
        // Once the task is queued it may end, and it was all that kept its runtime alive.
        task.runtime().to_arc().inject(task);
    }
}

impl Worker {
    /// Runs `next` and further tasks, until the worker has no processor or the runtime stops.
    #[doc(alias = "schedule")]
    pub(super) fn work(&self, mut next: Option<Runnable>) {
        loop {
            self.run_tasks(
                #[inline(always)]
                || if next.is_some() { next.take() } else { self.pick() },
            );
            next = self.search();
            if next.is_none() {
                return;
            }
        }
    }

    /// The next task of our processor. It is called on the lane of the last one.
    #[inline(always)]
    fn pick(&self) -> Option<Runnable> {
        let Some(processor) = self.processor() else {
            self.inject_yielded();
            return None;
        };
        if self.is_maintenance_due() {
            self.maintenance(processor);
        } else {
            self.turns_left.set(self.turns_left.get() - 1);
        }
        self.pop(processor)
    }

    /// Leaves a task that has just yielded to the other workers.
    #[cold]
    fn inject_yielded(&self) {
        if let Some(task) = self.yielded.take() {
            self.runtime.inject(task);
        }
    }

    #[inline(always)]
    pub(super) fn pop(&self, processor: &Processor) -> Option<Runnable> {
        let Popped { task, from_runnext, is_urgent } = processor.queue.pop(self.yielded.take())?;
        if from_runnext {
            self.info.counters.from_runnext.bump();
        }
        if is_urgent {
            task.make_urgent();
        }
        Some(task)
    }

    /// Runs urgent tasks until there are none, or the worker has lost the urgent processor.
    pub(super) fn work_urgently(&self) {
        self.run_tasks(|| self.pick_urgent());
        self.runtime.pass_on(self.runtime.urgent_processor(), Some(self.info), None);
        // If we lost it earlier, what we queued just then may be news to everybody.
        self.runtime.look_again(WakePolicy::Now);
    }

    fn pick_urgent(&self) -> Option<Runnable> {
        self.inject_yielded();
        loop {
            let processor = self.processor()?;
            self.charge(processor, clock::real());
            match self.pop(processor) {
                Some(task) if task.is_urgent() => return Some(task),
                // Its chain has used up its time slice.
                Some(task) => self.runtime.inject(task),
                None if processor.queue.waiting() > 0 => {}
                // One at a time, so that the others stay where any worker finds them.
                None => {
                    let task = retry(|| self.runtime.urgent_injector.steal())?;
                    processor.queue.push_all(std::iter::once(task));
                }
            }
        }
    }

    /// For a task that the running one has woken, or has spawned and that `is_new`.
    #[inline(always)]
    pub(super) fn run_next(&self, task: Runnable, is_new: bool) {
        if let Some(trace) = &self.runtime.trace {
            trace.arrow(&self.info, &task);
        }
        match self.processor() {
            Some(processor) => {
                processor.queue.push_runnext(task, is_new);
                self.runtime.notify(WakePolicy::Soon);
            }
            None => self.inject_from_turn(task),
        }
    }

    /// Queues a task for a turn that has no processor.
    #[cold]
    fn inject_from_turn(&self, task: Runnable) {
        if self.info.turn_is_urgent.load(Relaxed) {
            task.set_urgency(Urgency::from_turn(self.info.index, self.info.counters.turns.get()));
        }
        self.runtime.inject(task);
    }

    /// For a task that has met its abort in the middle of a turn, as if that had woken it.
    pub(crate) fn make_turn_urgent(&self) {
        self.info.turn_is_urgent.store(true, Relaxed);
        if let Some(processor) = self.processor() {
            processor.queue.begin_chain_now();
        }
    }

    /// For a task whose blocking call has returned.
    pub(crate) fn run_again(&self, task: Runnable) {
        let Some(processor) = self.processor() else {
            if self.info.turn_is_urgent.load(Relaxed) {
                task.make_urgent();
            }
            return self.runtime.inject(task);
        };
        let is_alone = processor.queue.is_empty();
        processor.queue.push_runnext(task, false);
        // If it is alone we pick it at once, and nobody need know. If we lose the processor first, we
        // look at every queue again.
        if !is_alone {
            self.runtime.notify(WakePolicy::Soon);
        }
    }

    /// Queues tasks at the back of their lists.
    #[cold]
    pub(crate) fn queue_all(&self, tasks: impl Iterator<Item = Runnable>) {
        for task in tasks {
            match self.processor() {
                Some(processor) => processor.queue.push_all(std::iter::once(task)),
                None => self.runtime.inject(task),
            }
        }
        self.runtime.notify(WakePolicy::Soon);
    }

    /// For a task that is about to yield: if we would only pick it again, it need not leave its stack. That
    /// saves a tenth of the time of a producer that yields after each item.
    #[inline]
    pub(crate) fn take_next_turn_too(&self) -> bool {
        // A simulation and the urgent processor do no maintenance, so for them it is always due.
        let is_alone = self.processor().is_some_and(|processor| processor.queue.is_empty())
            && !self.is_maintenance_due()
            && self.tls.lane().is_some_and(|lane| !lane.hold.has_backlog());
        if is_alone {
            self.turns_left.set(self.turns_left.get() - 1);
            self.info.counters.turns.bump();
        }
        is_alone
    }

    /// Whether it may pay for the running task to spin for something that another is about to do.
    #[inline]
    pub(crate) fn may_spin(&self) -> bool {
        self.runtime.config.procs > 1 && self.processor().is_none_or(|own| own.queue.is_empty())
    }

    /// The time to within a few milliseconds, without a look at the clock.
    #[inline]
    pub(crate) fn recent_time(&self) -> u64 {
        self.last_maintenance.get().max(self.runtime.monitor.time.load(Relaxed))
    }

    /// A count of turns would be slow to notice that they have become long. The monitor's clock is not.
    #[inline(always)]
    fn is_maintenance_due(&self) -> bool {
        self.turns_left.get() == 0
            || self.runtime.monitor.time.load(Relaxed) > self.last_maintenance.get()
    }

    #[cold]
    #[inline(never)]
    fn maintenance(&self, processor: &Processor) {
        let now = clock::real();
        self.plan_next_maintenance(now);
        self.charge(processor, now);
        if self.take_unowned_work(processor, now, false) {
            self.runtime.notify(WakePolicy::Soon);
        }
    }

    /// Charges to `processor` the time that we have worked since the last call. The kernel may have given our
    /// core to others meanwhile, and a chain must not end for that.
    fn charge(&self, processor: &Processor, now: u64) {
        let mut meter = self.meter.get();
        processor.queue.charge(meter.read(now, self.info.thread_id.load(Relaxed)));
        self.meter.set(meter);
    }

    fn plan_next_maintenance(&self, now: u64) {
        let elapsed = now.saturating_sub(self.last_maintenance.replace(now));
        let turns = (self.turns_between.get() - self.turns_left.get()).max(1);
        let mean_turn = (elapsed / turns).max(1);
        let most = MOST_TURNS.min(2 * self.turns_between.get());
        let next = (MAINTENANCE_PERIOD / mean_turn).clamp(1, most);
        self.turns_between.set(next);
        self.turns_left.set(next - 1);

        let rising = self.info.mean_turn.load(Relaxed) * 17 / 16 + 1;
        self.info.mean_turn.store(rising.min(mean_turn), Relaxed);
    }

    /// Queues on `processor` the tasks that are in no processor's queue: those of timers and sockets, and
    /// some from each injector. Returns whether there were any.
    pub(super) fn take_unowned_work(&self, processor: &Processor, now: u64, is_idle: bool) -> bool {
        let runtime = &*self.runtime;
        let mut woken = self.woken.borrow_mut();
        processor.timers.fire(now, runtime, &mut woken);
        if !is_idle {
            runtime.collect_events(now, OVERDUE, &mut woken);
        } else if woken.is_empty() {
            runtime.collect_events(now, 0, &mut woken);
        }
        let mut found = !woken.is_empty();
        if found {
            processor.queue.push_all(woken.drain(..).map(Runnable::into_urgent));
        }
        for injector in [&runtime.urgent_injector, &runtime.injector] {
            if !injector.is_empty() && retry(|| injector.steal_batch(&self.loot)).is_some() {
                self.queue_loot(processor);
                found = true;
            }
        }
        runtime.wake_spawners_if_room();
        found
    }

    pub(super) fn queue_loot(&self, processor: &Processor) {
        processor.queue.push_all(std::iter::from_fn(|| self.loot.pop()));
    }

    /// For a simulation, which keeps its own queue: everything that can run.
    pub(crate) fn take_all(&self, tasks: &mut Vec<Runnable>) {
        let runtime = &*self.runtime;
        let queue = &runtime.processors[0].queue;
        // The last `pop` ends any chain, which would change the order of a later seed's tasks.
        while let Some(popped) = queue.pop(None) {
            tasks.push(popped.task);
        }
        tasks.extend(self.yielded.take());
        for injector in [&runtime.urgent_injector, &runtime.injector] {
            while !injector.is_empty() {
                tasks.extend(injector.steal().success());
            }
        }
    }
}

impl Shared {
    /// Queues a task for a caller that has no processor.
    pub(crate) fn inject(&self, task: Runnable) {
        let injector = if task.is_urgent() { &self.urgent_injector } else { &self.injector };
        injector.push(task);
        // An injector has no lock to do this for us.
        fence(SeqCst);
        self.notify(WakePolicy::Now);
    }

    pub(super) fn has_injected_work(&self) -> bool {
        !self.injector.is_empty() || !self.urgent_injector.is_empty()
    }

    /// Adds to `woken` the tasks whose timers are `overdue` by so long, or whose sockets are ready. Sockets
    /// are polled only if nobody has for a tenth of that.
    pub(super) fn collect_events(&self, now: u64, overdue: u64, woken: &mut Vec<Runnable>) {
        for processor in &self.processors {
            if processor.timers.earliest().saturating_add(overdue) <= now {
                processor.timers.fire(now, self, woken);
            }
        }
        self.poller.poll_if_older(now, overdue / 10, woken);
        self.send_strangers_home(woken);
    }

    /// A socket may also wake the tasks of another runtime.
    pub(super) fn send_strangers_home(&self, woken: &mut Vec<Runnable>) {
        let is_stranger = |task: &Runnable| !std::ptr::eq(task.runtime(), self);
        while let Some(place) = woken.iter().rposition(is_stranger) {
            ready_from_outside(woken.remove(place).into_urgent());
        }
    }

    /// Queues the tasks that an event has woken, for a caller that has no processor.
    pub(super) fn inject_urgent(&self, tasks: impl Iterator<Item = Runnable>) {
        for task in tasks {
            self.inject(task.into_urgent());
        }
    }
}
