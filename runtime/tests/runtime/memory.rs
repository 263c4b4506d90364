//! Limits on memory, and memory that goes back. These read `/proc`.

#![allow(unsafe_code)]

use crate::stacks::GUARD_KINDS;
use crate::support::{Crowd, set_limit, status};
use gopark::sync::WaitGroup;
use gopark::task::Builder;
use gopark::{Runtime, run, spawn};
use gopark_testing::{emulated, falls_back_to, panic_text, passes_isolated, skip, until};
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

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
fn under_any_limit_on_data_or_address_space_a_burst_loses_only_tasks() {
    static STARTED: AtomicUsize = AtomicUsize::new(0);
    if emulated() {
        return skip("an emulator ignores the limit");
    }
    for (field, mib) in [("VmData", "200"), ("VmData", "400"), ("VmSize", "400"), ("VmSize", "430")]
    {
        passes_isolated(&[("FIELD", field), ("MIB", mib), ("GOPARK_PROCS", "2")], || {
            let field = std::env::var("FIELD").unwrap();
            let mib: u64 = std::env::var("MIB").unwrap().parse().unwrap();
            let resource = if field == "VmData" { libc::RLIMIT_DATA } else { libc::RLIMIT_AS };
            set_limit(resource as _, (status("/proc/self", &field) << 10) + (mib << 20));
            let gate = WaitGroup::new();
            gate.add(1);
            let wait = |gate: WaitGroup| {
                spawn(move || {
                    STARTED.fetch_add(1, SeqCst);
                    gate.wait();
                })
            };
            let tasks: Vec<_> = std::iter::repeat_n(gate.clone(), 2000).map(wait).collect();
            let failed = || tasks.iter().filter(|task| task.is_finished()).count();
            until(|| failed() + STARTED.load(SeqCst) == 2000);
            // There is still room for the rest of the program.
            black_box(vec![0u8; 1 << 20]);
            gate.done();
            let failures: Vec<_> = tasks.into_iter().filter_map(|task| task.join().err()).collect();
            assert!((1..2000).contains(&failures.len()));
            assert!(failures.iter().all(|cause| panic_text(&**cause).contains("ulimit -d")));
            assert_eq!(run(|| 7), 7);
        });
    }
}

#[test]
fn lanes_that_allocate_do_not_have_malloc_reserve_a_limited_address_space() {
    if emulated() {
        return skip("an emulator ignores the limit");
    }
    passes_isolated(&[("GOPARK_PROCS", "2"), ("GOPARK_STACK_SIZE", "256K")], || {
        let size = || status("/proc/self", "VmSize") << 10;
        let before = size();
        set_limit(libc::RLIMIT_AS as _, before + (800 << 20));
        let crowd = Crowd::with(50, || drop(black_box(vec![1u8; 100])), || {});
        assert!(size() - before < 400 << 20, "{} MiB", (size() - before) >> 20);
        crowd.release();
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

fn why_resident_cannot_fall() -> Option<&'static str> {
    if falls_back_to("posix") {
        return Some("after MADV_FREE the kernel takes pages only when it needs them");
    }
    emulated().then_some("the emulator's own memory is counted")
}

fn until_resident_is_below(kib: u64) {
    until(|| (std::thread::sleep(Duration::from_millis(20)), resident() < kib).1);
}

/// On a slow machine the first pages go back before the last are touched.
fn until_resident_falls(from: u64, to: u64) {
    if resident() <= from {
        skip("the pages were not seen all at once");
    }
    until_resident_is_below(to);
}

/// Touches about 128 KiB of stack.
#[inline(never)]
fn go_deep() {
    black_box(&mut [1u8; 128 << 10]);
}

#[test]
fn resident_memory_falls_after_a_burst() {
    if let Some(reason) = why_resident_cannot_fall() {
        return skip(reason);
    }
    for guard in GUARD_KINDS {
        passes_isolated(&[("GOPARK_FALLBACKS", guard), ("GOPARK_PROCS", "2")], || {
            let before = run(resident);
            let (started, gate) = (WaitGroup::new(), WaitGroup::new());
            started.add(2000);
            gate.add(1);
            // They park inside the deep frame, so no sweep can take its pages before they are counted.
            let stay_deep = || {
                let frame = &mut [1u8; 128 << 10];
                black_box(&mut *frame);
                started.done();
                gate.wait();
                black_box(frame);
            };
            let peak = gopark::scope(|s| {
                for _ in 0..2000 {
                    s.spawn(stay_deep);
                }
                started.wait();
                let peak = resident();
                gate.done();
                peak
            });
            assert!(peak > before + 2000 * 64, "{peak} KiB");
            until_resident_is_below(before + 2000 * 8);
        });
    }
}

#[test]
fn the_pages_of_a_deep_call_go_back_while_its_task_stays_parked() {
    if let Some(reason) = why_resident_cannot_fall() {
        return skip(reason);
    }
    passes_isolated(&[("GOPARK_LANES", "16")], || {
        let (before, crowd) = (run(resident), Crowd::with(2000, go_deep, || {}));
        until_resident_falls(before + 2000 * 64, before + 2000 * 16);
        crowd.release();
    });
}

#[test]
fn the_pages_of_a_reused_stack_go_back() {
    if let Some(reason) = why_resident_cannot_fall() {
        return skip(reason);
    }
    passes_isolated(&[("GOPARK_LANES", "16")], || {
        let before = run(resident);
        Crowd::with(2000, go_deep, || {}).release();
        let shallow = Crowd::gather(2000);
        until_resident_falls(before + 2000 * 32, before + 2000 * 16);
        shallow.release();
    });
}

#[test]
fn the_pages_of_an_ended_task_go_back_while_its_lane_mates_stay() {
    if let Some(reason) = why_resident_cannot_fall() {
        return skip(reason);
    }
    passes_isolated(&[("GOPARK_LANES", "500")], || {
        // The first task of each lane runs on what the lane's thread leaves of its stack.
        let first = Crowd::with(500, || {}, go_deep);
        let mates = Crowd::gather(500);
        let before = resident();
        first.release();
        until_resident_is_below(before + 500 * 32);
        mates.release();
    });
}

#[test]
fn the_records_of_ended_tasks_go_back() {
    if emulated() {
        return skip("an emulator takes minutes to run enough tasks");
    }
    // Without the monitor nothing slows the spawner, so there is a record for each task.
    passes_isolated(&[("GOPARK_PROCS", "1"), ("GOPARK_MONITOR", "0")], || {
        let peak = run(|| ((0..400_000).for_each(|_| drop(spawn(|| {}))), resident()).1);
        until_resident_is_below(peak - 400_000 * 200 / 1024);
    });
}
