//! The patterns on OS threads, with `parking_lot`.

use std::thread;

use parking_lot::{Condvar, Mutex, RwLock};

use super::{Meeting, Pair, Pattern, tail, use_rwlock};
use crate::workloads::{Size, TOTAL};

pub fn run(pattern: Pattern, size: Size) -> u64 {
    let Size { tasks, repeats } = size;
    match pattern {
        Pattern::Fib => fib(tasks),
        Pattern::RwLock => rwlock(tasks, repeats),
        Pattern::Barrier => barrier(tasks, repeats),
        Pattern::Tail => on_threads(tasks + 1, |task| tail::play(task, size, thread::sleep)),
        Pattern::Context | Pattern::Tree | Pattern::Flood => unreachable!("not for threads"),
    }
}

/// Runs `count` threads to their ends, and returns what they have added to the total.
fn on_threads(count: u64, task: impl Fn(u64) + Sync) -> u64 {
    let task = &task;
    thread::scope(|scope| (0..count).for_each(|index| drop(scope.spawn(move || task(index)))));
    TOTAL.take()
}

fn fib(n: u64) -> u64 {
    if n < 2 {
        return n;
    }
    let left = thread::spawn(move || fib(n - 1));
    let right = fib(n - 2);
    left.join().unwrap() + right
}

fn rwlock(tasks: u64, repeats: u64) -> u64 {
    let pair = RwLock::new(Pair::default());
    let task = |_| use_rwlock(repeats, || pair.write().increment(), || pair.read().is_whole());
    on_threads(tasks, task) + pair.into_inner().0
}

fn barrier(tasks: u64, repeats: u64) -> u64 {
    let (meeting, all_arrived) = (Mutex::new(Meeting::default()), Condvar::new());
    let meet = |&round: &u64| {
        let mut meeting = meeting.lock();
        if meeting.arrive(tasks) {
            all_arrived.notify_all();
        }
        while meeting.round == round {
            all_arrived.wait(&mut meeting);
        }
        meeting.round == round + 1
    };
    on_threads(tasks, |_| TOTAL.add((0..repeats).filter(meet).count() as u64))
}
