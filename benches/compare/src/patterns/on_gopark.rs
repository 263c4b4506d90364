//! The patterns on gopark's default runtime.

use std::time::Instant;

use gopark::sync::{Cond, Mutex, RwLock, WaitGroup};
use gopark::{scope, spawn, timer};

use super::{flood_task, tail};
use crate::case::Program;
use crate::workloads::{Size, TOTAL};

/// In `rwlock`, one operation in this many is a write.
const WRITE_EVERY: u64 = 100;

pub fn run(program: Program, size: Size) -> u64 {
    match program {
        Program::Fib => fib(size.tasks),
        Program::Tree => tree(size.tasks),
        Program::Flood => flood(size.tasks),
        Program::RwLock => rwlock(size),
        Program::Barrier => barrier(size),
        Program::Tail => sleepers_beside_work(size),
        _ => unreachable!("the program is no pattern"),
    }
}

/// Runs `count` tasks to their ends, and gives each its number.
pub fn on_tasks(count: u64, task: impl Fn(u64) + Sync) {
    let task = &task;
    scope(|scope| {
        for index in 0..count {
            scope.spawn(move || task(index));
        }
    });
}

/// A Fibonacci number: spawns one branch, computes the other, and joins.
fn fib(n: u64) -> u64 {
    if n < 2 {
        return n;
    }
    let left = spawn(move || fib(n - 1));
    let right = fib(n - 2);
    left.join().unwrap() + right
}

/// The same with both branches spawned.
fn tree(n: u64) -> u64 {
    if n < 2 {
        return n;
    }
    let left = spawn(move || tree(n - 1));
    let right = spawn(move || tree(n - 2));
    left.join().unwrap() + right.join().unwrap()
}

/// Spawns short tasks as fast as it can, and waits for them.
fn flood(tasks: u64) -> u64 {
    let group = WaitGroup::new();
    for index in 0..tasks {
        group.spawn(move || flood_task(index));
    }
    group.wait();
    TOTAL.take()
}

/// `tasks` tasks use one lock `repeats` times each. A write adds one to both halves of a pair. The
/// checksum is the reads that found them equal, plus the writes that were not lost.
fn rwlock(Size { tasks, repeats }: Size) -> u64 {
    let pair = RwLock::new((0u64, 0u64));
    on_tasks(tasks, |_| {
        let mut whole = 0;
        for operation in 0..repeats {
            if operation.is_multiple_of(WRITE_EVERY) {
                let mut pair = pair.write();
                pair.0 += 1;
                pair.1 += 1;
            } else {
                let pair = pair.read();
                whole += u64::from(pair.0 == pair.1);
            }
        }
        TOTAL.add(whole);
    });
    TOTAL.take() + pair.into_inner().0
}

/// `tasks` tasks meet `repeats` times at a Mutex and a Cond's broadcast. The checksum is the arrivals
/// that left in the next round, and so neither early nor late.
fn barrier(Size { tasks, repeats }: Size) -> u64 {
    struct Meeting {
        arrived: u64,
        round: u64,
    }
    let meeting = Mutex::new(Meeting { arrived: 0, round: 0 });
    let all_arrived = Cond::new();
    on_tasks(tasks, |_| {
        let mut on_time = 0;
        for round in 0..repeats {
            let mut meeting = meeting.lock();
            meeting.arrived = (meeting.arrived + 1) % tasks;
            if meeting.arrived == 0 {
                meeting.round += 1;
                all_arrived.broadcast();
            }
            while meeting.round == round {
                all_arrived.wait(&mut meeting);
            }
            on_time += u64::from(meeting.round == round + 1);
        }
        TOTAL.add(on_time);
    });
    TOTAL.take()
}

/// See [`tail`]. The task after the last sleeper computes.
fn sleepers_beside_work(size: Size) -> u64 {
    on_tasks(size.tasks + 1, |task| {
        if task == size.tasks {
            for _ in 0..tail::stretches(size) {
                timer::sleep(tail::PAUSE);
                tail::compute_a_stretch();
            }
            return;
        }
        timer::sleep(tail::offset(task, size));
        let mut sleeps = Vec::with_capacity(size.repeats as usize);
        for _ in 0..size.repeats {
            let start = Instant::now();
            timer::sleep(tail::PERIOD);
            sleeps.push(start.elapsed());
        }
        tail::record(sleeps);
    });
    TOTAL.take()
}
