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

#[test]
fn the_output_of_a_worker_does_not_go_to_the_test_that_started_the_runtime() {
    const IN_CHILD: &str = "GOPARK_TEST_PRINTS";
    if std::env::var_os(IN_CHILD).is_some() {
        println!("from the test");
        run(|| blocking(|| println!("from a worker")));
        assert!(spawn(|| blocking(|| panic!("in a call"))).join().is_err());
        return;
    }
    if emulated() {
        return skip("the test starts its own program");
    }
    // It passes, so whatever its harness captures is thrown away.
    let mut test = Command::new(std::env::current_exe().unwrap());
    test.args([thread::current().name().unwrap(), "--exact"]).env_remove("RUST_TEST_NOCAPTURE");
    let finished = gopark_testing::finish(test.env(IN_CHILD, "1"));
    assert!(
        finished.status.success() && !finished.stdout.contains("from the test"),
        "{finished:?}"
    );
    assert!(finished.stdout.contains("from a worker"), "{finished:?}");
    assert!(finished.stderr.contains(&format!("panicked at {}", file!())), "{finished:?}");
}

#[test]
#[cfg(target_os = "linux")]
fn the_kernel_knows_a_worker_by_name() {
    let name = || std::fs::read_to_string("/proc/thread-self/comm").unwrap();
    assert_eq!(on_procs(1, || blocking(name)), "gopark-worker\n");
}

/// As systemd's `SystemCallFilter=~@resources` does.
#[test]
#[cfg(target_os = "linux")]
fn a_filter_may_kill_whoever_sets_an_affinity() {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    if emulated() {
        return skip("an emulator has no filters");
    }
    passes_isolated(&[("GOPARK_PROCS", "2")], || {
        let step = |code: u32, k, jf| libc::sock_filter { code: code as u16, jt: 0, jf, k };
        let mut steps = [
            step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
            step(BPF_JMP | BPF_JEQ, libc::SYS_sched_setaffinity as u32, 1),
            step(BPF_RET, libc::SECCOMP_RET_KILL_PROCESS, 0),
            step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
        ];
        let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        // SAFETY: the kernel only reads the filter.
        let installed = unsafe {
            libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1usize, 0usize, 0usize, 0usize) == 0
                && libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER as usize, &filter)
                    == 0
        };
        if !installed {
            return skip("the kernel has no filters");
        }
        // The lanes' threads have to wait for a core.
        let stop = AtomicBool::new(false);
        let spin = || {
            while !stop.load(SeqCst) {
                std::hint::spin_loop();
            }
        };
        thread::scope(|s| {
            for _ in 0..cores() {
                s.spawn(spin);
            }
            let lanes = crate::support::Crowd::with(300, || blocking(|| {}), || {}).release();
            stop.store(true, SeqCst);
            assert_eq!(lanes.len(), 300);
        });
    });
}
