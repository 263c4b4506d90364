//! Crates that use much stack, or look at it.

use gopark::{blocking, chan, run, scope, spawn};
use gopark_testing::{on_procs, passes_isolated};
use std::hint::black_box;

#[test]
fn an_unoptimised_regex_with_nested_groups_fits_the_default_stack() {
    let pattern = format!("{}a{}", "(".repeat(16), ")+".repeat(16));
    on_procs(1, || assert!(regex::Regex::new(&pattern).unwrap().is_match("aa")));
}

#[test]
fn stacker_grows_the_stack_of_a_task() {
    fn descend(depth: usize, wait: fn()) -> usize {
        let frame = black_box([1; 128]);
        let deeper = || if depth == 0 { (wait(), 0).1 } else { descend(depth - 1, wait) };
        stacker::maybe_grow(64 << 10, 1 << 20, deeper) + black_box(&frame)[0]
    }
    on_procs(2, || {
        assert_eq!(blocking(|| descend(10_000, || {})), 10_001);
        // On a lane that others have used, and while the task migrates.
        for _ in 0..3 {
            let deep = || assert_eq!(descend(10_000, gopark::yield_now), 10_001);
            scope(|s| (0..10).for_each(|_| drop(s.spawn(deep))));
        }
    });
}

#[test]
fn pprof_samples_busy_channels() {
    // Unoptimised, corosensei's switch onto a task's stack is a function of its own, to which we cannot give
    // a frame pointer. A sample in the middle of it then has the unwinder follow garbage.
    let flags = option_env!("RUSTFLAGS").unwrap_or("");
    if cfg!(debug_assertions) && !flags.contains("force-frame-pointers=yes") {
        return gopark_testing::skip("it needs frame pointers, which `.ci/run crates` gives it");
    }
    passes_isolated(&[], || {
        let profiler = pprof::ProfilerGuardBuilder::default().frequency(999).build().unwrap();
        let ping = || {
            let (tx, rx) = chan::bounded(0);
            let receiver = spawn(move || rx.iter().count());
            (0..20).for_each(|n| tx.send(n).unwrap());
            drop(tx);
            assert_eq!(receiver.join().unwrap(), 20);
        };
        let samples = || profiler.report().build_unresolved().unwrap().data.values().sum::<isize>();
        while samples() < 1500 {
            run(|| scope(|s| (0..8).for_each(|_| drop(s.spawn(|| (0..500).for_each(|_| ping()))))));
        }
    });
}
