//! Stack sizes, and guards.

#![allow(unsafe_code)]

use crate::support::{Crowd, set_limit};
use gopark::task::Builder;
use gopark::{run, spawn};
use gopark_testing::{isolated, on_procs, passes_isolated};
use std::hint::black_box;
use std::net::ToSocketAddrs;
use std::os::unix::process::ExitStatusExt;

pub const GUARD_KINDS: [&str; 2] = ["", "mprotect"];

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
    if cfg!(target_arch = "riscv64") {
        return gopark_testing::skip("Rust has no stack probes on this CPU");
    }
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

#[test]
fn a_task_whose_guard_was_taken_has_it_back_when_it_runs() {
    let finished = isolated(&[("GOPARK_FALLBACKS", "mprotect")], || {
        set_limit(libc::RLIMIT_CORE as _, 0);
        let (tx, rx) = gopark::chan::bounded(0);
        let deep = Builder::new().name("deep").spawn(move || recurse(rx.recv().unwrap())).unwrap();
        let _crowd = Crowd::gather(50_000);
        tx.send(usize::MAX).unwrap();
        let _ = deep.join();
    });
    assert!(finished.stderr.contains("\"deep\""), "{finished:?}");
    assert!(finished.stderr.contains("overflowed its stack"), "{finished:?}");
}

#[test]
fn large_captures_fit_the_default_stack() {
    on_procs(1, || {
        let table = black_box([7u8; 64 << 10]);
        assert_eq!(spawn(move || black_box(&table)[100]).join().unwrap(), 7);
        gopark::scope(|s| assert_eq!(s.spawn(move || black_box(&table)[100]).join().unwrap(), 7));
    });
}

#[test]
fn an_earlier_handler_that_asked_for_one_call_gets_one() {
    extern "C" fn handler(_: libc::c_int) {
        // SAFETY: the kernel only reads the text.
        unsafe { libc::write(2, c"handled\n".as_ptr().cast(), 8) };
    }
    let finished = isolated(&[], || {
        set_limit(libc::RLIMIT_CORE as _, 0);
        // SAFETY: the handler has the right type, and the write faults.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = handler as extern "C" fn(_) as usize;
            action.sa_flags = libc::SA_RESETHAND;
            libc::sigaction(libc::SIGSEGV, &action, std::ptr::null_mut());
            run(|| std::ptr::dangling_mut::<u8>().write_volatile(1));
        }
    });
    assert_eq!(finished.status.signal(), Some(libc::SIGSEGV), "{finished:?}");
    assert_eq!(finished.stderr.matches("handled").count(), 1);
}

#[test]
fn overflow_in_a_blocking_call_aborts_and_names_the_thread() {
    if gopark_testing::lanes_are_portable() {
        return gopark_testing::skip("with portable lanes it is a bare SIGSEGV");
    }
    let finished = isolated(&[], || {
        set_limit(libc::RLIMIT_CORE as _, 0);
        run(|| gopark::blocking(|| recurse(usize::MAX)));
    });
    assert_eq!(finished.status.signal(), Some(libc::SIGABRT), "{finished:?}");
    assert!(finished.stderr.contains("'gopark-worker' has overflowed its stack"), "{finished:?}");
}

#[test]
fn stacks_have_their_full_size_whatever_glibc_reserves_for_thread_locals() {
    #[inline(never)]
    fn use_stack<const BYTES: usize>() {
        black_box(&mut std::mem::MaybeUninit::<[u8; BYTES]>::uninit());
    }
    if gopark_testing::emulated() {
        return gopark_testing::skip("the emulator's own glibc would take the setting too");
    }
    for reserve in [131_072, 524_288] {
        let tunable = format!("glibc.rtld.optional_static_tls={reserve}");
        passes_isolated(&[("GLIBC_TUNABLES", &tunable), ("GOPARK_STACK_SIZE", "256K")], || {
            run(use_stack::<{ 240 << 10 }>);
            run(|| gopark::blocking(use_stack::<{ 2000 << 10 }>));
        });
    }
}
