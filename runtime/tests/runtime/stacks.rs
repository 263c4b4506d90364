//! Stack sizes, guards and memory.

use crate::support::{Crowd, set_limit, status};
use gopark::sync::WaitGroup;
use gopark::task::Builder;
use gopark::{Runtime, run, spawn};
use gopark_testing::{emulated, isolated, on_procs, panic_text, passes_isolated, skip, until};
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
        return skip("an emulator ignores the limit");
    }
    passes_isolated(&[], || {
        let runtime = Runtime::builder().procs(1).lanes(1).stack_size(1 << 30).build().unwrap();
        set_limit(libc::RLIMIT_AS as _, (status("/proc/self", "VmSize") << 10) + (11 << 29));
        let cause = exhaust(&runtime);
        assert!(cause.contains("no stack") && cause.contains("ulimit -v"), "{cause}");
    });
}

#[test]
fn under_a_limit_on_address_space_tasks_fail_and_the_process_goes_on() {
    if emulated() {
        return skip("an emulator ignores the limit");
    }
    passes_isolated(&[], || {
        set_limit(libc::RLIMIT_AS as _, (status("/proc/self", "VmSize") << 10) + (500 << 20));
        let cause = exhaust(&gopark_testing::runtime(2));
        assert!(cause.contains("ulimit -v"), "{cause}");
    });
}

#[test]
fn with_mprotect_guards_100_000_tasks_run_and_leave_mappings_for_others() {
    passes_isolated(&[("GOPARK_FALLBACKS", "mprotect"), ("GOPARK_PROCS", "2")], || {
        let mappings = || std::fs::read_to_string("/proc/self/maps").unwrap().lines().count();
        let crowd = Crowd::with(100_000, || {}, gopark::yield_now);
        let limit = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap();
        assert!(mappings() < limit.trim().parse::<usize>().unwrap() / 3 * 2);
        static ALL: std::sync::Barrier = std::sync::Barrier::new(300);
        let call = || gopark::blocking(|| drop((black_box(vec![1u8; 200 << 10]), ALL.wait())));
        Crowd::with(300, || {}, call).release();
        crowd.release();
        until(|| (std::thread::sleep(Duration::from_millis(50)), mappings() < 2000).1);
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
fn locked_memory_is_named_as_the_cause() {
    passes_isolated(&[("GOPARK_STACK_SIZE", "16K")], || {
        run(|| {});
        // SAFETY: the call takes no pointers.
        if unsafe { libc::mlockall(libc::MCL_FUTURE) } != 0 {
            return skip("memory may not be locked here");
        }
        // Where guards are mappings, nothing fails.
        match Builder::new().stack_size(32 << 10).spawn(|| {}).map(|task| task.join()) {
            Ok(Ok(())) => skip("guards work on locked memory here"),
            Ok(Err(cause)) => assert!(panic_text(&*cause).contains("mlockall")),
            Err(cause) => assert!(cause.to_string().contains("mlockall")),
        }
    });
}

fn resident() -> u64 {
    status("/proc/self", "VmRSS")
}

fn until_resident_is_below(kib: u64) {
    until(|| (std::thread::sleep(Duration::from_millis(20)), resident() < kib).1);
}

/// Touches about 128 KiB of stack.
#[inline(never)]
fn go_deep() {
    black_box(&mut [1u8; 128 << 10]);
}

#[test]
fn resident_memory_falls_after_a_burst() {
    for guard in GUARD_KINDS {
        passes_isolated(&[("GOPARK_FALLBACKS", guard), ("GOPARK_PROCS", "2")], || {
            let (before, crowd) = (run(resident), Crowd::with(2000, go_deep, || {}));
            assert!(resident() > before + 2000 * 64, "{} KiB", resident());
            crowd.release();
            until_resident_is_below(before + 2000 * 8);
        });
    }
}

#[test]
fn the_pages_of_a_deep_call_go_back_while_its_task_stays_parked() {
    passes_isolated(&[("GOPARK_LANES", "16")], || {
        let (before, crowd) = (run(resident), Crowd::with(2000, go_deep, || {}));
        assert!(resident() > before + 2000 * 64, "{} KiB", resident());
        until_resident_is_below(before + 2000 * 16);
        crowd.release();
    });
}

#[test]
fn the_pages_of_a_reused_stack_go_back() {
    passes_isolated(&[("GOPARK_LANES", "16")], || {
        let before = run(resident);
        Crowd::with(2000, go_deep, || {}).release();
        let shallow = Crowd::gather(2000);
        assert!(resident() > before + 2000 * 32, "{} KiB", resident());
        until_resident_is_below(before + 2000 * 16);
        shallow.release();
    });
}

#[test]
fn the_records_of_ended_tasks_go_back() {
    // Without the monitor nothing slows the spawner, so there is a record for each task.
    passes_isolated(&[("GOPARK_PROCS", "1"), ("GOPARK_MONITOR", "0")], || {
        let peak = run(|| ((0..400_000).for_each(|_| drop(spawn(|| {}))), resident()).1);
        until_resident_is_below(peak - 400_000 * 200 / 1024);
    });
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
