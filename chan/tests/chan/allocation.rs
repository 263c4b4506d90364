//! What allocates, and what does not.

#![allow(unsafe_code)]

use gopark::chan::*;
use gopark::{select, select_biased};
use gopark_testing::watchdog;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static BYTES: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: it only counts, and leaves the work to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        BYTES.set(BYTES.get() + layout.size() as isize);
        // SAFETY: the caller's contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        BYTES.set(BYTES.get() - layout.size() as isize);
        // SAFETY: the caller's contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

fn allocations(work: impl FnOnce()) -> usize {
    let before = ALLOCATIONS.get();
    work();
    ALLOCATIONS.get() - before
}

#[test]
fn a_channel_is_one_allocation_and_a_small_buffer_one_more() {
    let before = BYTES.get();
    let fill = |capacity| {
        let (tx, rx) = bounded(capacity);
        while tx.clone().try_send(0_u64).is_ok() {}
        drop(rx);
    };
    assert_eq!([0, 1, 128].map(|capacity| allocations(|| fill(capacity))), [1, 2, 2]);
    assert_eq!(allocations(|| drop(never::<u64>().clone())), 0);
    assert_eq!(BYTES.get(), before);
}

#[test]
fn values_of_no_size_need_no_buffer() {
    let (tx, _rx) = unbounded();
    assert_eq!(allocations(|| (0..10_000).for_each(|_| tx.send(()).unwrap())), 0);
}

#[test]
fn the_memory_of_a_burst_is_freed_once_it_is_drained() {
    let (tx, rx) = unbounded();
    let before = BYTES.get();
    (0..5000).for_each(|_| tx.send([0_u8; 512]).unwrap());
    assert!(BYTES.get() - before >= 5000 * 512, "the burst was not counted");
    assert_eq!(rx.try_iter().count(), 5000);
    assert_eq!(BYTES.get(), before);
}

#[test]
fn no_select_allocates_whether_or_not_it_waits() {
    if gopark_testing::falls_back_to("posix") || cfg!(not(target_os = "linux")) {
        return gopark_testing::skip("without a futex, a thread allocates as it falls asleep");
    }
    let _watchdog = watchdog();
    let runtime = gopark::Runtime::builder().procs(1).monitor(false).build().unwrap();
    runtime.run(|| {
        let ((tx, rx), (idle_tx, idle)) = (bounded(0), bounded::<u8>(0));
        gopark::spawn(move || while tx.send(()).is_ok() {});
        let mut select = Select::new();
        select.recv(&rx, Result::unwrap);
        select.recv(&idle, |_| unreachable!());
        let mut round = || {
            select! { recv(rx) -> _ => {}, recv(idle) -> _ => {}, send(idle_tx, 0) -> _ => {} }
            select_biased! { recv(idle) -> _ => {}, recv(rx) -> _ => {} }
            select! { send_from(idle_tx, &mut Some(0)) -> _ => {}, default => {} }
            select.wait();
            select.wait();
            rx.recv().unwrap();
        };
        // The scheduler sets itself up in a lane on first use.
        (0..200).for_each(|_| round());
        // So many rounds last several time slices, whose ends must not allocate either.
        assert_eq!(allocations(|| (0..10_000).for_each(|_| round())), 0);
    });
}
