use crate::{HOUR, MS, SECOND, simulated};
use gopark::chan::{self, RecvTimeoutError, TryRecvError};
use gopark::timer::{Timer, after, at, now, sleep};
use gopark::{scope, select, spawn, stats};
use gopark_testing::{Outcomes, everywhere, on_each_runtime, on_procs, until_parked, watchdog};
use std::time::Duration;

#[test]
fn after_and_at_deliver_once_and_never_early() {
    everywhere(|| {
        let due = now() + 2 * MS;
        for channel in [at(due), after(2 * MS)] {
            let fired = channel.recv().unwrap();
            assert!(due <= fired && fired <= now());
            assert_eq!(channel.recv_timeout(MS), Err(RecvTimeoutError::Timeout));
        }
    });
}

#[test]
fn a_time_that_has_passed_is_ready_at_once() {
    everywhere(|| {
        let start = now();
        assert!(after(Duration::ZERO).try_recv().unwrap() >= start);
        assert!(at(start).try_recv().unwrap() >= start);
        let timer = Timer::new(HOUR);
        timer.reset(Duration::ZERO);
        assert!(timer.channel().try_recv().unwrap() >= start);
    });
}

#[test]
fn the_longest_duration_is_pending_for_ever() {
    everywhere(|| {
        let timer = Timer::new(Duration::MAX);
        assert_eq!(timer.channel().recv_timeout(MS), Err(RecvTimeoutError::Timeout));
        assert!(timer.reset(Duration::MAX));
        assert!(timer.stop());
    });
}

#[test]
fn a_late_reader_gets_the_time_at_which_the_timer_fired() {
    simulated(|| {
        let (start, channel) = (now(), after(SECOND));
        sleep(HOUR);
        assert_eq!(channel.recv(), Ok(start + SECOND));
    });
}

#[test]
fn stop_and_reset_say_whether_a_value_was_still_to_be_received() {
    simulated(|| {
        let timer = Timer::new(SECOND);
        assert!(timer.stop());
        assert!(!timer.stop());
        assert!(!timer.reset(SECOND));
        assert!(timer.reset(SECOND));
        sleep(HOUR);
        assert!(timer.reset(SECOND), "due, but not received");
        timer.channel().recv().unwrap();
        assert!(!timer.stop());
        assert!(!timer.reset(SECOND));
    });
}

#[test]
fn no_stale_value_follows_stop_or_reset() {
    everywhere(|| {
        let timer = Timer::new(MS);
        sleep(2 * MS);
        assert!(timer.stop());
        assert_eq!(timer.channel().try_recv(), Err(TryRecvError::Empty));
        timer.reset(MS);
        sleep(2 * MS);
        assert!(timer.reset(HOUR));
        assert_eq!(timer.channel().recv_timeout(MS), Err(RecvTimeoutError::Timeout));
    });
}

#[test]
fn a_waiter_wakes_at_the_time_of_the_last_reset() {
    for (first, second) in [(HOUR, SECOND), (2 * SECOND, HOUR), (Duration::MAX, SECOND)] {
        simulated(|| {
            let timer = Timer::new(first);
            let channel = timer.channel().clone();
            let waiter = spawn(move || (channel.recv().unwrap(), now()));
            sleep(SECOND);
            timer.stop();
            sleep(HOUR);
            let due = now() + second;
            timer.reset(first);
            timer.reset(second);
            assert_eq!(waiter.join().unwrap(), (due, due));
        });
    }
}

#[test]
fn a_timer_moved_earlier_wakes_a_parked_select() {
    on_each_runtime(|| {
        let (timer, never) = (Timer::new(HOUR), chan::never::<()>());
        scope(|s| {
            let waiter = s.spawn(|| {
                select! {
                    recv(timer.channel()) -> fired => fired.unwrap(),
                    recv(never) -> _ => unreachable!(),
                }
            });
            until_parked(1);
            let due = now() + MS;
            assert!(timer.reset(MS));
            assert!(waiter.join().unwrap() >= due);
        });
    });
}

#[test]
fn each_setting_is_either_received_or_reported_as_pending() {
    const SETTINGS: u32 = 1000;
    let pending = Outcomes::of("a reset found its timer pending");
    everywhere(|| {
        let (timer, (quit, quitting)) = (Timer::new(HOUR), chan::bounded::<()>(0));
        let count = || {
            let mut received = 0;
            loop {
                select! {
                    recv(timer.channel()) -> _ => received += 1,
                    recv(quitting) -> _ => return received,
                }
            }
        };
        scope(|s| {
            let readers = [s.spawn(count), s.spawn(count)];
            let mut withdrawn = 0;
            for n in 1..SETTINGS {
                withdrawn += u32::from(n % 3 == 0 && timer.stop());
                let was_pending = timer.reset(Duration::from_micros(u64::from(n % 40)));
                withdrawn += u32::from(was_pending);
                // After a stop, a reset has nothing to race.
                if n % 3 != 0 {
                    pending.note(was_pending);
                }
                sleep(Duration::from_micros(u64::from(n % 7 * 5)));
            }
            withdrawn += u32::from(timer.stop());
            drop(quit);
            let received: u32 = readers.map(|reader| reader.join().unwrap()).iter().sum();
            assert_eq!(received + withdrawn, SETTINGS);
        });
    });
    pending.skip_unless_both();
}

#[test]
fn each_firing_wakes_one_of_several_waiters() {
    simulated(|| {
        let (timer, (tx, woken)) = (Timer::new(SECOND), chan::unbounded());
        for _ in 0..4 {
            let (channel, tx) = (timer.channel().clone(), tx.clone());
            spawn(move || tx.send(channel.recv().unwrap()).unwrap());
        }
        for _ in 0..4 {
            sleep(HOUR);
            assert_eq!(woken.try_iter().count(), 1);
            timer.reset(SECOND);
        }
    });
}

#[test]
fn abandoned_timeouts_leave_the_heap() {
    on_procs(1, || {
        let (tx, rx) = chan::bounded(0);
        spawn(move || (0..20_000).try_for_each(|n| tx.send(n)));
        for _ in 0..20_000 {
            select! {
                recv(rx) -> _ => {}
                recv(after(HOUR)) -> _ => unreachable!(),
            }
        }
        let _unread = (after(HOUR), Timer::new(HOUR));
        assert_eq!(stats().timers, 0);
    });
}

#[test]
fn a_channel_outlives_its_timer_and_its_runtime() {
    let channel = on_procs(1, || {
        let channel = Timer::new(20 * MS).channel().clone();
        assert_eq!(stats().timers, 0);
        channel
    });
    let _watchdog = watchdog();
    assert!(channel.recv().is_ok());
}

#[test]
fn a_waiter_is_not_stranded_by_the_shutdown_of_another() {
    let _watchdog = watchdog();
    let (timer, doomed) = (Timer::new(HOUR), gopark_testing::runtime(1));
    let channel = timer.channel().clone();
    doomed.spawn(move || channel.recv());
    doomed.run(|| until_parked(1));
    on_procs(1, || {
        let channel = timer.channel().clone();
        let survivor = spawn(move || channel.recv());
        until_parked(1);
        drop(doomed);
        timer.reset(MS);
        assert!(survivor.join().unwrap().is_ok());
    });
}
