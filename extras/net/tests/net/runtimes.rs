//! Sockets and the scheduler: fairness, dumps, other runtimes and shutdown.

use crate::*;
use gopark::{Runtime, chan, scope, spawn};
use gopark_testing::{
    Drops, on_each_runtime, on_procs, passes_isolated, runtime, until, until_parked, watchdog,
};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// Without the monitor, no spare worker can make up for an unfair one.
fn on_one_worker(test: impl FnOnce() + Send) {
    let _watchdog = watchdog();
    Runtime::builder().procs(1).monitor(false).build().unwrap().run(test);
}

/// A conversation in which each side must wait for the poller.
fn converse() {
    let (a, b) = tcp_pair();
    let echo = spawn(move || io::copy(&mut &b, &mut &b).unwrap());
    (0..10).for_each(|_| carries(&a, &a));
    drop(a);
    assert_eq!(echo.join().unwrap(), 40);
}

#[test]
fn on_one_processor_sockets_progress_beside_a_yield_loop() {
    on_one_worker(|| {
        let conversation = spawn(converse);
        until(|| conversation.is_finished());
        conversation.join().unwrap();
    });
}

#[test]
fn on_one_processor_sockets_progress_beside_a_ping_pong_pair() {
    on_one_worker(|| {
        let conversation = spawn(converse);
        let ((ping, pinged), (pong, ponged)) = (chan::bounded(0), chan::bounded(0));
        spawn(move || pinged.iter().try_for_each(|()| pong.send(())));
        while !conversation.is_finished() {
            ping.send(()).unwrap();
            ponged.recv().unwrap();
        }
        conversation.join().unwrap();
    });
}

#[test]
fn a_task_whose_socket_is_always_ready_lets_others_run() {
    on_one_worker(|| {
        let (mut ended, peer) = UnixStream::pair().unwrap();
        peer.shutdown(std::net::Shutdown::Write).unwrap();
        let ran = AtomicBool::new(false);
        scope(|s| {
            s.spawn(|| ran.store(true, SeqCst));
            while !ran.load(SeqCst) {
                assert_eq!(ended.read(&mut [0]).unwrap(), 0);
            }
        });
    });
}

#[test]
fn a_dump_names_the_operation_and_the_line_that_waits() {
    on_procs(1, || {
        let (listener, (a, _b)) = (listener(), tcp_pair());
        scope(|s| {
            let line = line!();
            s.spawn(|| listener.incoming().next());
            s.spawn(|| (&a).read_exact(&mut [0]));
            s.spawn(|| (&a).write_all(&vec![0; 64 << 20]));
            until_parked(3);
            let dump = gopark::dump().to_string();
            listener.close().and(a.close()).unwrap();
            for (offset, reason) in (1..).zip(["socket accept", "socket read", "socket write"]) {
                let place = format!("{}:{}", file!(), line + offset);
                assert!(dump.lines().any(|l| l.contains(reason) && l.contains(&place)), "{dump}");
            }
        });
    });
}

#[test]
fn plain_threads_need_no_runtime_of_their_own() {
    let _watchdog = watchdog();
    let listener = listener();
    std::thread::scope(|s| {
        s.spawn(|| {
            let (stream, _) = listener.accept().unwrap();
            assert_eq!(io::copy(&mut &stream, &mut &stream).unwrap(), 400);
        });
        let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        (0..100).for_each(|_| carries(&client, &client));
    });
}

#[test]
fn one_runtime_polls_for_the_tasks_of_another() {
    let _watchdog = watchdog();
    let (owner, user) = (runtime(1), runtime(1));
    let (a, b) = owner.run(tcp_pair);
    let echo = user.spawn(move || {
        io::copy(&mut &b, &mut &b).unwrap();
        gopark::stats().spawned
    });
    user.run(move || (0..100).for_each(|_| carries(&a, &a)));
    assert_eq!(echo.join().unwrap(), user.stats().spawned);
}

#[test]
fn waits_on_a_socket_go_on_when_its_runtime_ends() {
    let _watchdog = watchdog();
    let (owner, user) = (runtime(1), runtime(1));
    let (a, mut b) = owner.run(tcp_pair);
    let (mut for_task, mut for_thread) = (a.try_clone().unwrap(), a.try_clone().unwrap());
    let thread = std::thread::spawn(move || for_thread.read(&mut [0]).unwrap());
    let task = user.spawn(move || for_task.read(&mut [0]).unwrap());
    until(|| user.dump().parked() == 1);
    drop(owner);

    b.write_all(b"xy").unwrap();
    assert_eq!((task.join().unwrap(), thread.join().unwrap()), (1, 1));
    a.close().unwrap();
    assert_eq!(b.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_socket_moves_from_one_ended_runtime_to_the_next() {
    let (listener, (a, b)) = on_procs(1, || (listener(), tcp_pair()));
    on_each_runtime(|| {
        scope(|s| {
            let server = s.spawn(|| listener.accept().unwrap().0);
            s.spawn(|| (&b).read_exact(&mut [0]).unwrap());
            until_parked(2);
            (&a).write_all(b"x").unwrap();
            let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            carries(client, server.join().unwrap());
        });
    });
    listener.close().unwrap();
}

#[test]
fn shutdown_unwinds_tasks_that_wait_on_sockets_and_leaves_no_descriptor() {
    passes_isolated(&[], || {
        let open = || std::fs::read_dir("/dev/fd").unwrap().count();
        let (before, drops) = (open(), Drops::default());
        let survivors = [1, 2, 8].map(|procs| {
            runtime(procs).run(|| {
                let (listening, (a, b)) = (listener(), tcp_pair());
                let tracked = drops.track(0);
                spawn(move || (listening.accept(), tracked));
                spawn(move || (&a).read(&mut [0]).map(|_| b));
                until_parked(2);
                listener()
            })
        });
        assert_eq!(drops.alive(), 0);
        assert_eq!(open(), before + survivors.len());
    });
}
