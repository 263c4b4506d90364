//! The channels behind timers. Most of these run on a virtual clock, where times are exact.

use crate::{BRIEFLY, HOUR, parked};
use gopark::chan::*;
use gopark::{select, spawn};
use gopark_chan::internal::{reschedule, timed};
use gopark_runtime::layer::{Deadline, now, sleep};
use gopark_testing::{Outcomes, everywhere, on_procs};
use std::time::{Duration, Instant};

fn simulate(test: impl Fn() + Send + Sync) {
    gopark_testing::explore(0..10, test);
}

fn hours(count: u32) -> Deadline {
    Deadline::after(count * HOUR)
}

#[test]
fn a_value_comes_once_and_never_early_and_the_channel_stays_open() {
    everywhere(|| {
        let start = Instant::now();
        let timer = timed(Deadline::after(BRIEFLY), None);
        let due = timer.recv().unwrap();
        assert!(start + BRIEFLY <= due && due <= Instant::now());
        assert!(!timer.close() && !timer.is_closed());
        assert_eq!(timer.recv_timeout(BRIEFLY), Err(RecvTimeoutError::Timeout));
    });
}

#[test]
fn a_time_that_has_passed_is_due_now_and_never_is_never() {
    let start = Instant::now();
    assert!(timed(Deadline::PASSED, None).try_recv().unwrap() >= start);
    let timer = timed(Deadline::NEVER, None);
    assert_eq!(timer.recv_timeout(BRIEFLY), Err(RecvTimeoutError::Timeout));
    assert!(reschedule(&timer, None, None));

    let ticker = timed(Deadline::PASSED, Some(Duration::MAX));
    assert_eq!(ticker.try_iter().count(), 1);
}

#[test]
fn it_is_in_no_heap_while_nobody_waits() {
    on_procs(1, || {
        let timer = timed(hours(1), None);
        assert_eq!(gopark::stats().timers, 0);
        let other = timer.clone();
        let waiter = parked(1, move || other.recv());
        gopark_testing::until(|| gopark::stats().timers == 1);
        assert!(reschedule(&timer, Some(Deadline::PASSED), None));
        waiter.join().unwrap().unwrap();
        assert_eq!(gopark::stats().timers, 0);
    });
}

#[test]
fn len_sees_a_value_that_is_due_and_a_stop_takes_it_away() {
    simulate(|| {
        let timer = timed(hours(1), None);
        assert!(timer.is_empty());
        sleep(hours(2));
        assert!(timer.is_full() && timer.len() == 1);
        assert!(reschedule(&timer, None, None));
        assert_eq!(timer.try_recv(), Err(TryRecvError::Empty));
        assert!(!reschedule(&timer, None, None));
    });
}

#[test]
fn a_slow_reader_misses_ticks_and_the_ticker_keeps_its_phase() {
    simulate(|| {
        let start = now();
        let ticker = timed(hours(2), Some(2 * HOUR));
        sleep(hours(9));
        assert!(ticker.try_iter().eq([start + 2 * HOUR]));
        assert!(ticker.iter().take(2).eq([start + 10 * HOUR, start + 12 * HOUR]));
    });
}

#[test]
fn each_tick_goes_to_one_of_several_receivers() {
    simulate(|| {
        let start = now();
        let ticker = timed(hours(1), Some(HOUR));
        let tasks = [true, false, true].map(|selects| {
            let ticker = ticker.clone();
            spawn(move || {
                if selects {
                    select! { recv(ticker) -> due => due }
                } else {
                    ticker.recv()
                }
            })
        });
        let mut ticks = tasks.map(|task| task.join().unwrap().unwrap());
        ticks.sort();
        assert_eq!(ticks, [1, 2, 3].map(|n| start + n * HOUR));
    });
}

#[test]
fn a_reset_moves_the_time_of_those_who_already_wait() {
    for (to, selects) in [(1, false), (1, true), (9, false), (9, true)] {
        simulate(move || {
            let start = now();
            let timer = timed(hours(5), None);
            let other = timer.clone();
            let waiter = parked(1, move || {
                (
                    if selects {
                        select! { recv(other) -> due => due }
                    } else {
                        other.recv()
                    },
                    now(),
                )
            });
            assert!(reschedule(&timer, Some(hours(to)), None));
            assert_eq!(waiter.join().unwrap(), (Ok(start + to * HOUR), start + to * HOUR));
        });
    }
}

#[test]
fn a_stop_that_races_expiry_agrees_with_what_was_delivered() {
    let stopped = Outcomes::of("the stop came first");
    simulate(|| {
        let timer = timed(hours(1), None);
        let other = timer.clone();
        let waiter = spawn(move || other.recv_timeout(2 * HOUR).is_ok());
        sleep(hours(1));
        assert_ne!(stopped.note(reschedule(&timer, None, None)), waiter.join().unwrap());
    });
    stopped.assert_both();
}

#[test]
fn the_earliest_of_timers_and_timeout_ends_a_select() {
    simulate(|| {
        let start = now();
        let (early, late) = (timed(hours(2), None), timed(hours(3), None));
        let next = |timeout| {
            select! {
                recv(late) -> _ => 'l',
                recv(early) -> _ => 'e',
                default(timeout * HOUR) => 't',
            }
        };
        assert_eq!([next(1), next(9), next(9), next(9)], ['t', 'e', 'l', 't']);
        assert_eq!(now(), start + 12 * HOUR);
    });
}

#[test]
fn a_select_that_wakes_late_still_takes_the_timer_that_was_due_first() {
    let _watchdog = gopark_testing::watchdog();
    let runtime = gopark::Runtime::builder().procs(1).monitor(false).build().unwrap();
    // Says whether the hog kept the only processor from before the first timer to after the second.
    let woke_late = |lead: Duration| {
        let first = Instant::now() + lead;
        let timers = [first, first + BRIEFLY].map(|at| timed(Deadline::at(at), None));
        let hog = spawn(move || {
            let in_time = gopark::dump().parked() == 1 && Instant::now() < first;
            std::thread::sleep(lead + 2 * BRIEFLY);
            in_time
        });
        let winner = select! { recv(timers[0]) -> _ => 0, recv(timers[1]) -> _ => 1 };
        let in_time = hog.join().unwrap();
        assert!(!in_time || winner == 0, "the later timer won");
        in_time
    };
    // A select that chose at random would pass ten rounds once in a thousand runs. A hog that comes
    // late gets a longer lead in the next round.
    let (mut rounds, mut lead) = (0, 5 * BRIEFLY);
    while rounds < 10 {
        if runtime.run(|| woke_late(lead)) {
            rounds += 1;
        } else {
            lead *= 2;
            assert!(lead < Duration::from_secs(10), "the hog never ran while the select waited");
        }
    }
}
