//! The workloads on tokio's multi-threaded runtime. It has no WaitGroup, so tasks are joined; no
//! rendezvous channel, so capacity 1 stands in; and no Cond, so `queue` is left out.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Instant;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{Mutex, Semaphore, mpsc};
use tokio::task::{JoinHandle, yield_now};

use crate::workloads::{CAPACITY, FAN_OUT, MESSAGE_LEN, Size, TOTAL, Workload, naps, naps_share};

/// Starts the workers.
pub fn start(procs: usize) -> Runtime {
    let runtime = Builder::new_multi_thread().worker_threads(procs).enable_all().build().unwrap();
    runtime.block_on(runtime.spawn(async {})).unwrap();
    runtime
}

/// Does the work and returns its checksum. `parked` calls `while_parked` when all its tasks wait.
pub fn run(
    runtime: &Runtime,
    workload: Workload,
    size: Size,
    while_parked: impl FnOnce() + Send + 'static,
) -> u64 {
    let Size { tasks, repeats } = size;
    // Spawned, so that the root runs on a worker as in the other runtimes.
    let root = runtime.spawn(async move {
        match workload {
            Workload::Spawn => spawn(tasks, repeats).await,
            Workload::Yield => yielding(tasks, repeats).await,
            Workload::PingPong => pingpong(repeats).await,
            Workload::Mpmc => mpmc(tasks, repeats).await,
            Workload::Select => selecting(repeats).await,
            Workload::Mutex => mutex(tasks, repeats).await,
            Workload::Queue => unreachable!("tokio has no Cond"),
            Workload::Sleep => sleep(tasks, repeats).await,
            Workload::Skynet => subtree(0, tasks).await,
            Workload::Echo => echo(tasks, repeats).await,
            Workload::Parked => parked(tasks, while_parked).await,
        }
    });
    runtime.block_on(root).unwrap()
}

async fn join_all(handles: Vec<JoinHandle<()>>) {
    for handle in handles {
        handle.await.unwrap();
    }
}

async fn spawn(tasks: u64, repeats: u64) -> u64 {
    for _ in 0..repeats {
        let handles = (0..tasks).map(|_| tokio::spawn(async { TOTAL.add(1) }));
        join_all(handles.collect()).await;
    }
    TOTAL.take()
}

async fn yielding(tasks: u64, repeats: u64) -> u64 {
    let handles = (0..tasks).map(|_| {
        tokio::spawn(async move {
            for _ in 0..repeats {
                yield_now().await;
            }
            TOTAL.add(repeats);
        })
    });
    join_all(handles.collect()).await;
    TOTAL.take()
}

async fn pingpong(repeats: u64) -> u64 {
    let (ping_tx, mut ping_rx) = mpsc::channel::<u64>(1);
    let (pong_tx, mut pong_rx) = mpsc::channel(1);
    let partner = tokio::spawn(async move {
        while let Some(ball) = ping_rx.recv().await {
            pong_tx.send(ball + 1).await.unwrap();
        }
    });
    let mut ball = 0;
    for _ in 0..repeats {
        ping_tx.send(ball).await.unwrap();
        ball = pong_rx.recv().await.unwrap();
    }
    drop(ping_tx);
    partner.await.unwrap();
    ball
}

async fn mpmc(tasks: u64, repeats: u64) -> u64 {
    let (tx, rx) = async_channel::bounded::<u64>(CAPACITY);
    let mut handles = Vec::new();
    for _ in 0..tasks {
        let (tx, rx) = (tx.clone(), rx.clone());
        handles.push(tokio::spawn(async move {
            for n in 0..repeats {
                tx.send(n).await.unwrap();
            }
        }));
        handles.push(tokio::spawn(async move {
            let mut sum = 0;
            while let Ok(n) = rx.recv().await {
                sum += n;
            }
            TOTAL.add(sum);
        }));
    }
    drop(tx);
    join_all(handles).await;
    TOTAL.take()
}

async fn selecting(repeats: u64) -> u64 {
    // The senders stay here too, so that no channel closes while the others still have messages.
    let mut channels = [(); 4].map(|()| mpsc::channel::<u64>(CAPACITY));
    let mut handles = Vec::new();
    for (tx, _) in &channels {
        let tx = tx.clone();
        handles.push(tokio::spawn(async move {
            for n in 0..repeats {
                tx.send(n).await.unwrap();
            }
        }));
    }
    let [(_, a), (_, b), (_, c), (_, d)] = &mut channels;
    let mut sum = 0;
    for _ in 0..4 * repeats {
        sum += tokio::select! {
            n = a.recv() => n.unwrap(),
            n = b.recv() => n.unwrap(),
            n = c.recv() => n.unwrap(),
            n = d.recv() => n.unwrap(),
        };
    }
    join_all(handles).await;
    sum
}

async fn mutex(tasks: u64, repeats: u64) -> u64 {
    let counter = Arc::new(Mutex::new(0u64));
    let handles = (0..tasks).map(|_| {
        let counter = counter.clone();
        tokio::spawn(async move {
            for _ in 0..repeats {
                *counter.lock().await += 1;
            }
        })
    });
    join_all(handles.collect()).await;
    *counter.lock().await
}

async fn sleep(tasks: u64, repeats: u64) -> u64 {
    let handles = (0..tasks).map(|task| {
        tokio::spawn(async move {
            let start = Instant::now();
            for nap in naps(task, repeats) {
                tokio::time::sleep(nap).await;
            }
            TOTAL.add(naps_share(task, repeats, start));
        })
    });
    join_all(handles.collect()).await;
    TOTAL.take()
}

/// The recursion needs a box, but only for inner nodes: a leaf answers without one.
fn subtree(first: u64, leaves: u64) -> Pin<Box<dyn Future<Output = u64> + Send>> {
    Box::pin(async move {
        let (tx, mut rx) = mpsc::channel(FAN_OUT as usize);
        let each = leaves / FAN_OUT;
        for child in 0..FAN_OUT {
            let (tx, first) = (tx.clone(), first + child * each);
            tokio::spawn(async move {
                let sum = match each {
                    1 => first,
                    _ => subtree(first, each).await,
                };
                tx.send(sum).await.unwrap();
            });
        }
        let mut sum = 0;
        for _ in 0..FAN_OUT {
            sum += rx.recv().await.unwrap();
        }
        sum
    })
}

async fn echo(connections: u64, repeats: u64) -> u64 {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let mut handles = Vec::new();
    for _ in 0..connections {
        let mut client = TcpStream::connect(address).await.unwrap();
        let (mut server, _) = listener.accept().await.unwrap();
        client.set_nodelay(true).unwrap();
        server.set_nodelay(true).unwrap();
        handles.push(tokio::spawn(async move {
            let mut message = [0; MESSAGE_LEN];
            while server.read_exact(&mut message).await.is_ok() {
                server.write_all(&message).await.unwrap();
            }
        }));
        handles.push(tokio::spawn(async move {
            let mut reply = [0; MESSAGE_LEN];
            let mut intact = 0;
            for trip in 0..repeats {
                let message = [trip as u8; MESSAGE_LEN];
                client.write_all(&message).await.unwrap();
                client.read_exact(&mut reply).await.unwrap();
                intact += u64::from(reply == message);
            }
            TOTAL.add(intact);
        }));
    }
    join_all(handles).await;
    TOTAL.take()
}

async fn parked(tasks: u64, while_parked: impl FnOnce()) -> u64 {
    let gate = Arc::new(Semaphore::new(0));
    let (starting, mut all_started) = mpsc::channel::<()>(1);
    let mut handles = Vec::with_capacity(tasks as usize);
    for _ in 0..tasks {
        let (starting, gate) = (starting.clone(), gate.clone());
        handles.push(tokio::spawn(async move {
            drop(starting);
            gate.acquire().await.unwrap_err();
            TOTAL.add(1);
        }));
    }
    drop(starting);
    all_started.recv().await;
    while_parked();
    gate.close();
    join_all(handles).await;
    TOTAL.take()
}
