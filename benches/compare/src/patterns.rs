//! Trees of tasks, and locks that the reference workloads leave out, on gopark. `go/patterns.go` has
//! the same in Go. Each returns a checksum.

use gopark::sync::{Cond, Mutex, RwLock, WaitGroup};
use gopark::{scope, spawn};

use crate::work::{item, work};
use crate::workloads::{Size, TOTAL};

/// The work of one task of `flood`.
pub const FLOOD_MICROS: u64 = 2;
/// In `rwlock`, one operation in this many is a write.
const WRITE_EVERY: u64 = 100;

/// Runs `count` tasks to their ends, and gives each its number.
pub fn on_tasks(count: u64, task: impl Fn(u64) + Sync) {
    let task = &task;
    scope(|scope| {
        for index in 0..count {
            scope.spawn(move || task(index));
        }
    });
}

/// The Fibonacci number that `fib` and `tree` must give.
pub fn fibonacci(n: u64) -> u64 {
    let (mut this, mut next) = (0, 1);
    for _ in 0..n {
        (this, next) = (next, this + next);
    }
    this
}

/// A Fibonacci number: spawns one branch, computes the other, and joins.
pub fn fib(n: u64) -> u64 {
    if n < 2 {
        return n;
    }
    let left = spawn(move || fib(n - 1));
    let right = fib(n - 2);
    left.join().unwrap() + right
}

/// The same with both branches spawned.
pub fn tree(n: u64) -> u64 {
    if n < 2 {
        return n;
    }
    let left = spawn(move || tree(n - 1));
    let right = spawn(move || tree(n - 2));
    left.join().unwrap() + right.join().unwrap()
}

/// Spawns `tasks` times `repeats` short tasks as fast as it can, and waits for them.
pub fn flood(Size { tasks, repeats }: Size) -> u64 {
    let group = WaitGroup::new();
    for index in 0..tasks * repeats {
        group.spawn(move || TOTAL.xor(work(item(index), FLOOD_MICROS)));
    }
    group.wait();
    TOTAL.take()
}

/// `tasks` tasks use one lock `repeats` times each. A write adds one to both halves of a pair. The
/// checksum is the reads that found them equal, plus the writes that were not lost.
pub fn rwlock(Size { tasks, repeats }: Size) -> u64 {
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
pub fn barrier(Size { tasks, repeats }: Size) -> u64 {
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
