//! loom models of [`Idle`] together with a real [`RunQueue`]. Each worker takes one task and is then busy
//! for ever, so a lost wake-up is a deadlock.

#![allow(unsafe_code)]

use super::idle::{Idle, WakePolicy};
use super::queue::RunQueue;
use crate::task::record::{Record, Runnable};
use gopark_lanes::util::runtime_ref::RuntimeRef;
use loom::sync::atomic::{AtomicUsize, Ordering::*, fence};
use loom::sync::{Arc, Condvar, Mutex};
use std::ptr::NonNull;

/// Where the tasks are queued.
#[derive(Clone, Copy)]
enum Place {
    Runnext,
    Ordinary,
    Injector,
}

struct World {
    idle: Idle<usize>,
    queue: RunQueue,
    /// Stands for every task.
    record: Record,
    /// The length of an injector, whose own atomics loom cannot see.
    injected: AtomicUsize,
    parkers: [(Mutex<bool>, Condvar); 2],
}

impl World {
    fn queue_task(&self, place: Place) {
        // SAFETY: the record outlives the threads, and nobody runs it.
        let task = unsafe { Runnable::new(RuntimeRef::new(&self.record)) };
        match place {
            Place::Runnext => self.queue.push_runnext(task, true),
            Place::Ordinary => self.queue.push_all(std::iter::once(task)),
            Place::Injector => {
                self.injected.fetch_add(1, Relaxed);
                fence(SeqCst);
                return self.notify(WakePolicy::Now);
            }
        }
        self.notify(WakePolicy::Soon);
    }

    fn take_task(&self) -> bool {
        self.queue.pop(None).is_some()
            || self.injected.fetch_update(Relaxed, Relaxed, |len| len.checked_sub(1)).is_ok()
    }

    fn notify(&self, policy: WakePolicy) {
        self.idle.notify(policy, |worker, _| {
            let (rung, bell) = &self.parkers[worker];
            *rung.lock().unwrap() = true;
            bell.notify_one();
        });
    }

    fn park(&self, worker: usize) {
        let (rung, bell) = &self.parkers[worker];
        let mut rung = rung.lock().unwrap();
        while !std::mem::take(&mut *rung) {
            rung = bell.wait(rung).unwrap();
        }
    }

    fn look_again(&self, policy: WakePolicy) {
        if self.injected.load(Relaxed) > 0 {
            self.notify(WakePolicy::Now);
        } else if self.queue.surely_has_work() {
            self.notify(policy);
        }
    }

    fn search(&self, me: usize, mut would_nap: bool) {
        let mut is_searcher = self.idle.start_searching();
        while !is_searcher || !self.take_task() {
            let role = self.idle.fall_asleep(me, is_searcher, std::mem::take(&mut would_nap));
            self.look_again(WakePolicy::Soon);
            // A nap ends by itself.
            if !role.napping {
                self.park(me);
            }
            self.idle.wake_up(me);
            is_searcher = true;
        }
        if self.idle.stop_searching() {
            self.look_again(WakePolicy::Now);
        }
    }
}

fn every_task_finds_a_worker(workers: usize, would_nap: bool) {
    for place in [Place::Runnext, Place::Ordinary, Place::Injector] {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound = Some(if workers == 1 { 4 } else { 2 });
        builder.check(move || {
            // SAFETY: a queue asks a task only whether it is urgent, which follows neither pointer.
            let record = unsafe {
                Record::new(
                    RuntimeRef::new(NonNull::dangling()),
                    RuntimeRef::new(NonNull::dangling()),
                )
            };
            let world = Arc::new(World {
                idle: Idle::new(workers),
                queue: RunQueue::new(),
                record,
                injected: AtomicUsize::new(0),
                parkers: Default::default(),
            });
            let start = |me| {
                let world = world.clone();
                loom::thread::spawn(move || world.search(me, would_nap && me == 0))
            };
            let threads: Vec<_> = (0..workers).map(start).collect();
            for _ in 0..workers {
                world.queue_task(place);
            }
            for thread in threads {
                thread.join().unwrap();
            }
            assert!(!world.idle.any() && !world.idle.is_polling());
        });
    }
}

#[test]
fn a_task_queued_as_the_worker_falls_asleep_wakes_it() {
    every_task_finds_a_worker(1, false);
}

#[test]
fn the_last_searcher_passes_the_wake_up_on() {
    every_task_finds_a_worker(2, false);
}

#[test]
fn a_napping_worker_that_leaves_strands_nothing() {
    every_task_finds_a_worker(1, true);
    every_task_finds_a_worker(2, true);
}
