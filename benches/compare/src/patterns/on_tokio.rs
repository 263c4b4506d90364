//! The patterns on tokio. It has no Cond, so its own `Barrier` stands in, and it has no contexts.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Instant;

use tokio::runtime::Runtime;
use tokio::sync::{Barrier, RwLock, mpsc};
use tokio::time::sleep;

use super::{Pair, Pattern, flood_task, is_write, tail};
use crate::on_tokio::join_all;
use crate::workloads::{Size, TOTAL};

pub fn run(runtime: &Runtime, pattern: Pattern, size: Size) -> u64 {
    let Size { tasks, repeats } = size;
    // Spawned, so that the root runs on a worker as in the other runtimes.
    let root = runtime.spawn(async move {
        match pattern {
            Pattern::Fib => fib(tasks).await,
            Pattern::RwLock => rwlock(tasks, repeats).await,
            Pattern::Context => unreachable!("tokio has no contexts"),
            Pattern::Barrier => barrier(tasks, repeats).await,
            Pattern::Tail => sleepers(size).await,
            Pattern::Tree => tree(tasks).await,
            Pattern::Flood => flood(tasks).await,
        }
    });
    runtime.block_on(root).unwrap()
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

async fn rwlock(tasks: u64, repeats: u64) -> u64 {
    let pair = Arc::new(RwLock::new(Pair::default()));
    let handles = (0..tasks).map(|_| {
        let pair = pair.clone();
        tokio::spawn(async move {
            let mut whole = 0;
            for operation in 0..repeats {
                if is_write(operation) {
                    pair.write().await.increment();
                } else {
                    whole += u64::from(pair.read().await.is_whole());
                }
            }
            TOTAL.add(whole);
        })
    });
    join_all(handles.collect()).await;
    TOTAL.take() + pair.read().await.0
}

/// The leader of each round counts all its arrivals.
async fn barrier(tasks: u64, repeats: u64) -> u64 {
    let barrier = Arc::new(Barrier::new(tasks as usize));
    let handles = (0..tasks).map(|_| {
        let barrier = barrier.clone();
        tokio::spawn(async move {
            for _ in 0..repeats {
                if barrier.wait().await.is_leader() {
                    TOTAL.add(tasks);
                }
            }
        })
    });
    join_all(handles.collect()).await;
    TOTAL.take()
}

async fn sleepers(size: Size) -> u64 {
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
