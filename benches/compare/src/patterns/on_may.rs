//! The patterns on may, under the rules at the top of [`crate::on_may`].

use std::sync::Arc;

use may::sync::{Condvar, Mutex, RwLock, WaitGroup};
use may::{coroutine, go};

use super::{Meeting, Pair, Pattern, flood_task, tail, use_rwlock};
use crate::on_may::spawn_in;
use crate::workloads::{Size, TOTAL};

pub fn run(pattern: Pattern, size: Size) -> u64 {
    let Size { tasks, repeats } = size;
    let root = go!(move || match pattern {
        Pattern::Fib => fib(tasks),
        Pattern::RwLock => rwlock(tasks, repeats),
        Pattern::Context => unreachable!("may has no contexts"),
        Pattern::Barrier => barrier(tasks, repeats),
        Pattern::Tail => on_tasks(tasks + 1, move |task| tail::play(task, size, coroutine::sleep)),
        Pattern::Tree => tree(tasks),
        Pattern::Flood => on_tasks(tasks, flood_task),
    });
    root.join().unwrap()
}

/// Runs `count` coroutines to their ends, and returns what they have added to the total.
fn on_tasks(count: u64, task: impl FnOnce(u64) + Clone + Send + 'static) -> u64 {
    let group = WaitGroup::new();
    for index in 0..count {
        let task = task.clone();
        spawn_in(&group, move || task(index));
    }
    group.wait();
    TOTAL.take()
}

fn fib(n: u64) -> u64 {
    if n < 2 {
        return n;
    }
    let left = go!(move || fib(n - 1));
    let right = fib(n - 2);
    left.join().unwrap() + right
}

fn rwlock(tasks: u64, repeats: u64) -> u64 {
    let shared = Arc::new(RwLock::new(Pair::default()));
    let pair = shared.clone();
    let task = move |_| {
        let write = || pair.write().unwrap().increment();
        use_rwlock(repeats, write, || pair.read().unwrap().is_whole());
    };
    on_tasks(tasks, task) + shared.read().unwrap().0
}

fn barrier(tasks: u64, repeats: u64) -> u64 {
    let shared = Arc::new((Mutex::new(Meeting::default()), Condvar::new()));
    let meet = move |&round: &u64| {
        let (meeting, all_arrived) = &*shared;
        let mut meeting = meeting.lock().unwrap();
        if meeting.arrive(tasks) {
            all_arrived.notify_all();
        }
        while meeting.round == round {
            meeting = all_arrived.wait(meeting).unwrap();
        }
        meeting.round == round + 1
    };
    on_tasks(tasks, move |_| TOTAL.add((0..repeats).filter(meet).count() as u64))
}

fn tree(n: u64) -> u64 {
    if n < 2 {
        return n;
    }
    let (left, right) = (go!(move || tree(n - 1)), go!(move || tree(n - 2)));
    left.join().unwrap() + right.join().unwrap()
}
