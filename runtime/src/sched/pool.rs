//! A runtime's workers: starting them, giving them processors, and retiring them.
//!
//! A worker may lose its processor at any moment, and notices when it next queues or picks a task. Then
//! it waits as a *spare* until it
//! is called again, and retires if that takes long.

use super::idle::WakePolicy;
use super::remote::{Remote, RemoteRef};
use super::shared::Shared;
use super::worker::Worker;
use crate::sys::{mailbox::LoopStack, signal::SignalStack};
use crate::util::clock::{self, SECOND};
use crate::util::lock::SlowLock;
use crate::util::runtime_ref::Pinned;
use crate::util::threads;
use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::MutexGuard;
use std::sync::atomic::{Ordering::*, fence};
use std::thread::JoinHandle;
use std::time::Duration;

/// `blocking` calls run on it, so it is at least what a plain thread gets.
const STACK_SIZE: usize = 2 << 20;
/// Starting a thread takes some 50 us, so a load that needs a spare once a second hardly pays for it.
const RETIRE_AFTER: u64 = SECOND;

#[derive(Default)]
pub(crate) struct WorkerPool {
    remotes: Pinned<Remote>,
    state: SlowLock<PoolState>,
}

#[derive(Default)]
struct PoolState {
    /// By the index of their remotes.
    threads: HashMap<usize, JoinHandle<()>>,
    /// The longest idle first.
    spares: VecDeque<RemoteRef>,
    vacant: Vec<RemoteRef>,
    /// Processors whose holders asked in vain for a spare.
    pending_hand_offs: HashMap<usize, RemoteRef>,
    /// Each thread that retires joins the one before it.
    last_retired: Option<JoinHandle<()>>,
}

impl WorkerPool {
    pub(crate) fn remotes(&self) -> impl Iterator<Item = RemoteRef> {
        self.remotes.iter()
    }

    pub(crate) fn threads(&self) -> usize {
        self.state.lock().threads.len()
    }
}

impl Shared {
    /// Gives `processor` to another worker, if `holder` still has it.
    pub(crate) fn hand_off(&self, processor: usize, holder: Option<RemoteRef>) -> io::Result<()> {
        self.hand_off_locked(self.workers.state.lock(), processor, holder)
    }

    /// As `hand_off`, but if no spare can be had, the next worker that comes free takes the processor.
    pub(super) fn hand_off_when_possible(&self, processor: usize, holder: RemoteRef) {
        let mut state = self.workers.state.lock();
        if self.processors[processor].remote.get() == Some(holder) {
            state.pending_hand_offs.insert(processor, holder);
            let _ = self.hand_off_locked(state, processor, Some(holder));
        }
    }

    fn hand_off_locked(
        &self,
        mut state: MutexGuard<'_, PoolState>,
        processor: usize,
        holder: Option<RemoteRef>,
    ) -> io::Result<()> {
        let place = &self.processors[processor].remote;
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
        self.idle.wake_where(
            |remote| Some(remote) == holder,
            |remote, polling| self.wake(remote, polling),
        );
        spare.parker.unpark();
        Ok(())
    }

    /// Has a worker without a processor run the urgent tasks.
    pub(super) fn start_urgent_worker(&self) -> io::Result<RemoteRef> {
        let mut state = self.workers.state.lock();
        let spare = self.take_spare(&mut state)?;
        spare.is_urgent_worker.store(true, Relaxed);
        drop(state);
        spare.parker.unpark();
        Ok(spare)
    }

    /// Moves the tasks on a remote without a processor to where they will be found.
    #[cold]
    pub(super) fn drain_queue(&self, remote: &Remote) {
        // The others may be a batch that takes minutes, which timers and sockets must not wait for.
        let mut tasks = Vec::new();
        remote.queue.drain(&mut tasks);
        if !tasks.is_empty() {
            let (mut urgent, mut others) =
                tasks.into_iter().partition(|task| task.woke_for_an_event());
            self.urgent.append(&mut urgent);
            self.injector.append(&mut others);
            self.notify(WakePolicy::Now);
        }
    }

    /// A spare, or a new worker. It reads its processor once the state is unlocked.
    fn take_spare(&self, state: &mut PoolState) -> io::Result<RemoteRef> {
        if let Some(remote) = state.spares.pop_back() {
            remote.is_spare.store(false, Relaxed);
            return Ok(remote);
        }
        if state.threads.len() >= self.config.procs.saturating_add(self.config.max_threads) {
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        let signal_stack = SignalStack::new()?;
        let stack_size = STACK_SIZE.max(self.config.stack_size);
        let loop_stack =
            self.config.fallbacks.handoff.then(|| LoopStack::new(stack_size)).transpose()?;
        let remote = state.vacant.pop().unwrap_or_else(|| self.workers.remotes.push(Remote::new));
        let runtime = self.to_arc();
        let body = move || signal_stack.serve(|| runtime.run_worker(remote, loop_stack));
        let thread = threads::start("gopark-worker", stack_size, self.cores.clone(), body);
        state.threads.insert(remote.index, thread.inspect_err(|_| state.vacant.push(remote))?);
        Ok(remote)
    }

    /// The life of a worker.
    fn run_worker(&self, remote: RemoteRef, loop_stack: Option<LoopStack>) {
        drop(self.workers.state.lock());
        Worker::run(self, remote, loop_stack, |worker| {
            if let Some(simulation) = &self.simulation {
                simulation.driver.drive(worker);
            }
            loop {
                worker.adopt_processor();
                worker.work();
                worker.flush_caches();
                if !self.wait_as_spare(remote) {
                    break;
                }
            }
        });
        let mut state = self.workers.state.lock();
        // If the runtime is stopping, our handle is taken already.
        if let Some(me) = state.threads.remove(&remote.index) {
            state.vacant.push(remote);
            let before = state.last_retired.replace(me);
            drop(state);
            before.into_iter().for_each(threads::join);
        }
    }

    /// Returns whether the worker was called again.
    fn wait_as_spare(&self, remote: RemoteRef) -> bool {
        let retire_at = clock::real() + RETIRE_AFTER;
        let mut state = self.workers.state.lock();
        if self.is_stopping() {
            return false;
        }
        remote.is_urgent_worker.store(false, Relaxed);
        remote.is_spare.store(true, Relaxed);
        state.spares.push_back(remote);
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
            if !remote.is_spare.load(Relaxed) {
                return true;
            }
            if left == 0 || self.is_stopping() {
                let place = state.spares.iter().position(|&other| other == remote);
                place.and_then(|place| state.spares.remove(place));
                remote.is_spare.store(false, Relaxed);
                return false;
            }
            drop(state);
            remote.parker.park(Some(Duration::from_nanos(left)));
        }
    }

    /// Waits for every worker to exit. The runtime is stopping.
    pub(super) fn join_workers(&self) {
        let mut state = self.workers.state.lock();
        state.spares.drain(..).for_each(|remote| remote.parker.unpark());
        let (threads, retired) = (std::mem::take(&mut state.threads), state.last_retired.take());
        drop(state);
        self.idle.wake_where(|_| true, |remote, is_polling| self.wake(remote, is_polling));
        threads.into_values().chain(retired).for_each(threads::join);
    }
}
