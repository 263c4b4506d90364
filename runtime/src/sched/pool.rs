//! A runtime's workers: starting them, giving them processors, and retiring them.
//!
//! A worker may lose its processor at any moment, and notices when it next queues or picks a task. Then
//! it waits as a *spare* until it
//! is called again, and retires if that takes long.

use super::idle::WakePolicy;
use super::remote::{WorkerInfo, WorkerRef};
use super::shared::Shared;
use super::worker::Worker;
use gopark_lanes::sys::{mailbox::LoopStack, signal::SignalStack};
use gopark_lanes::util::clock::{self, SECOND};
use gopark_lanes::util::lock::SlowLock;
use gopark_lanes::util::runtime_ref::Pinned;
use gopark_lanes::util::threads;
use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::MutexGuard;
use std::sync::atomic::{Ordering::*, fence};
use std::time::Duration;

/// `blocking` calls run on it, so it is at least what a plain thread gets.
const STACK_SIZE: usize = 2 << 20;
/// Starting a thread takes some 50 us, so a load that needs a spare once a second hardly pays for it.
const RETIRE_AFTER: u64 = SECOND;

#[derive(Default)]
pub(crate) struct WorkerPool {
    remotes: Pinned<WorkerInfo>,
    state: SlowLock<PoolState>,
}

#[derive(Default)]
struct PoolState {
    /// By the index of their remotes.
    threads: HashMap<usize, threads::Thread>,
    /// The longest idle first.
    spares: VecDeque<WorkerRef>,
    vacant: Vec<WorkerRef>,
    /// Processors whose holders asked in vain for a spare.
    pending_hand_offs: HashMap<usize, WorkerRef>,
    /// Each thread that retires joins the one before it.
    last_retired: Option<threads::Thread>,
}

impl WorkerPool {
    pub(crate) fn all(&self) -> impl Iterator<Item = WorkerRef> {
        self.remotes.iter()
    }

    pub(crate) fn threads(&self) -> usize {
        self.state.lock().threads.len()
    }
}

impl Shared {
    /// Gives `processor` to another worker, if `holder` still has it.
    pub(crate) fn hand_off(&self, processor: usize, holder: Option<WorkerRef>) -> io::Result<()> {
        self.hand_off_locked(self.workers.state.lock(), processor, holder)
    }

    /// As `hand_off`, but if no spare can be had, the next worker that comes free takes the processor.
    pub(crate) fn hand_off_when_possible(&self, processor: usize, holder: WorkerRef) {
        let mut state = self.workers.state.lock();
        if self.processors[processor].info.get() == Some(holder) {
            state.pending_hand_offs.insert(processor, holder);
            let _ = self.hand_off_locked(state, processor, Some(holder));
        }
    }

    fn hand_off_locked(
        &self,
        mut state: MutexGuard<'_, PoolState>,
        processor: usize,
        holder: Option<WorkerRef>,
    ) -> io::Result<()> {
        let place = &self.processors[processor].info;
        if place.get() != holder {
            return Ok(());
        }
        let spare = self.take_spare(&mut state)?;
        state.pending_hand_offs.remove(&processor);
        spare.set_processor(Some(processor));
        place.set(Some(spare));
        holder.inspect(|holder| holder.set_processor(None));
        // A worker that falls asleep fences and then looks at this place. So it finds the spare's
        // queue, or the spare finds it asleep.
        fence(SeqCst);
        drop(state);
        holder.inspect(|holder| self.drain_queue(holder));
        // Its turn may have ended meanwhile, and it must not sleep on without a processor.
        self.idle.wake_where(|info| Some(info) == holder, |info, polling| self.wake(info, polling));
        spare.parker.unpark();
        Ok(())
    }

    /// Has a worker without a processor run the urgent tasks.
    pub(crate) fn start_urgent_worker(&self) -> io::Result<WorkerRef> {
        let mut state = self.workers.state.lock();
        let spare = self.take_spare(&mut state)?;
        spare.is_urgent_worker.store(true, Relaxed);
        drop(state);
        spare.parker.unpark();
        Ok(spare)
    }

    /// Moves the tasks on a info without a processor to where they will be found.
    #[cold]
    pub(crate) fn drain_queue(&self, info: &WorkerInfo) {
        // The others may be a batch that takes minutes, which timers and sockets must not wait for.
        let mut tasks = Vec::new();
        info.queue.drain(&mut tasks);
        if !tasks.is_empty() {
            let (mut urgent, mut others) =
                tasks.into_iter().partition(|task| task.woke_for_an_event());
            self.urgent.append(&mut urgent);
            self.injector.append(&mut others);
            self.notify(WakePolicy::Now);
        }
    }

    /// A spare, or a new worker. It reads its processor once the state is unlocked.
    fn take_spare(&self, state: &mut PoolState) -> io::Result<WorkerRef> {
        if let Some(info) = state.spares.pop_back() {
            info.is_spare.store(false, Relaxed);
            return Ok(info);
        }
        if state.threads.len() >= self.config.procs.saturating_add(self.config.max_threads) {
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        let signal_stack = SignalStack::new()?;
        let stack_size = STACK_SIZE.max(self.config.stack_size);
        let loop_stack =
            self.config.fallbacks.handoff.then(|| LoopStack::new(stack_size)).transpose()?;
        let info = state.vacant.pop().unwrap_or_else(|| self.workers.remotes.push(WorkerInfo::new));
        let runtime = self.to_arc();
        let body = move || signal_stack.serve(|| runtime.run_worker(info, loop_stack));
        let thread = threads::start("gopark-worker", stack_size, self.cores.clone(), body);
        state.threads.insert(info.index, thread.inspect_err(|_| state.vacant.push(info))?);
        Ok(info)
    }

    /// The life of a worker.
    fn run_worker(&self, info: WorkerRef, loop_stack: Option<LoopStack>) {
        drop(self.workers.state.lock());
        Worker::run(self, info, loop_stack, |worker| {
            if let Some(simulation) = &self.simulation {
                simulation.driver.drive(worker);
            }
            loop {
                worker.adopt_processor();
                worker.work();
                worker.flush_caches();
                if !self.wait_as_spare(info) {
                    break;
                }
            }
        });
        let mut state = self.workers.state.lock();
        // If the runtime is stopping, our handle is taken already.
        if let Some(me) = state.threads.remove(&info.index) {
            state.vacant.push(info);
            let before = state.last_retired.replace(me);
            drop(state);
            before.into_iter().for_each(threads::join);
        }
    }

    /// Returns whether the worker was called again.
    fn wait_as_spare(&self, info: WorkerRef) -> bool {
        let retire_at = clock::real() + RETIRE_AFTER;
        let mut state = self.workers.state.lock();
        if self.is_stopping() {
            return false;
        }
        info.is_urgent_worker.store(false, Relaxed);
        info.is_spare.store(true, Relaxed);
        state.spares.push_back(info);
        match state.pending_hand_offs.iter().next() {
            Some((&processor, &holder)) => {
                drop(self.hand_off_locked(state, processor, Some(holder)))
            }
            None => drop(state),
        }
        fence(SeqCst);
        self.note_idle();
        self.monitor.resume();
        loop {
            let left = retire_at.saturating_sub(clock::real());
            let mut state = self.workers.state.lock();
            if !info.is_spare.load(Relaxed) {
                return true;
            }
            if left == 0 || self.is_stopping() {
                let place = state.spares.iter().position(|&other| other == info);
                place.and_then(|place| state.spares.remove(place));
                info.is_spare.store(false, Relaxed);
                return false;
            }
            drop(state);
            info.parker.park(Some(Duration::from_nanos(left)));
        }
    }

    /// Waits for every worker to exit. The runtime is stopping.
    pub(crate) fn join_workers(&self) {
        let mut state = self.workers.state.lock();
        state.spares.drain(..).for_each(|info| info.parker.unpark());
        let (threads, retired) = (std::mem::take(&mut state.threads), state.last_retired.take());
        drop(state);
        self.idle.wake_where(|_| true, |info, is_polling| self.wake(info, is_polling));
        threads.into_values().chain(retired).for_each(threads::join);
    }
}
