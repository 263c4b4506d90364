//! Stack sizes, guards and memory.

use crate::support::{set_limit, status};
use gopark::sync::WaitGroup;
use gopark::task::Builder;
use gopark::{Runtime, run, spawn};
use gopark_testing::{emulated, isolated, on_procs, panic_text, passes_isolated, until};
use std::hint::black_box;
use std::net::ToSocketAddrs;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

const GUARD_KINDS: [&str; 2] = ["", "mprotect"];

fn recurse(depth: usize) -> usize {
    let frame = black_box([depth; 128]);
    if depth == 0 { 0 } else { recurse(depth - 1) + black_box(&frame)[0] }
}

fn overflows(body: fn()) {
    for guard in GUARD_KINDS {
        let finished =
            isolated(&[("GOPARK_FALLBACKS", guard), ("GOPARK_STACK_SIZE", "256K")], || {
                set_limit(libc::RLIMIT_CORE as _, 0);
                let _ = Builder::new().name("deep").spawn(body).unwrap().join();
            });
        assert_eq!(finished.status.signal(), Some(libc::SIGABRT), "{finished:?}");
        for part in ["\"deep\"", file!(), "overflowed its stack of 256 KiB", "GOPARK_STACK_SIZE"] {
            assert!(finished.stderr.contains(part), "{}", finished.stderr);
        }
    }
}

#[test]
fn overflow_by_recursion_aborts_and_names_the_task() {
    overflows(|| _ = recurse(usize::MAX));
}

#[test]
fn overflow_by_one_huge_frame_aborts_and_names_the_task() {
    overflows(|| _ = black_box(&mut [0u8; 8 << 20]));
}

#[test]
fn another_fault_goes_on_to_the_previous_handler() {
    extern "C" fn handler(_: libc::c_int) {
        // SAFETY: the call takes no pointers.
        unsafe { libc::_exit(42) }
    }
    let finished = isolated(&[], || {
        // SAFETY: the handler has the right type, and the write faults.
        unsafe {
            libc::signal(libc::SIGSEGV, handler as extern "C" fn(_) as usize);
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
            let page = libc::mmap(std::ptr::null_mut(), 1, libc::PROT_NONE, flags, -1, 0) as usize;
            run(|| (page as *mut u8).write_volatile(1));
        }
    });
    assert_eq!((finished.status.code(), &*finished.stderr), (Some(42), ""));
}

#[test]
fn lookup_backtraces_and_formatting_fit_the_default_stack() {
    let finished = passes_isolated(&[("RUST_BACKTRACE", "full")], || {
        run(|| {
            assert!("localhost:80".to_socket_addrs().unwrap().count() > 0);
            assert!(format!("{:#?} {:.300}", gopark::stats(), f64::MAX).len() > 600);
            assert!(spawn(|| panic!("traced")).join().is_err());
        });
    });
    assert!(finished.stderr.contains("stack backtrace"), "{}", finished.stderr);
}

#[test]
fn a_task_gets_the_stack_size_that_it_asks_for() {
    on_procs(1, || {
        let deep = Builder::new().stack_size(32 << 20).spawn(|| recurse(4000)).unwrap();
        assert_eq!(deep.join().unwrap(), (1..=4000).sum::<usize>());
        for size in [0, usize::MAX] {
            let error = Builder::new().stack_size(size).spawn(|| {}).unwrap_err();
            assert!(error.to_string().contains("stack_size"), "{error}");
        }
    });
}

/// Parks tasks until one fails, lets the others finish, and returns the failure.
fn exhaust(runtime: &Runtime) -> String {
    runtime.run(|| {
        let (gate, mut tasks) = (WaitGroup::new(), Vec::new());
        gate.add(1);
        while gopark::stats().live > tasks.len() as u64 {
            tasks.extend((0..8).map(|_| gate.clone()).map(|gate| spawn(move || gate.wait())));
            gopark::yield_now();
        }
        gate.done();
        let results: Vec<_> = tasks.into_iter().map(|task| task.join()).collect();
        assert!(results.iter().any(Result::is_ok));
        assert_eq!(spawn(|| 1).join().unwrap(), 1);
        panic_text(&*results.into_iter().find_map(Result::err).unwrap()).to_owned()
    })
}

#[test]
fn a_task_that_gets_no_address_space_fails_with_the_cause() {
    if emulated() {
        return;
    }
    passes_isolated(&[], || {
        let runtime = Runtime::builder().procs(1).lanes(1).stack_size(1 << 30).build().unwrap();
        set_limit(libc::RLIMIT_AS as _, (status("/proc/self", "VmSize") << 10) + (11 << 29));
        let cause = exhaust(&runtime);
        assert!(cause.contains("no stack") && cause.contains("ulimit -v"), "{cause}");
    });
}

#[test]
fn resident_memory_falls_after_a_burst() {
    for guard in GUARD_KINDS {
        passes_isolated(&[("GOPARK_FALLBACKS", guard), ("GOPARK_PROCS", "2")], || {
            let resident = || status("/proc/self", "VmRSS");
            let (before, gate) = (run(resident), WaitGroup::new());
            gate.add(1);
            for gate in std::iter::repeat_n(gate.clone(), 4000) {
                spawn(move || (recurse(30), gate.wait()));
            }
            until(|| gopark::dump().parked() == 4000);
            let grown = resident() - before;
            assert!(grown > 4000 * 16, "{grown} KiB");
            gate.done();
            while resident() > before + grown / 4 {
                std::thread::sleep(Duration::from_millis(20));
            }
        });
    }
}
