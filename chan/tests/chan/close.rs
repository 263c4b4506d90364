//! Closing, and who drops the values.

use crate::{HOUR, parked};
use gopark::chan::*;
use gopark::{select, spawn};
use gopark_testing::{Drops, Outcomes, explore, on_each_runtime, on_procs};
use std::panic::{AssertUnwindSafe, catch_unwind};

#[test]
fn either_end_closes_once_and_receivers_drain_the_buffer_first() {
    for by_sender in [true, false] {
        let (tx, rx) = bounded(3);
        (0..2).for_each(|n| tx.send(n).unwrap());
        assert!(!tx.is_closed() && !rx.is_closed());
        assert!(if by_sender { tx.close() } else { rx.close() });
        assert!(tx.is_closed() && rx.is_closed() && !tx.close() && !rx.close());
        assert_eq!(tx.send(9), Err(SendError(9)));
        assert_eq!([rx.recv(), rx.recv(), rx.recv()], [Ok(0), Ok(1), Err(RecvError)]);
    }
}

#[test]
fn only_the_last_handle_of_a_side_closes() {
    let (tx, rx) = bounded::<u8>(0);
    drop((tx.clone(), rx.clone()));
    assert!(!rx.is_closed());
    drop(tx);
    assert!(rx.is_closed());
}

#[test]
fn a_close_wakes_every_receiver() {
    on_each_runtime(|| {
        let (tx, rx) = bounded::<u8>(1);
        let [a, b, c] = [(); 3].map(|()| rx.clone());
        let waiters = [
            parked(1, move || a.recv().is_err()),
            parked(2, move || b.recv_timeout(HOUR) == Err(RecvTimeoutError::Disconnected)),
            parked(3, move || select! { recv(c) -> message => message.is_err() }),
        ];
        drop(tx);
        assert_eq!(waiters.map(|task| task.join().unwrap()), [true; 3]);
    });
}

#[test]
fn waiting_senders_get_their_values_back() {
    on_each_runtime(|| {
        for by_drop in [true, false] {
            let (tx, rx) = bounded(1);
            tx.send(0).unwrap();
            let [a, b, c] = [(); 3].map(|()| tx.clone());
            let waiters = [
                parked(1, move || a.send(1) == Err(SendError(1))),
                parked(2, move || {
                    b.send_timeout(2, HOUR) == Err(SendTimeoutError::Disconnected(2))
                }),
                parked(3, move || select! { send(c, 3) -> sent => sent == Err(SendError(3)) }),
            ];
            if by_drop {
                drop(rx);
            } else {
                rx.close();
                assert!(rx.iter().eq([0]));
            }
            assert_eq!(waiters.map(|task| task.join().unwrap()), [true; 3]);
        }
    });
}

#[test]
fn a_receive_that_races_a_close_never_finds_a_loaded_channel_empty() {
    let racer_won = Outcomes::of("the other task got the value");
    let race = || {
        let (tx, rx) = bounded(1);
        tx.send(()).unwrap();
        let receiver = rx.clone();
        let racer = spawn(move || receiver.try_recv());
        tx.close();
        let outcomes = [rx.try_recv(), racer.join().unwrap()];
        assert!(outcomes.contains(&Ok(())));
        assert!(outcomes[0] != Err(TryRecvError::Empty));
        assert!(outcomes[0] != outcomes[1]);
        racer_won.note(outcomes[1].is_ok());
    };
    on_procs(2, || (0..1000).for_each(|_| race()));
    explore(0..50, race);
    racer_won.assert_both();
}

#[test]
fn dropping_the_last_receiver_drops_the_buffered_values_at_once() {
    let drops = Drops::default();
    let (tx, rx) = unbounded();
    (0..5).for_each(|n| tx.send(drops.track(n)).unwrap());
    drop(rx);
    assert_eq!((drops.alive(), tx.len()), (0, 0));
}

struct OnDrop(Option<Box<dyn FnOnce() + Send>>);

fn on_drop(action: impl FnOnce() + Send + 'static) -> OnDrop {
    OnDrop(Some(Box::new(action)))
}

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0.take().unwrap()();
    }
}

#[test]
fn a_destructor_may_use_the_channel_that_held_its_value() {
    on_procs(1, || {
        let (tx, rx) = bounded(1);
        let (report, reports) = unbounded();
        let value = || {
            let (tx, report) = (tx.clone(), report.clone());
            on_drop(move || {
                report.send(tx.try_send(on_drop(|| {})).unwrap_err().is_full()).unwrap()
            })
        };
        tx.send(value()).unwrap();
        select! {
            send(tx, value()) -> _ => panic!("there is no room"),
            default => assert_eq!(reports.try_recv(), Ok(true)),
        }
        drop(rx);
        assert_eq!(reports.try_recv(), Ok(false));
    });
}

#[test]
fn a_buffered_value_may_hold_the_last_sender_of_its_channel() {
    let drops = Drops::default();
    let (tx, rx) = bounded(1);
    let held = (tx.clone(), drops.track(0));
    tx.send(on_drop(move || drop(held))).unwrap();
    drop(tx);
    drop(rx);
    assert_eq!(drops.alive(), 0);
}

#[test]
fn a_destructor_that_panics_does_not_keep_the_other_values_alive() {
    for sender_first in [true, false] {
        let drops = Drops::default();
        let (tx, rx) = unbounded();
        for n in 0..3 {
            tx.send((drops.track(n), on_drop(move || assert_ne!(n, 1)))).unwrap();
        }
        let tx = (!sender_first).then_some(tx);
        assert!(catch_unwind(|| drop(rx)).is_err());
        assert_eq!(drops.alive(), 0);
        assert!(tx.is_none_or(|tx| tx.is_closed()));
    }
}

#[test]
fn a_losing_value_that_panics_as_it_is_dropped_leaks_nothing() {
    let drops = Drops::default();
    let ((full, _rx), (tx, rx)) = (bounded(0), bounded(1));
    tx.send(drops.track(0)).unwrap();
    let select = || {
        select! {
            recv(rx) -> _ => {}
            send(full, on_drop(|| panic!("in a destructor"))) -> _ => {}
        }
    };
    assert!(catch_unwind(AssertUnwindSafe(select)).is_err());
    assert_eq!(drops.alive(), 0);
    assert!(rx.is_empty());
}

#[test]
fn a_task_that_panics_closes_the_channel_of_which_it_had_the_last_sender() {
    on_procs(2, || {
        let (tx, rx) = bounded(0);
        spawn(move || {
            tx.send(1).unwrap();
            std::panic::resume_unwind(Box::new("gone"))
        });
        assert!(rx.iter().eq([1]));
    });
}

#[test]
fn a_receiver_cannot_close_a_signal_or_never() {
    let (tx, rx) = gopark_chan::internal::signal();
    assert!(!rx.close() && !rx.is_closed());
    assert!(tx.close() && rx.is_closed());
    assert!(!never::<u8>().close() && !never::<u8>().is_closed());
}
