//! What tasks may do to their process, and it to them.

#![allow(unsafe_code)]

use crate::support::{become_a_user_of_our_own, set_limit};
use gopark::{Runtime, blocking, run, scope, spawn, yield_now};
use gopark_testing::{emulated, for_ever, isolated, on_procs, passes_isolated, skip, watchdog};
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

fn cores() -> usize {
    core_affinity::get_core_ids().unwrap().len()
}

#[test]
fn a_task_starts_processes_and_threads() {
    on_procs(2, || {
        assert_eq!(Command::new("echo").arg("hello").output().unwrap().stdout, b"hello\n");
        assert_eq!(thread::spawn(|| run(|| 7)).join().unwrap(), 7);
    });
}

#[test]
fn exit_in_a_task_ends_the_process_with_its_status() {
    let finished = isolated(&[], || {
        let busy = || drop(spawn(|| for_ever(yield_now)));
        (0..100).for_each(|_| busy());
        run(|| {
            print!("flushed");
            std::process::exit(7)
        })
    });
    assert_eq!(finished.status.code(), Some(7), "{finished:?}");
    assert!(finished.stdout.ends_with("flushed"));
}

#[test]
fn setgid_returns_while_other_tasks_are_busy() {
    if cfg!(target_env = "musl") {
        return skip("musl allows it only before a runtime starts");
    }
    passes_isolated(&[("GOPARK_PROCS", "4")], || {
        let stop = AtomicBool::new(false);
        let spin = |pause: fn()| {
            while !stop.load(SeqCst) {
                pause();
            }
        };
        // SAFETY: the calls take no pointers, and change nothing.
        let set_gid = || assert_eq!(unsafe { libc::setgid(libc::getgid()) }, 0);
        scope(|s| {
            s.spawn(|| spin(std::hint::spin_loop));
            (0..8).for_each(|_| drop(s.spawn(|| spin(yield_now))));
            run(|| (0..5).for_each(|_| blocking(set_gid)));
            set_gid();
            stop.store(true, SeqCst);
        });
    });
}

#[test]
fn pinning_does_not_spread_to_what_a_worker_starts() {
    if gopark_testing::lanes_are_portable() {
        return gopark_testing::skip("portable lanes are not pinned");
    }
    let _watchdog = watchdog();
    let (all, parallelism) = (cores(), thread::available_parallelism().unwrap().get());
    Runtime::builder().procs(2).pin_cores(true).build().unwrap().run(|| {
        assert_eq!(cores(), 1);
        assert_eq!(blocking(|| thread::spawn(cores).join().unwrap()), all);
        let listed = blocking(|| Command::new("nproc").env_clear().output()).unwrap().stdout;
        assert_eq!(String::from_utf8(listed).unwrap().trim(), all.to_string());
        let inner = Runtime::new().unwrap();
        assert_eq!((inner.stats().procs, inner.run(cores)), (parallelism, all));
        assert_eq!(cores(), 1);
    });
}

#[test]
fn without_more_threads_lanes_are_shared_and_blocking_calls_queue() {
    if emulated() {
        return skip("an emulator needs threads of its own");
    }
    passes_isolated(&[], || {
        become_a_user_of_our_own();
        let runtime = gopark_testing::runtime(2);
        set_limit(libc::RLIMIT_NPROC as _, 1);
        assert!(Runtime::new().unwrap_err().to_string().contains("cannot start a thread"));
        let nap = || thread::sleep(std::time::Duration::from_millis(5));
        runtime.run(|| {
            scope(|s| (0..40).for_each(|_| drop(s.spawn(|| (yield_now(), blocking(nap))))))
        });
        let stats = runtime.stats();
        assert_eq!((stats.lanes, stats.workers, stats.live), (1, 2, 0));
    });
}
