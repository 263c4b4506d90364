//! The workloads on may. It has no bounded channel, so unbounded ones stand in for `pingpong` and
//! `skynet`, and `mpmc` and `select` are left out.
//!
//! Spawning is unsafe in may, and its `go!` macro hides that. These coroutines keep its two rules:
//! they hold no thread-local across a wait, and they stay within the default stack.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use may::coroutine::{self, yield_now};
use may::go;
use may::net::{TcpListener, TcpStream};
use may::sync::{Condvar, Mutex, SyncFlag, WaitGroup, mpsc};

use crate::workloads::{FAN_OUT, QUEUE_PUTS, Size, TOTAL, Workload};
use crate::workloads::{batch_share, echo_client, echo_server, naps, naps_share};

/// Starts the workers.
pub fn start(procs: usize) {
    may::config().set_workers(procs);
    go!(|| ()).join().unwrap();
}

/// Does the work and returns its checksum. `parked` calls `while_parked` when all its tasks wait.
pub fn run(workload: Workload, size: Size, while_parked: impl FnOnce() + Send + 'static) -> u64 {
    let Size { tasks, repeats } = size;
    let root = go!(move || match workload {
        Workload::Spawn => spawn(tasks, repeats),
        Workload::Yield => yielding(tasks, repeats),
        Workload::PingPong => pingpong(repeats),
        Workload::Mpmc | Workload::Select => unreachable!("may has no bounded channel"),
        Workload::Mutex => mutex(tasks, repeats),
        Workload::Queue => queue(repeats),
        Workload::Sleep => sleep(tasks, repeats),
        Workload::Skynet => skynet(tasks),
        Workload::Echo => echo(tasks, repeats),
        Workload::Parked => parked(tasks, while_parked),
    });
    root.join().unwrap()
}

fn spawn_in(group: &WaitGroup, task: impl FnOnce() + Send + 'static) {
    let member = group.clone();
    go!(move || {
        task();
        drop(member);
    });
}

fn spawn(tasks: u64, repeats: u64) -> u64 {
    for _ in 0..repeats {
        let group = WaitGroup::new();
        for _ in 0..tasks {
            spawn_in(&group, || TOTAL.add(1));
        }
        group.wait();
    }
    TOTAL.take()
}

fn yielding(tasks: u64, repeats: u64) -> u64 {
    let group = WaitGroup::new();
    for _ in 0..tasks {
        spawn_in(&group, move || {
            for _ in 0..repeats {
                yield_now();
            }
            TOTAL.add(repeats);
        });
    }
    group.wait();
    TOTAL.take()
}

fn pingpong(repeats: u64) -> u64 {
    let (ping_tx, ping_rx) = mpsc::channel::<u64>();
    let (pong_tx, pong_rx) = mpsc::channel();
    let group = WaitGroup::new();
    spawn_in(&group, move || {
        for ball in ping_rx {
            pong_tx.send(ball + 1).unwrap();
        }
    });
    let mut ball = 0;
    for _ in 0..repeats {
        ping_tx.send(ball).unwrap();
        ball = pong_rx.recv().unwrap();
    }
    drop(ping_tx);
    group.wait();
    ball
}

fn mutex(tasks: u64, repeats: u64) -> u64 {
    let counter = Arc::new(Mutex::new(0u64));
    let group = WaitGroup::new();
    for _ in 0..tasks {
        let counter = counter.clone();
        spawn_in(&group, move || (0..repeats).for_each(|_| *counter.lock().unwrap() += 1));
    }
    group.wait();
    *counter.lock().unwrap()
}

struct Queue {
    items: Mutex<VecDeque<u64>>,
    item_added: Condvar,
}

impl Queue {
    fn put(&self, item: u64) {
        let mut items = self.items.lock().unwrap();
        items.push_back(item);
        self.item_added.notify_one();
    }

    fn get_many(&self, n: usize) -> Vec<u64> {
        let mut items = self.items.lock().unwrap();
        while items.len() < n {
            items = self.item_added.wait(items).unwrap();
        }
        items.drain(..n).collect()
    }
}

fn queue(repeats: u64) -> u64 {
    for _ in 0..repeats {
        let queue =
            Arc::new(Queue { items: Mutex::new(VecDeque::new()), item_added: Condvar::new() });
        let group = WaitGroup::new();
        for n in (1..=10).rev() {
            let queue = queue.clone();
            spawn_in(&group, move || TOTAL.add(batch_share(&queue.get_many(n))));
        }
        for item in 0..QUEUE_PUTS {
            queue.put(item);
            yield_now();
        }
        group.wait();
    }
    TOTAL.take()
}

fn sleep(tasks: u64, repeats: u64) -> u64 {
    let group = WaitGroup::new();
    for task in 0..tasks {
        spawn_in(&group, move || {
            let start = Instant::now();
            naps(task, repeats).for_each(coroutine::sleep);
            TOTAL.add(naps_share(task, repeats, start));
        });
    }
    group.wait();
    TOTAL.take()
}

fn skynet(leaves: u64) -> u64 {
    fn subtree(first: u64, leaves: u64) -> u64 {
        if leaves == 1 {
            return first;
        }
        let (tx, rx) = mpsc::channel();
        let each = leaves / FAN_OUT;
        for child in 0..FAN_OUT {
            let tx = tx.clone();
            go!(move || tx.send(subtree(first + child * each, each)).unwrap());
        }
        (0..FAN_OUT).map(|_| rx.recv().unwrap()).sum()
    }
    subtree(0, leaves)
}

fn echo(connections: u64, repeats: u64) -> u64 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let group = WaitGroup::new();
    for _ in 0..connections {
        let client = TcpStream::connect(address).unwrap();
        let (server, _) = listener.accept().unwrap();
        client.set_nodelay(true).unwrap();
        server.set_nodelay(true).unwrap();
        spawn_in(&group, move || echo_server(server));
        spawn_in(&group, move || echo_client(client, repeats));
    }
    group.wait();
    TOTAL.take()
}

fn parked(tasks: u64, while_parked: impl FnOnce()) -> u64 {
    let gate = Arc::new(SyncFlag::new());
    let (started, group) = (WaitGroup::new(), WaitGroup::new());
    for _ in 0..tasks {
        let (starting, gate) = (started.clone(), gate.clone());
        spawn_in(&group, move || {
            drop(starting);
            gate.wait();
            TOTAL.add(1);
        });
    }
    started.wait();
    while_parked();
    gate.fire();
    group.wait();
    TOTAL.take()
}
