//! The workloads on gopark's default runtime, whose processor count comes from `GOPARK_PROCS`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use gopark::net::{TcpListener, TcpStream};
use gopark::sync::{Cond, Mutex, WaitGroup};
use gopark::{chan, select, timer, yield_now};

use super::{CAPACITY, FAN_OUT, QUEUE_PUTS, Size, TOTAL, Workload};
use super::{batch_share, echo_client, echo_server, naps, naps_share};

/// Does the work and returns its checksum. `parked` calls `while_parked` when all its tasks wait.
pub fn run(workload: Workload, size: Size, while_parked: impl FnOnce() + Send) -> u64 {
    let Size { tasks, repeats } = size;
    gopark::run(move || match workload {
        Workload::Spawn => spawn(tasks, repeats),
        Workload::Yield => yielding(tasks, repeats),
        Workload::PingPong => pingpong(repeats),
        Workload::Mpmc => mpmc(tasks, repeats),
        Workload::Select => selecting(repeats),
        Workload::Mutex => mutex(tasks, repeats),
        Workload::Queue => queue(repeats),
        Workload::Sleep => sleep(tasks, repeats),
        Workload::Skynet => skynet(tasks),
        Workload::Echo => echo(tasks, repeats),
        Workload::Parked => parked(tasks, while_parked),
    })
}

fn spawn(tasks: u64, repeats: u64) -> u64 {
    for _ in 0..repeats {
        let group = WaitGroup::new();
        for _ in 0..tasks {
            group.spawn(|| TOTAL.add(1));
        }
        group.wait();
    }
    TOTAL.take()
}

fn yielding(tasks: u64, repeats: u64) -> u64 {
    let group = WaitGroup::new();
    for _ in 0..tasks {
        group.spawn(move || {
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
    let (ping_tx, ping_rx) = chan::bounded::<u64>(0);
    let (pong_tx, pong_rx) = chan::bounded(0);
    let group = WaitGroup::new();
    group.spawn(move || {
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

fn mpmc(tasks: u64, repeats: u64) -> u64 {
    let (tx, rx) = chan::bounded::<u64>(CAPACITY);
    let group = WaitGroup::new();
    for _ in 0..tasks {
        let (tx, rx) = (tx.clone(), rx.clone());
        group.spawn(move || (0..repeats).for_each(|n| tx.send(n).unwrap()));
        group.spawn(move || TOTAL.add(rx.iter().sum()));
    }
    drop(tx);
    group.wait();
    TOTAL.take()
}

fn selecting(repeats: u64) -> u64 {
    // The senders stay here too, so that no channel closes while the others still have messages.
    let channels = [(); 4].map(|()| chan::bounded::<u64>(CAPACITY));
    let group = WaitGroup::new();
    for (tx, _) in &channels {
        let tx = tx.clone();
        group.spawn(move || (0..repeats).for_each(|n| tx.send(n).unwrap()));
    }
    let [(_, a), (_, b), (_, c), (_, d)] = &channels;
    let mut sum = 0;
    for _ in 0..4 * repeats {
        sum += select! {
            recv(a) -> n => n.unwrap(),
            recv(b) -> n => n.unwrap(),
            recv(c) -> n => n.unwrap(),
            recv(d) -> n => n.unwrap(),
        };
    }
    group.wait();
    sum
}

fn mutex(tasks: u64, repeats: u64) -> u64 {
    let counter = Arc::new(Mutex::new(0u64));
    let group = WaitGroup::new();
    for _ in 0..tasks {
        let counter = counter.clone();
        group.spawn(move || (0..repeats).for_each(|_| *counter.lock() += 1));
    }
    group.wait();
    *counter.lock()
}

struct Queue {
    items: Mutex<VecDeque<u64>>,
    item_added: Cond,
}

impl Queue {
    fn put(&self, item: u64) {
        let mut items = self.items.lock();
        items.push_back(item);
        self.item_added.signal();
    }

    fn get_many(&self, n: usize) -> Vec<u64> {
        let mut items = self.items.lock();
        while items.len() < n {
            self.item_added.wait(&mut items);
        }
        items.drain(..n).collect()
    }
}

fn queue(repeats: u64) -> u64 {
    for _ in 0..repeats {
        let queue = Arc::new(Queue { items: Mutex::new(VecDeque::new()), item_added: Cond::new() });
        let group = WaitGroup::new();
        for n in (1..=10).rev() {
            let queue = queue.clone();
            group.spawn(move || TOTAL.add(batch_share(&queue.get_many(n))));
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
        group.spawn(move || {
            let start = Instant::now();
            naps(task, repeats).for_each(timer::sleep);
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
        let (tx, rx) = chan::bounded(FAN_OUT as usize);
        let each = leaves / FAN_OUT;
        for child in 0..FAN_OUT {
            let tx = tx.clone();
            gopark::spawn(move || tx.send(subtree(first + child * each, each)).unwrap());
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
        group.spawn(move || echo_server(server));
        group.spawn(move || echo_client(client, repeats));
    }
    group.wait();
    TOTAL.take()
}

fn parked(tasks: u64, while_parked: impl FnOnce()) -> u64 {
    let (release, gate) = chan::bounded::<()>(0);
    let (started, group) = (WaitGroup::new(), WaitGroup::new());
    started.add(tasks as usize);
    for _ in 0..tasks {
        let (started, gate) = (started.clone(), gate.clone());
        group.spawn(move || {
            started.done();
            gate.recv().unwrap_err();
            TOTAL.add(1);
        });
    }
    started.wait();
    while_parked();
    drop(release);
    group.wait();
    TOTAL.take()
}
