//! The patterns on tokio, as [`super::on_gopark`] describes them.

use std::pin::Pin;
use std::time::Instant;

use tokio::runtime::Runtime;
use tokio::sync::mpsc;
use tokio::time::sleep;

use super::{flood_task, tail};
use crate::case::Program;
use crate::on_tokio::join_all;
use crate::services::bursts::NAP;
use crate::workloads::{Size, TOTAL};

pub fn run(runtime: &Runtime, program: Program, size: Size) -> u64 {
    let root = async move {
        match program {
            Program::Fib => fib(size.tasks).await,
            Program::Tree => tree(size.tasks).await,
            Program::Flood => flood(size.tasks).await,
            Program::Tail => sleepers_beside_work(size).await,
            Program::Sleepers | Program::SleepersFromMain => sleepers(size).await,
            _ => unreachable!("the program is not written for tokio"),
        }
    };
    if program == Program::SleepersFromMain {
        return runtime.block_on(root);
    }
    // Spawned, so that the root runs on a worker as in the other runtimes.
    runtime.block_on(runtime.spawn(root)).unwrap()
}

/// A recursive future needs a box.
type Branch = Pin<Box<dyn Future<Output = u64> + Send>>;

/// Answers for a leaf without a box.
async fn branch(n: u64, inner: impl FnOnce(u64) -> Branch) -> u64 {
    if n < 2 { n } else { inner(n).await }
}

fn fib(n: u64) -> Branch {
    Box::pin(async move {
        let left = tokio::spawn(branch(n - 1, fib));
        let right = branch(n - 2, fib).await;
        left.await.unwrap() + right
    })
}

async fn sleepers(Size { tasks, repeats }: Size) -> u64 {
    let sleeper = |_| async {
        let start = Instant::now();
        sleep(NAP).await;
        TOTAL.add(u64::from(start.elapsed() >= NAP));
    };
    for _ in 0..repeats {
        join_all((0..tasks).map(sleeper).map(tokio::spawn).collect()).await;
    }
    TOTAL.take()
}

async fn sleepers_beside_work(size: Size) -> u64 {
    let sleeper = |task| async move {
        sleep(tail::offset(task, size)).await;
        let mut sleeps = Vec::with_capacity(size.repeats as usize);
        for _ in 0..size.repeats {
            let start = Instant::now();
            sleep(tail::PERIOD).await;
            sleeps.push(start.elapsed());
        }
        tail::record(sleeps);
    };
    let mut handles: Vec<_> = (0..size.tasks).map(sleeper).map(tokio::spawn).collect();
    handles.push(tokio::spawn(async move {
        for _ in 0..tail::stretches(size) {
            sleep(tail::PAUSE).await;
            tail::compute_a_stretch();
        }
    }));
    join_all(handles).await;
    TOTAL.take()
}

fn tree(n: u64) -> Branch {
    Box::pin(async move {
        let (left, right) = (tokio::spawn(branch(n - 1, tree)), tokio::spawn(branch(n - 2, tree)));
        left.await.unwrap() + right.await.unwrap()
    })
}

/// A channel's closing ends the wait, because a join handle would keep its task's memory.
async fn flood(tasks: u64) -> u64 {
    let (running, mut all_ended) = mpsc::channel::<()>(1);
    for index in 0..tasks {
        let running = running.clone();
        tokio::spawn(async move {
            flood_task(index);
            drop(running);
        });
    }
    drop(running);
    all_ended.recv().await;
    TOTAL.take()
}
