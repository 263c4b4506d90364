//! Sending and receiving.

use crate::{BRIEFLY, HOUR, parked};
use gopark::chan::*;
use gopark::{select, spawn};
use gopark_testing::{everywhere, on_each_runtime, on_procs};
use std::time::{Duration, Instant};

#[test]
fn a_buffer_takes_exactly_its_capacity() {
    for capacity in [0, 1, 2, 7, 128, 129, 1000] {
        let (tx, rx) = bounded(capacity);
        assert_eq!(rx.try_recv(), Err(TryRecvError::Empty));
        (0..capacity).for_each(|n| tx.try_send(n).unwrap());
        assert_eq!(tx.try_send(0), Err(TrySendError::Full(0)));
        assert_eq!((tx.len(), rx.len(), rx.capacity()), (capacity, capacity, Some(capacity)));
        assert!(rx.try_iter().eq(0..capacity));
    }
}

#[test]
fn values_arrive_in_the_order_of_sending() {
    everywhere(|| {
        for (tx, rx) in [bounded(0), bounded(1), bounded(3), bounded(200), unbounded()] {
            spawn(move || (0..500).try_for_each(|n| tx.send(n)));
            assert!(rx.into_iter().eq(0..500));
        }
    });
}

#[test]
fn a_send_to_a_full_channel_waits_for_a_receive() {
    on_each_runtime(|| {
        for capacity in [0, 1, 5] {
            let (tx, rx) = bounded(capacity);
            (0..capacity).for_each(|n| tx.send(n).unwrap());
            let sender = parked(1, move || tx.send(capacity));
            assert!(!sender.is_finished());
            assert_eq!(rx.try_recv(), Ok(0));
            sender.join().unwrap().unwrap();
            assert!(rx.iter().eq(1..=capacity));
        }
    });
}

#[test]
fn waiting_receivers_are_served_in_order_and_no_newcomer_overtakes() {
    on_each_runtime(|| {
        for capacity in [0, 4] {
            let (tx, rx) = bounded(capacity);
            let receivers = [1, 2, 3].map(|nth| {
                let rx = rx.clone();
                parked(nth, move || rx.recv())
            });
            (1..=3).for_each(|n| tx.try_send(n).unwrap());
            assert_eq!(rx.try_recv(), Err(TryRecvError::Empty));
            assert_eq!(receivers.map(|task| task.join().unwrap()), [Ok(1), Ok(2), Ok(3)]);
        }
    });
}

#[test]
fn a_receive_refills_the_buffer_from_the_first_waiting_sender() {
    on_each_runtime(|| {
        let (tx, rx) = bounded(1);
        tx.send(0).unwrap();
        for nth in 1..=3 {
            let tx = tx.clone();
            parked(nth, move || tx.send(nth));
        }
        assert_eq!(rx.recv(), Ok(0));
        assert_eq!(tx.try_send(9), Err(TrySendError::Full(9)));
        assert!(rx.try_iter().eq(1..=3));
    });
}

#[test]
fn a_served_receiver_runs_before_tasks_that_were_queued_earlier() {
    let _watchdog = gopark_testing::watchdog();
    let runtime = gopark::Runtime::builder().procs(1).monitor(false).build().unwrap();
    // A time slice may end between any two tasks, so not every round need show it.
    let round = || {
        let ((tx, rx), (log, order)) = (bounded(0), unbounded());
        let other = log.clone();
        parked(1, move || log.send(rx.recv().unwrap()));
        spawn(move || other.send("queued"));
        tx.send("served").unwrap();
        order.iter().collect::<Vec<_>>() == ["served", "queued"]
    };
    assert!(runtime.run(|| (0..100).filter(|_| round()).count()) > 50);
}

#[test]
fn a_waiter_that_gives_up_does_not_strand_those_behind_it() {
    gopark::sim::explore(0..20, || {
        let (tx, rx) = bounded(0);
        let (first, second) = (rx.clone(), rx);
        let quitter = parked(1, move || first.recv_timeout(HOUR));
        let stayer = parked(2, move || second.recv());
        assert_eq!(quitter.join().unwrap(), Err(RecvTimeoutError::Timeout));
        tx.try_send(1).unwrap();
        assert_eq!(stayer.join().unwrap(), Ok(1));
    })
    .unwrap();
}

#[test]
fn timeouts_are_never_early_and_give_the_value_back() {
    everywhere(|| {
        let (tx, rx) = bounded(0);
        let start = Instant::now();
        assert_eq!(tx.send_timeout(1, BRIEFLY), Err(SendTimeoutError::Timeout(1)));
        assert_eq!(rx.recv_timeout(BRIEFLY), Err(RecvTimeoutError::Timeout));
        assert_eq!(never::<u8>().recv_timeout(BRIEFLY), Err(RecvTimeoutError::Timeout));
        assert!(start.elapsed() >= 3 * BRIEFLY);

        let deadline = Instant::now() + BRIEFLY;
        assert_eq!(tx.send_deadline(2, deadline), Err(SendTimeoutError::Timeout(2)));
        assert_eq!(rx.recv_deadline(deadline + BRIEFLY), Err(RecvTimeoutError::Timeout));
        assert!(Instant::now() >= deadline + BRIEFLY);
    });
}

#[test]
fn the_shortest_and_the_longest_timeouts_work() {
    everywhere(|| {
        let past = Instant::now();
        let (tx, rx) = bounded(1);
        assert_eq!(rx.recv_timeout(Duration::ZERO), Err(RecvTimeoutError::Timeout));
        assert_eq!(tx.send_timeout(1, Duration::ZERO), Ok(()));
        assert_eq!(tx.send_deadline(2, past), Err(SendTimeoutError::Timeout(2)));
        assert_eq!(rx.recv_deadline(past), Ok(1));

        let (tx, rx) = bounded(0);
        spawn(move || (0..4).try_for_each(|n| tx.send_timeout(n, Duration::MAX)));
        for n in [0, 2] {
            assert_eq!(rx.recv_timeout(Duration::MAX), Ok(n));
            select! {
                recv(rx) -> message => assert_eq!(message, Ok(n + 1)),
                default(Duration::MAX) => panic!("the end of time"),
            }
        }
    });
}

#[test]
fn values_of_no_size_are_counted() {
    on_procs(2, || {
        let (tx, rx) = bounded(3);
        assert_eq!((0..5).filter(|_| tx.try_send(()).is_ok()).count(), 3);
        spawn(move || (0..100).try_for_each(|_| tx.send(())));
        assert_eq!(rx.iter().count(), 103);
    });
}

#[test]
fn large_and_overaligned_values_arrive_whole() {
    #[derive(Debug, PartialEq)]
    #[repr(align(256))]
    struct Block([u8; 2048]);
    on_procs(2, || {
        for (tx, rx) in [bounded(0), bounded(3)] {
            spawn(move || (0..20).for_each(|n| tx.send(Block([n; 2048])).unwrap()));
            assert!(rx.iter().eq((0..20).map(|n| Block([n; 2048]))));
        }
    });
}

#[test]
fn a_huge_capacity_costs_nothing_until_it_is_used() {
    for capacity in [1 << 50, usize::MAX] {
        let (tx, rx) = bounded(capacity);
        (0..5000_u64).for_each(|n| tx.send(n).unwrap());
        assert_eq!((tx.capacity(), tx.is_full()), (Some(capacity), false));
        assert!(rx.try_iter().eq(0..5000));
    }
}

#[test]
fn values_may_borrow_and_need_not_be_send() {
    let text = String::from("local");
    let (tx, rx) = bounded(1);
    tx.send(std::rc::Rc::new(&text)).unwrap();
    assert_eq!(**rx.recv().unwrap(), "local");
}

#[test]
fn both_ends_are_one_word_and_as_shareable_as_can_be() {
    fn check<E: Send + Sync + Unpin + std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {
        assert_eq!(size_of::<E>(), size_of::<usize>());
    }
    check::<Sender<std::cell::Cell<u8>>>();
    check::<Receiver<std::cell::Cell<u8>>>();
}

#[test]
fn errors_say_what_happened() {
    struct Opaque;
    let errors: [(Box<dyn std::error::Error>, &str); 6] = [
        (SendError(Opaque).into(), "send on a closed channel"),
        (TrySendError::Full(Opaque).into(), "send on a full channel"),
        (SendTimeoutError::Timeout(Opaque).into(), "channel send timed out"),
        (RecvError.into(), "receive from a closed and empty channel"),
        (TryRecvError::Empty.into(), "receive from an empty channel"),
        (RecvTimeoutError::Disconnected.into(), "receive from a closed and empty channel"),
    ];
    errors.iter().for_each(|(error, text)| assert_eq!(error.to_string(), *text));
}
