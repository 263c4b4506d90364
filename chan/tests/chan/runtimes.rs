//! Plain threads, several runtimes, shutdown and dumps.

use crate::{HOUR, parked};
use gopark::chan::*;
use gopark::{select, spawn};
use gopark_testing::{Drops, on_procs, runtime, until_parked, watchdog};

#[test]
fn a_ring_of_threads_and_of_tasks_on_two_runtimes_passes_values_on() {
    let _watchdog = watchdog();
    let runtimes = [runtime(1), runtime(2)];
    let (first, mut last) = bounded(0);
    for stage in 0..6 {
        let (tx, next) = bounded(stage % 2);
        let rx = std::mem::replace(&mut last, next);
        let relay = move || {
            for n in &rx {
                select! { send(tx, n + 1) -> sent => sent.unwrap() }
            }
        };
        match runtimes.get(stage % 3) {
            Some(runtime) => drop(runtime.spawn(relay)),
            None => drop(std::thread::spawn(relay)),
        }
    }
    for n in 0..200 {
        first.send(n).unwrap();
        assert_eq!(last.recv(), Ok(n + 6));
    }
    drop(first);
    assert_eq!(last.recv(), Err(RecvError));
}

#[test]
fn shutdown_unwinds_every_kind_of_waiter_and_leaves_the_channels_usable() {
    let _watchdog = watchdog();
    let drops = Drops::default();
    let ((out, out_rx), (in_tx, input)) = (bounded(0), bounded::<u8>(1));
    let runtime = runtime(2);
    let tasks: Vec<_> = (0..8)
        .map(|kind| {
            let (out, input) = (out.clone(), input.clone());
            let (value, held) = (drops.track(kind), drops.track(kind));
            runtime.spawn(move || {
                let _held = held;
                match kind {
                    0 => drop(out.send(value)),
                    1 => drop(out.send_timeout(value, HOUR)),
                    2 => _ = input.recv(),
                    3 => _ = input.recv_timeout(HOUR),
                    4 => _ = never::<u8>().recv(),
                    5 => select! { send(out, value) -> _ => {}, recv(input) -> _ => {} },
                    6 => {
                        select! { send_from(out, &mut Some(value)) -> _ => {}, default(HOUR) => {} }
                    }
                    _ => {
                        let mut select = Select::new();
                        select.send(&out, value, drop);
                        select.recv(&input, drop);
                        select.wait();
                    }
                }
            })
        })
        .collect();
    runtime.run(|| until_parked(8));
    drop(runtime);
    assert_eq!(drops.alive(), 0);
    assert!(tasks.into_iter().all(|task| task.join().is_err()));
    assert_eq!(out_rx.try_recv().unwrap_err(), TryRecvError::Empty);
    in_tx.send(1).unwrap();
    assert_eq!(input.try_recv(), Ok(1));
}

#[test]
fn every_value_is_dropped_once_when_shutdown_races_hand_offs() {
    let _watchdog = watchdog();
    for round in 0..20 {
        let drops = Drops::default();
        let ((tx, rx), (_idle_tx, idle)) = (bounded(round % 2), bounded::<()>(0));
        let runtime = runtime(2);
        for selects in [true, false, true, false] {
            let (tx, idle, drops) = (tx.clone(), idle.clone(), drops.clone());
            runtime.spawn(move || {
                for n in 0.. {
                    if selects {
                        select! { send(tx, drops.track(n)) -> _ => {}, recv(idle) -> _ => {} }
                    } else {
                        tx.send(drops.track(n)).unwrap();
                    }
                }
            });
        }
        drop(tx);
        assert_eq!(rx.iter().take(20).count(), 20);
        let receiver = std::thread::spawn(move || rx.iter().count());
        drop(runtime);
        receiver.join().unwrap();
        assert_eq!(drops.alive(), 0);
    }
}

#[test]
fn a_dump_names_each_wait_and_the_line_of_the_call() {
    on_procs(1, || {
        let ((tx, _rx), (_tx, rx)) = (bounded(0), bounded::<u8>(0));
        let [a, b] = [(); 2].map(|()| rx.clone());
        let send = move || tx.send(1);
        let iterate = move || a.iter().next();
        let select = move || select! { recv(b) -> _ => {}, recv(rx) -> _ => {} };
        let line = line!();
        parked(1, send);
        parked(2, iterate);
        spawn(select);
        until_parked(3);
        let dump = gopark::dump().to_string();
        for (reason, back) in [("channel send", 3), ("channel receive", 2), ("select", 1)] {
            let site = format!("{}:{}", file!(), line - back);
            assert!(dump.contains(reason) && dump.contains(&site), "{reason}, {site}:\n{dump}");
        }
    });
}
