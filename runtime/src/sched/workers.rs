//! A runtime's workers: starting them, passing processors between them, and retiring them.
//!
//! A worker may lose its processor at any moment, and notices when it next queues or picks a task. After
//! its turn it waits as a *spare* until it is called again, and retires if that takes long.

use super::state::{NO_PROCESSOR, Pool, Processor, Shared, Worker, WorkerInfo, WorkerRef, Workers};
use crate::task::record::Runnable;
use gopark_lanes::sys::mailbox::LoopStack;
use gopark_lanes::util::threads::{self, Thread};
use std::io;
use std::sync::MutexGuard;
use std::sync::atomic::{Ordering::*, fence};
use std::time::{Duration, Instant};

/// `blocking` calls run on it, so it is at least what a plain thread gets.
const STACK_SIZE: usize = 2 << 20;
/// Starting a thread takes some 50 us, so a load that needs a spare once a second hardly pays for it.
const RETIRE_AFTER: Duration = Duration::from_secs(1);

/// What a spare is called for.
pub(super) enum Call {
    /// To work on the processor that it has been given, if it still has that.
    Work,
    /// To give one task one turn, without a processor. The task is expected to block its thread.
    Errand(Runnable),
    Exit,
}

impl WorkerInfo {
    /// For whoever has taken the worker from the spares.
    pub(super) fn call(&self, call: Call) {
        self.is_on_errand.store(matches!(call, Call::Errand(_)), Relaxed);
        let earlier = self.next_call.lock().replace(call);
        debug_assert!(earlier.is_none(), "a spare was called twice");
        self.parker.unpark();
    }
}

impl Workers {
    pub(crate) fn all(&self) -> impl Iterator<Item = WorkerRef> {
        self.all.iter()
    }

    pub(crate) fn threads(&self) -> usize {
        self.pool.lock().count
    }
}

impl Shared {
    pub(crate) fn start_workers(&self) -> io::Result<()> {
        for processor in &self.processors[..self.config.procs] {
            self.hand_off(processor, None)?;
        }
        Ok(())
    }

    /// Gives `processor` to a spare, if `holder` still has it.
    #[doc(alias = "handoffp")]
    pub(super) fn hand_off(
        &self,
        processor: &Processor,
        holder: Option<WorkerRef>,
    ) -> io::Result<()> {
        let spare = self.take_spare()?;
        self.pass_on(processor, holder, Some(spare));
        spare.call(Call::Work);
        Ok(())
    }

    /// Passes `processor` from one worker to another. Returns false if the first no longer has it.
    pub(super) fn pass_on(
        &self,
        processor: &Processor,
        from: Option<WorkerRef>,
        to: Option<WorkerRef>,
    ) -> bool {
        let pool = self.workers.pool.lock();
        let has_it = processor.worker.get() == from;
        if has_it {
            self.reassign(pool, processor, to);
        }
        has_it
    }

    /// The one place where a processor changes hands.
    fn reassign(&self, pool: MutexGuard<'_, Pool>, processor: &Processor, to: Option<WorkerRef>) {
        let from = processor.worker.get();
        if let Some(from) = from {
            if let Some(trace) = &self.trace {
                trace.note_track(&from);
            }
            let had = from.processor.swap(NO_PROCESSOR, Relaxed);
            debug_assert_eq!(had, processor.index, "a processor and its worker disagree");
        }
        if let Some(to) = to {
            let had = to.processor.swap(processor.index, Relaxed);
            debug_assert_eq!(had, NO_PROCESSOR, "a worker was given a second processor");
        }
        processor.worker.set(to);
        processor.needs_relief.store(false, Relaxed);
        drop(pool);
        // The old worker may have run out of tasks meanwhile, and must not sleep on without a processor.
        let is_old = |sleeper| Some(sleeper) == from;
        self.idle.wake_where(is_old, |sleeper, is_polling| self.wake(sleeper, is_polling));
    }

    /// A spare, or a new worker. It waits until the caller [calls](WorkerInfo::call) it.
    pub(super) fn take_spare(&self) -> io::Result<WorkerRef> {
        let mut pool = self.workers.pool.lock();
        if let Some(spare) = pool.spares.pop_back() {
            return Ok(spare);
        }
        if pool.count >= self.config.procs + self.config.max_threads + self.config.reserve_threads {
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        pool.count += 1;
        let new =
            |index| WorkerInfo { index, processor: NO_PROCESSOR.into(), ..Default::default() };
        let worker = pool.vacant.pop().unwrap_or_else(|| self.workers.all.push(new));
        drop(pool);

        let started = self.start_thread(worker);
        let mut pool = self.workers.pool.lock();
        match started {
            Ok(thread) => {
                pool.threads.insert(worker.index, thread);
                Ok(worker)
            }
            Err(cause) => {
                pool.count -= 1;
                pool.vacant.push(worker);
                Err(cause)
            }
        }
    }

    fn start_thread(&self, info: WorkerRef) -> io::Result<Thread> {
        let stack_size = STACK_SIZE.max(self.config.stack_size);
        let is_portable = self.config.fallbacks.handoff;
        let loop_stack = if is_portable { Some(LoopStack::new(stack_size)?) } else { None };
        let runtime = self.to_arc();
        threads::start("gopark-worker", stack_size, self.cores.clone(), move || {
            Worker::run(&runtime, info, loop_stack, Worker::live);
            runtime.retire(info);
        })
    }

    fn retire(&self, worker: WorkerRef) {
        let mut pool = self.workers.pool.lock();
        // If the runtime is stopping, `join_workers` has taken our thread.
        let Some(me) = pool.threads.remove(&worker.index) else { return };
        pool.vacant.push(worker);
        let before = pool.last_retired.replace(me);
        drop(pool);
        if let Some(thread) = before {
            threads::join(thread);
        }
    }

    /// Waits for every worker to exit. The runtime is stopping.
    pub(crate) fn join_workers(&self) {
        let mut pool = self.workers.pool.lock();
        for spare in pool.spares.drain(..) {
            spare.call(Call::Exit);
        }
        let mut threads: Vec<_> = pool.threads.drain().map(|(_, thread)| thread).collect();
        threads.extend(pool.last_retired.take());
        pool.count = 0;
        drop(pool);
        self.idle.wake_where(|_| true, |sleeper, is_polling| self.wake(sleeper, is_polling));
        for thread in threads {
            threads::join(thread);
        }
    }
}

impl Worker {
    /// The life of a worker.
    fn live(&self) {
        let mut call = self.wait_for_call(None);
        if let Some(simulation) = &self.runtime.simulation {
            simulation.driver.drive(self);
        }
        loop {
            self.adopt_processor();
            // It knows nothing yet of the turns to come, so it begins with maintenance.
            self.turns_left.set(0);
            self.turns_between.set(1);
            match call {
                Call::Work if self.has_urgent_processor() => self.work_urgently(),
                Call::Work => self.work(None),
                Call::Errand(task) => self.work(Some(task)),
                Call::Exit => return,
            }
            self.flush_caches();
            self.info.is_on_errand.store(false, Relaxed);
            call = self.wait_as_spare();
        }
    }

    fn has_urgent_processor(&self) -> bool {
        self.info.processor() == Some(self.runtime.config.procs)
    }

    fn wait_as_spare(&self) -> Call {
        let runtime = &*self.runtime;
        let mut pool = runtime.workers.pool.lock();
        if runtime.is_stopping() {
            return Call::Exit;
        }
        let needs_relief = |processor: &&Processor| processor.needs_relief.load(Relaxed);
        if let Some(processor) = runtime.processors.iter().find(needs_relief) {
            runtime.reassign(pool, processor, Some(self.info));
            return Call::Work;
        }
        pool.spares.push_back(self.info);
        drop(pool);
        fence(SeqCst);
        runtime.note_idle();
        runtime.monitor.resume();
        self.wait_for_call(Some(Instant::now() + RETIRE_AFTER))
    }

    fn wait_for_call(&self, mut retire_at: Option<Instant>) -> Call {
        loop {
            if let Some(call) = self.info.next_call.lock().take() {
                return call;
            }
            let left = retire_at.map(|time| time.saturating_duration_since(Instant::now()));
            if left != Some(Duration::ZERO) {
                self.info.parker.park(left);
                continue;
            }
            let mut pool = self.runtime.workers.pool.lock();
            if let Some(place) = pool.spares.iter().position(|&spare| spare == self.info) {
                pool.spares.remove(place);
                pool.count -= 1;
                return Call::Exit;
            }
            // Somebody has just taken us from the spares, and is about to call.
            retire_at = None;
        }
    }

    /// Hands off our processor, for a runtime without a monitor. If no spare can be had, the next worker
    /// that comes free takes it.
    pub(crate) fn give_up_processor(&self) {
        if let Some(processor) = self.processor() {
            processor.needs_relief.store(true, Relaxed);
            let _ = self.runtime.hand_off(processor, Some(self.info));
        }
    }

    /// Has a spare work on our processor while `wait` blocks this thread, and then takes it back.
    pub(super) fn lend_processor(&self, wait: impl FnOnce()) {
        let runtime = &*self.runtime;
        let processor = self.processor().filter(|_| runtime.config.monitor);
        let lent =
            processor.filter(|processor| runtime.hand_off(processor, Some(self.info)).is_ok());
        wait();
        if let Some(processor) = lent {
            runtime.reassign(runtime.workers.pool.lock(), processor, Some(self.info));
            // If the spare was asleep, the monitor may be too.
            runtime.monitor.resume();
        }
    }

    /// Takes note of the processor that we were given, if any, and goes to its core.
    fn adopt_processor(&self) {
        let ordinary = self.info.processor().filter(|_| !self.has_urgent_processor());
        if let Some(index) = ordinary {
            self.last_processor.set(index);
        }
        if let Some(cores) = &self.runtime.cores {
            match ordinary {
                Some(index) => cores.pin(index),
                None => cores.unpin(),
            }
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
}
