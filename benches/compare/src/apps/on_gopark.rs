//! The apps on gopark's default runtime.

use gopark::chan::{self, Receiver, Sender};
use gopark::{scope, select, spawn, timer};

use super::{App, BUFFER, SERVERS, TIMEOUT};
use crate::work::{combine, item, work};
use crate::workloads::Size;

/// Does the work and returns its checksum.
pub fn run(app: App, Size { tasks, repeats }: Size) -> u64 {
    let micros = app.micros();
    gopark::run(move || match app {
        App::Serial => combine((0..repeats).map(|index| work(item(index), micros))),
        App::Pool => pool(tasks, repeats, micros),
        App::Pipeline => pipeline(tasks, repeats, micros, BUFFER),
        App::Sections => sections(tasks, repeats, micros),
        App::Chain => pipeline(tasks, repeats, micros, 0),
        App::Timeouts => timeouts(tasks, repeats, micros),
        App::Overlap => overlap(repeats, micros),
    })
}

fn source(items: u64, capacity: usize) -> Receiver<u64> {
    let (tx, rx) = chan::bounded(capacity);
    spawn(move || (0..items).for_each(|index| tx.send(item(index)).unwrap()));
    rx
}

fn stage(input: Receiver<u64>, output: Sender<u64>, micros: u64) {
    spawn(move || input.iter().for_each(|value| output.send(work(value, micros)).unwrap()));
}

fn pool(workers: u64, items: u64, micros: u64) -> u64 {
    let (jobs, (tx, results)) = (source(items, BUFFER), chan::bounded(BUFFER));
    for _ in 0..workers {
        stage(jobs.clone(), tx.clone(), micros);
    }
    drop(tx);
    combine(results)
}

fn pipeline(stages: u64, items: u64, micros: u64, capacity: usize) -> u64 {
    let mut last = source(items, capacity);
    for _ in 0..stages {
        let (tx, rx) = chan::bounded(capacity);
        stage(last, tx, micros);
        last = rx;
    }
    combine(last)
}

fn sections(tasks: u64, repeats: u64, micros: u64) -> u64 {
    let mut results = vec![0; tasks as usize];
    combine((0..repeats).map(|section| {
        let first = section * (tasks + 1);
        let serial = work(item(first), micros);
        scope(|scope| {
            for (result, index) in results.iter_mut().zip(first + 1..) {
                scope.spawn(move || *result = work(item(index), micros));
            }
        });
        serial ^ combine(results.iter().copied())
    }))
}

fn timeouts(clients: u64, repeats: u64, micros: u64) -> u64 {
    let (requests, inbox) = chan::bounded::<(u64, Sender<u64>)>(0);
    for _ in 0..SERVERS {
        let inbox = inbox.clone();
        spawn(move || {
            for (value, reply_to) in inbox {
                reply_to.send(work(value, micros)).unwrap();
            }
        });
    }
    let call = |index| {
        let (reply_to, reply) = chan::bounded(1);
        select! {
            send(requests, (item(index), reply_to)) -> sent => sent.unwrap(),
            recv(timer::after(TIMEOUT)) -> _ => return 0,
        }
        select! {
            recv(reply) -> result => result.unwrap(),
            recv(timer::after(TIMEOUT)) -> _ => 0,
        }
    };
    scope(|scope| {
        let client = |n| scope.spawn(move || combine((n * repeats..(n + 1) * repeats).map(call)));
        let clients: Vec<_> = (0..clients).map(client).collect();
        combine(clients.into_iter().map(|client| client.join().unwrap()))
    })
}

fn overlap(items: u64, micros: u64) -> u64 {
    let (tx, rx) = chan::bounded(0);
    spawn(move || (0..items).for_each(|index| tx.send(work(item(index), micros)).unwrap()));
    combine(rx.iter().map(|value| work(value, micros)))
}
