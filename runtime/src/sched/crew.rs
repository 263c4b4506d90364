//! A runtime's workers: starting, seating and retiring them.
//!
//! A worker may lose its seat at any moment, and notices when it next queues or picks a task. It
//! keeps its queue, so none changes hands under a running task. Then it waits in *reserve* until it
//! is called again, and retires if that takes long.

use super::desk::{Desk, DeskRef};
use super::idle::Haste;
use super::shared::Shared;
use super::threads;
use super::worker::Worker;
use crate::clock::{self, SECOND};
use crate::lock::SlowLock;
use crate::resident::Resident;
use crate::sys::{process, signal::SignalStack};
use crate::task::record::Runnable;
use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::MutexGuard;
use std::sync::atomic::{Ordering::*, fence};
use std::thread::JoinHandle;
use std::time::Duration;

/// `blocking` calls run on it, so it is at least what a plain thread gets.
const STACK_SIZE: usize = 2 << 20;
const RETIRE_AFTER: u64 = SECOND;

#[derive(Default)]
pub(crate) struct Crew {
    desks: boxcar::Vec<Desk>,
    roster: SlowLock<Roster>,
}

#[derive(Default)]
struct Roster {
    /// By the index of their desks.
    threads: HashMap<usize, JoinHandle<()>>,
    /// The longest idle first.
    reserve: VecDeque<DeskRef>,
    vacant: Vec<DeskRef>,
    /// Seats whose holders asked in vain for a spare.
    seats_on_offer: HashMap<usize, DeskRef>,
    /// Each thread that retires joins the one before it.
    last_retired: Option<JoinHandle<()>>,
}

impl Crew {
    pub(crate) fn desks(&self) -> impl Iterator<Item = &Desk> {
        self.desks.iter().map(|(_, desk)| desk)
    }

    pub(crate) fn threads(&self) -> usize {
        self.roster.lock().threads.len()
    }

    /// The workers that are not in reserve.
    pub(super) fn on_duty(&self) -> usize {
        let roster = self.roster.lock();
        roster.threads.len() - roster.reserve.len()
    }
}

impl Shared {
    /// Gives `seat` to another worker, if `holder` still has it.
    pub(crate) fn reseat(&self, seat: usize, holder: Option<DeskRef>) -> io::Result<()> {
        self.reseat_with(self.crew.roster.lock(), seat, holder)
    }

    /// As `reseat`, but if no spare can be had, the next worker that comes free takes the seat.
    pub(super) fn reseat_when_possible(&self, seat: usize, holder: DeskRef) {
        let mut roster = self.crew.roster.lock();
        if self.processors[seat].desk.get() == Some(holder) {
            roster.seats_on_offer.insert(seat, holder);
            let _ = self.reseat_with(roster, seat, Some(holder));
        }
    }

    fn reseat_with(
        &self,
        mut roster: MutexGuard<'_, Roster>,
        seat: usize,
        holder: Option<DeskRef>,
    ) -> io::Result<()> {
        let place = &self.processors[seat].desk;
        if place.get() != holder {
            return Ok(());
        }
        let spare = self.enlist(&mut roster)?;
        roster.seats_on_offer.remove(&seat);
        spare.set_seat(Some(seat));
        place.set(Some(spare));
        holder.inspect(|holder| holder.set_seat(None));
        drop(roster);
        // A worker queues, fences, and checks its seat.
        fence(SeqCst);
        holder.inspect(|holder| self.clear_desk(holder));
        // Its turn may have ended meanwhile, and it must not sleep on without a seat.
        self.idle.wake_where(|desk| Some(desk) == holder, |desk, keeper| self.wake(desk, keeper));
        spare.bell.ring();
        Ok(())
    }

    /// Has a worker without a seat run the urgent tasks.
    pub(super) fn send_errand(&self) -> io::Result<DeskRef> {
        let mut roster = self.crew.roster.lock();
        let spare = self.enlist(&mut roster)?;
        spare.on_errand.store(true, Relaxed);
        drop(roster);
        spare.bell.ring();
        Ok(spare)
    }

    /// Moves the tasks on a desk without a seat to where they will be found.
    #[cold]
    pub(super) fn clear_desk(&self, desk: &Desk) {
        // The others may be a batch that takes minutes, which timers and sockets must not wait for.
        let queue =
            |task: &Runnable| if task.woke_for_an_event() { &self.urgent } else { &self.injector };
        if desk.drain().map(|task| queue(&task).push(task)).count() > 0 {
            self.notify(Haste::Now);
        }
    }

    /// A worker from the reserve, or a new one. It reads its orders once the roster is unlocked.
    fn enlist(&self, roster: &mut Roster) -> io::Result<DeskRef> {
        if let Some(desk) = roster.reserve.pop_back() {
            desk.in_reserve.store(false, Relaxed);
            return Ok(desk);
        }
        if roster.threads.len() >= self.config.procs.saturating_add(self.config.max_threads) {
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        let signal_stack = SignalStack::new()?;
        let desk = roster.vacant.pop().unwrap_or_else(|| {
            let desks = &self.crew.desks;
            // SAFETY: desks never move, and live as long as their runtime.
            unsafe { Resident::new(&desks[desks.push(Desk::new(desks.count()))]) }
        });
        let runtime = self.to_arc();
        let body = move || signal_stack.serve(|| runtime.serve_at(desk));
        let stack_size = STACK_SIZE.max(self.config.stack_size);
        let thread = threads::start("gopark-worker", stack_size, self.cores.clone(), body);
        roster.threads.insert(desk.index, thread.inspect_err(|_| roster.vacant.push(desk))?);
        Ok(desk)
    }

    /// The life of a worker.
    fn serve_at(&self, desk: DeskRef) {
        drop(self.crew.roster.lock());
        desk.thread_id.store(process::thread_id(), Relaxed);
        let queue = desk.unused_queue.lock().take().expect("a vacant desk has its queue");
        // SAFETY: the runtime lies in an `Arc`, and this thread has a share of it.
        let worker = Worker::new(unsafe { Resident::new(self) }, desk, queue);
        crate::runtime::with_ambient(self, || {
            if let Some(simulation) = &self.simulation {
                simulation.drive(&worker);
            }
            loop {
                worker.sit_down();
                worker.work();
                worker.flush_caches();
                if !self.wait_in_reserve(desk) {
                    break;
                }
            }
        });
        *desk.unused_queue.lock() = Some(worker.queue);
        let mut roster = self.crew.roster.lock();
        // If the crew is being disbanded, our handle is taken already.
        if let Some(me) = roster.threads.remove(&desk.index) {
            roster.vacant.push(desk);
            let before = roster.last_retired.replace(me);
            drop(roster);
            before.into_iter().for_each(threads::join);
        }
    }

    /// Returns whether the worker was called again.
    fn wait_in_reserve(&self, desk: DeskRef) -> bool {
        let retire_at = clock::real() + RETIRE_AFTER;
        let mut roster = self.crew.roster.lock();
        if self.is_stopping() {
            return false;
        }
        desk.on_errand.store(false, Relaxed);
        desk.in_reserve.store(true, Relaxed);
        roster.reserve.push_back(desk);
        match roster.seats_on_offer.iter().next() {
            Some((&seat, &holder)) => drop(self.reseat_with(roster, seat, Some(holder))),
            None => drop(roster),
        }
        fence(SeqCst);
        self.note_idle();
        self.monitor.rouse();
        loop {
            let left = retire_at.saturating_sub(clock::real());
            let mut roster = self.crew.roster.lock();
            if !desk.in_reserve.load(Relaxed) {
                return true;
            }
            if left == 0 || self.is_stopping() {
                let place = roster.reserve.iter().position(|&other| other == desk);
                place.and_then(|place| roster.reserve.remove(place));
                desk.in_reserve.store(false, Relaxed);
                return false;
            }
            drop(roster);
            desk.bell.sleep(Some(Duration::from_nanos(left)));
        }
    }

    /// Waits for every worker to exit. The runtime is stopping.
    pub(super) fn disband(&self) {
        let mut roster = self.crew.roster.lock();
        roster.reserve.drain(..).for_each(|desk| desk.bell.ring());
        let (threads, retired) = (std::mem::take(&mut roster.threads), roster.last_retired.take());
        drop(roster);
        self.idle.wake_where(|_| true, |desk, is_keeper| self.wake(desk, is_keeper));
        threads.into_values().chain(retired).for_each(threads::join);
    }
}
