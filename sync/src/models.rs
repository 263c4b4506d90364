//! loom models of each state machine. A timed wait times out at once here, so its timeout races
//! everything else. loom reports a lost wake-up as a deadlock, and a missing ordering as a race on a
//! [`Data`].

#![allow(unsafe_code)]

use crate::cond::Relock;
use crate::raw::{RawMutex, RawRwLock};
use crate::{Cond, Once, Semaphore, WaitGroup};
use gopark_runtime::layer::{Deadline, model};
use loom::cell::UnsafeCell;
use loom::thread::{self, JoinHandle};
use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

const NEVER: Deadline = Deadline::NEVER;

/// A deadline that a waiter joins the line for.
fn soon() -> Deadline {
    Deadline::after(Duration::from_secs(3600))
}

// loom runs all threads of a model on one real thread.
thread_local! {
    static TIME: Cell<u64> = const { Cell::new(0) };
    static TICK: Cell<u64> = const { Cell::new(0) };
}

/// The mutex's clock, which must be the same in every run of a schedule.
pub(crate) fn nanos() -> u64 {
    TIME.replace(TIME.get() + TICK.get())
}

/// Runs a model with a clock by which no waiter starves, and with one by which all do.
fn model_in_both_modes(body: fn()) {
    for tick in [0, 2_000_000] {
        model(move || {
            TIME.set(0);
            TICK.set(tick);
            body();
        });
    }
}

/// A number that only the primitive under test protects.
#[derive(Default)]
struct Data(UnsafeCell<u32>);

impl Data {
    fn get(&self) -> u32 {
        // SAFETY: loom checks the access before it happens.
        self.0.with(|data| unsafe { *data })
    }

    fn add(&self, n: u32) {
        // SAFETY: as above.
        self.0.with_mut(|data| unsafe { *data += n });
    }
}

fn fork<S: 'static, T: 'static>(
    shared: &Rc<S>,
    f: impl FnOnce(&S) -> T + 'static,
) -> JoinHandle<T> {
    let shared = shared.clone();
    thread::spawn(move || f(&shared))
}

struct Locked {
    mutex: RawMutex,
    cond: Cond,
    data: Data,
}

impl Locked {
    fn new() -> Rc<Locked> {
        Rc::new(Locked { mutex: RawMutex::new(), cond: Cond::new(), data: Data::default() })
    }

    fn lock(&self) {
        assert!(self.mutex.acquire(|| NEVER));
    }

    fn increment(&self, until: Deadline) -> u32 {
        let acquired = self.mutex.acquire(|| until);
        if acquired {
            self.data.add(1);
            self.mutex.release();
        }
        acquired.into()
    }

    fn wait(&self, until: Deadline) -> bool {
        self.cond.park(&mut &self.mutex, until)
    }
}

impl Relock for &RawMutex {
    unsafe fn release(mutex: &mut Self) {
        RawMutex::release(mutex);
    }

    unsafe fn reacquire(mutex: &mut Self) {
        mutex.acquire_uninterruptibly();
    }
}

/// Two threads want the mutex while its holder unlocks it and barges in again.
fn contend_with_a_barger(deadlines: [Deadline; 2]) {
    let shared = Locked::new();
    shared.lock();
    let others = deadlines.map(|until| fork(&shared, move |shared| shared.increment(until)));
    shared.mutex.release();
    shared.lock();
    shared.data.add(1);
    // Lets a woken waiter find the lock taken, without using up a preemption.
    thread::yield_now();
    shared.mutex.release();
    let acquired: u32 = others.map(|other| other.join().unwrap()).iter().sum();
    assert_eq!(shared.data.get(), 1 + acquired);
    assert!(shared.mutex.is_at_rest());
}

#[test]
fn mutex_excludes_and_wakes_every_waiter() {
    model_in_both_modes(|| contend_with_a_barger([NEVER, NEVER]));
}

#[test]
fn mutex_waiter_that_gives_up_strands_nobody() {
    model_in_both_modes(|| contend_with_a_barger([soon(), NEVER]));
}

#[test]
fn cond_loses_no_signal_sent_after_the_unlock() {
    model_in_both_modes(|| {
        let shared = Locked::new();
        shared.lock();
        let signaller = fork(&shared, |shared| {
            shared.increment(NEVER);
            shared.cond.signal();
        });
        assert!(shared.wait(NEVER));
        assert_eq!(shared.data.get(), 1);
        shared.mutex.release();
        signaller.join().unwrap();
    });
}

#[test]
fn cond_waiter_that_times_out_swallows_no_signal() {
    model(|| {
        let shared = Locked::new();
        shared.lock();
        let untimed = fork(&shared, |shared| {
            shared.lock();
            let signaller_came_first = shared.data.get() > 0;
            assert!(signaller_came_first || shared.wait(NEVER));
            shared.mutex.release();
        });
        let signaller = fork(&shared, |shared| {
            shared.increment(NEVER);
            shared.cond.signal();
        });
        let signalled = shared.wait(soon());
        shared.mutex.release();
        if signalled {
            shared.cond.signal();
        }
        untimed.join().unwrap();
        signaller.join().unwrap();
    });
}

#[test]
fn cond_broadcast_reaches_every_waiter() {
    model(|| {
        let shared = Locked::new();
        let waiters = [(); 2].map(|()| {
            fork(&shared, |shared| {
                shared.lock();
                assert!(shared.data.get() == 1 || shared.wait(NEVER));
                assert_eq!(shared.data.get(), 1);
                shared.mutex.release();
            })
        });
        shared.increment(NEVER);
        shared.cond.broadcast();
        waiters.into_iter().for_each(|waiter| waiter.join().unwrap());
    });
}

type Shared = (RawRwLock, Data);

fn read((lock, data): &Shared, until: Deadline) {
    if lock.acquire(RawRwLock::READ, || until) {
        data.get();
        lock.release_read();
    }
}

fn write((lock, data): &Shared, until: Deadline) {
    if lock.acquire(RawRwLock::WRITE, || until) {
        data.add(1);
        lock.release_write();
    }
}

#[test]
fn rwlock_excludes_and_wakes_every_waiter() {
    for (reader, writer) in [(NEVER, NEVER), (soon(), NEVER), (NEVER, soon())] {
        for third in [read, write] {
            model(move || {
                let shared = Rc::new((RawRwLock::new(), Data::default()));
                let reader = fork(&shared, move |shared| read(shared, reader));
                let writer = fork(&shared, move |shared| write(shared, writer));
                third(&shared, NEVER);
                reader.join().unwrap();
                writer.join().unwrap();
                assert!(shared.0.try_acquire(RawRwLock::WRITE));
            });
        }
    }
}

#[test]
fn rwlock_writer_that_gives_up_lets_readers_join_the_holder() {
    model(|| {
        let shared = Rc::new((RawRwLock::new(), Data::default()));
        assert!(shared.0.try_acquire(RawRwLock::READ));
        let writer = fork(&shared, |shared| write(shared, soon()));
        fork(&shared, |shared| read(shared, NEVER)).join().unwrap();
        writer.join().unwrap();
        assert_eq!(shared.1.get(), 0);
    });
}

#[test]
fn rwlock_downgrade_keeps_writers_out() {
    model(|| {
        let shared = Rc::new((RawRwLock::new(), Data::default()));
        assert!(shared.0.try_acquire(RawRwLock::WRITE));
        let others = [read, write].map(|other| fork(&shared, move |shared| other(shared, NEVER)));
        shared.1.add(10);
        shared.0.downgrade_to_read();
        assert_eq!(shared.1.get(), 10);
        shared.0.release_read();
        others.into_iter().for_each(|other| other.join().unwrap());
    });
}

#[test]
fn wait_group_publishes_the_work_of_all() {
    for until in [NEVER, soon()] {
        model(move || {
            let shared = Rc::new((WaitGroup::new(), [Data::default(), Data::default()]));
            shared.0.add(2);
            for index in 0..2 {
                fork(&shared, move |(group, data)| {
                    data[index].add(1);
                    group.done();
                });
            }
            if !shared.0.wait_until(until) {
                shared.0.wait();
            }
            assert_eq!(shared.1[0].get() + shared.1[1].get(), 2);
        });
    }
}

#[test]
fn wait_group_does_not_wake_the_next_round_for_the_last() {
    model(|| {
        let group = Rc::new(WaitGroup::new());
        group.add(1);
        let worker = fork(&group, WaitGroup::done);
        if !group.wait_until(soon()) {
            group.wait();
        }
        group.add(1);
        assert!(!group.wait_until(soon()));
        worker.join().unwrap();
    });
}

#[test]
fn semaphore_excludes_and_loses_no_permit() {
    for until in [NEVER, soon()] {
        model(move || {
            let shared = Rc::new((Semaphore::new(3), Data::default()));
            let enter = |(semaphore, data): &(Semaphore, Data), until| {
                if let Some(_permit) = semaphore.acquire_until(2, || until) {
                    data.add(1);
                }
            };
            let others = [until, NEVER].map(|until| fork(&shared, move |s| enter(s, until)));
            enter(&shared, NEVER);
            others.into_iter().for_each(|other| other.join().unwrap());
            assert!(shared.0.try_acquire_many(3).is_some());
            assert_eq!(shared.0.available_permits(), 3);
        });
    }
}

#[test]
fn semaphore_waiter_that_gives_up_strands_nobody() {
    model(|| {
        let semaphore = Rc::new(Semaphore::new(0));
        let greedy = fork(&semaphore, |semaphore| semaphore.acquire_until(2, soon).is_some());
        let modest = fork(&semaphore, |semaphore| semaphore.acquire().forget());
        semaphore.add_permits(1);
        modest.join().unwrap();
        assert!(!greedy.join().unwrap());
    });
}

#[test]
fn once_runs_one_closure_and_publishes_it() {
    model(|| {
        let shared = Rc::new((Once::new(), Data::default()));
        let call = |(once, data): &(Once, Data)| {
            once.call_once(|| data.add(1));
            assert_eq!(data.get(), 1);
        };
        let caller = fork(&shared, call);
        let waiter = fork(&shared, |(once, data)| {
            if !once.wait_until(false, soon()) {
                once.wait();
            }
            assert_eq!(data.get(), 1);
        });
        call(&shared);
        caller.join().unwrap();
        waiter.join().unwrap();
    });
}
