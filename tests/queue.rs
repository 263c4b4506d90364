//! The queue examples.

#[path = "../examples/queue.rs"]
#[expect(dead_code, reason = "its `main` runs as a program of its own")]
mod queue;

use gopark::sync::WaitGroup;
use gopark_testing::{example, finish, on_procs};
use queue::Queue;
use std::sync::Arc;

/// There is a batch of each size from 1 to 10, each is consecutive, and together they are 0..55.
fn check(mut batches: Vec<(usize, Vec<usize>)>) {
    batches.sort();
    assert!(batches.iter().map(|(n, _)| *n).eq(1..=10), "{batches:?}");
    assert!(batches.iter().all(|(n, items)| items.len() == *n), "{batches:?}");
    batches.sort_by_key(|(_, items)| items[0]);
    assert!(batches.iter().flat_map(|(_, items)| items).copied().eq(0..55), "{batches:?}");
}

/// The example's `main`, with the batches returned. Yielding lets the tasks in between the puts.
fn run(items: usize, yield_every: usize) -> Vec<(usize, Vec<usize>)> {
    let (queue, group) = (Arc::new(Queue::default()), WaitGroup::new());
    let consumer = |n| {
        let queue = queue.clone();
        group.spawn(move || (n, queue.get_many(n)))
    };
    let tasks: Vec<_> = (1..=10).rev().map(consumer).collect();
    for item in 0..items {
        queue.put(item);
        if (item + 1) % yield_every == 0 {
            gopark::yield_now();
        }
    }
    group.wait();
    tasks.into_iter().map(|task| task.join().unwrap()).collect()
}

#[test]
fn batches_are_consecutive_and_complete_in_thousands_of_runs() {
    for procs in [1, 2, 8] {
        on_procs(procs, || {
            for yield_every in [1, 3, 7, 20, usize::MAX].into_iter().cycle().take(2_000) {
                check(run(100, yield_every));
            }
        });
    }
}

#[test]
fn a_signal_for_each_item_strands_nobody_even_with_no_item_to_spare() {
    gopark::sim::explore(0..300, || check(run(55, usize::MAX))).unwrap();
}

/// Runs a queue example on 1, 2 and 8 processors, and checks the batches that it prints.
fn check_output_of(name: &str) {
    for procs in ["1", "2", "8"] {
        let finished = finish(example(name).env("GOPARK_PROCS", procs));
        assert!(finished.status.success() && finished.stderr.is_empty(), "{finished:#?}");
        let parse = |line: &str| {
            let (n, items) = line.strip_suffix(']').unwrap().split_once(": [").unwrap();
            (n.parse().unwrap(), items.split(", ").map(|item| item.parse().unwrap()).collect())
        };
        check(finished.stdout.lines().map(parse).collect());
    }
}

#[test]
fn the_example_prints_a_line_for_each_batch() {
    check_output_of("queue");
}

#[test]
fn the_queue_of_channels_gives_each_consumer_a_run_of_its_own() {
    check_output_of("queue_channels");
}

#[test]
fn the_simulation_finds_the_stranded_task_and_clears_broadcast() {
    let finished = finish(&mut example("sim_queue"));
    assert!(finished.status.success(), "{finished:#?}");
    let report = &finished.stdout;
    let source = include_str!("../examples/sim_queue.rs");
    let wait = source.lines().position(|line| line.contains(".wait_while(")).unwrap() + 1;
    assert!(report.starts_with("With signal, seed "), "{report}");
    for part in ["deadlock", "condition variable", &format!("examples/sim_queue.rs:{wait}")] {
        assert!(report.contains(part), "no {part:?} in {report}");
    }
    assert!(report.ends_with("With broadcast, all 500 seeds pass.\n"), "{report}");
    assert_eq!(*report, finish(&mut example("sim_queue")).stdout, "a second run differs");
}
