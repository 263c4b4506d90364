//! The patterns on gopark's default runtime.

use gopark::context::{Context, Error};
use gopark::sync::{Cond, Mutex, RwLock, WaitGroup};
use gopark::{scope, spawn, timer};

use super::{CONTEXT_TIMEOUT, Meeting, Pair, Pattern, flood_task, tail, use_rwlock};
use crate::workloads::{Size, TOTAL};

pub fn run(pattern: Pattern, size: Size) -> u64 {
    let Size { tasks, repeats } = size;
    gopark::run(move || match pattern {
        Pattern::Fib => fib(tasks),
        Pattern::RwLock => rwlock(tasks, repeats),
        Pattern::Context => context(tasks, repeats),
        Pattern::Barrier => barrier(tasks, repeats),
        Pattern::Tail => on_tasks(tasks + 1, |task| tail::play(task, size, timer::sleep)),
        Pattern::Tree => tree(tasks),
        Pattern::Flood => flood(tasks),
    })
}

/// Runs `count` tasks to their ends, and returns what they have added to the total.
fn on_tasks(count: u64, task: impl Fn(u64) + Sync) -> u64 {
    let task = &task;
    scope(|scope| (0..count).for_each(|index| drop(scope.spawn(move || task(index)))));
    TOTAL.take()
}

fn fib(n: u64) -> u64 {
    if n < 2 {
        return n;
    }
    let left = spawn(move || fib(n - 1));
    let right = fib(n - 2);
    left.join().unwrap() + right
}

fn rwlock(tasks: u64, repeats: u64) -> u64 {
    let pair = RwLock::new(Pair::default());
    let task = |_| use_rwlock(repeats, || pair.write().increment(), || pair.read().is_whole());
    on_tasks(tasks, task) + pair.into_inner().0
}

fn context(tasks: u64, repeats: u64) -> u64 {
    let (parent, _cancel) = Context::background().with_cancel();
    let ends_cancelled = |_: &u64| {
        let (child, cancel) = parent.with_timeout(CONTEXT_TIMEOUT);
        cancel.cancel();
        child.done().recv().unwrap_err();
        child.err() == Some(Error::Canceled)
    };
    on_tasks(tasks, |_| TOTAL.add((0..repeats).filter(ends_cancelled).count() as u64))
}

fn barrier(tasks: u64, repeats: u64) -> u64 {
    let (meeting, all_arrived) = (Mutex::new(Meeting::default()), Cond::new());
    let meet = |&round: &u64| {
        let mut meeting = meeting.lock();
        if meeting.arrive(tasks) {
            all_arrived.broadcast();
        }
        while meeting.round == round {
            all_arrived.wait(&mut meeting);
        }
        meeting.round == round + 1
    };
    on_tasks(tasks, |_| TOTAL.add((0..repeats).filter(meet).count() as u64))
}

fn tree(n: u64) -> u64 {
    if n < 2 {
        return n;
    }
    let (left, right) = (spawn(move || tree(n - 1)), spawn(move || tree(n - 2)));
    left.join().unwrap() + right.join().unwrap()
}

fn flood(tasks: u64) -> u64 {
    let group = WaitGroup::new();
    for index in 0..tasks {
        group.spawn(move || flood_task(index));
    }
    group.wait();
    TOTAL.take()
}
