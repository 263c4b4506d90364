use crate::{HOUR, MS, SECOND, simulated};
use gopark::chan::{RecvTimeoutError, TryRecvError};
use gopark::timer::{Ticker, after, now, sleep, tick};
use gopark::{scope, select_biased};
use gopark_testing::{everywhere, panic_text};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

#[test]
fn no_tick_is_early() {
    everywhere(|| {
        let (start, ticks) = (now(), tick(MS));
        for n in 1..=5 {
            let tick = ticks.recv().unwrap();
            assert!(start + n * MS <= tick && tick <= now());
        }
    });
}

#[test]
fn a_slow_reader_gets_one_old_tick_and_then_the_schedule_again() {
    simulated(|| {
        let (start, ticks) = (now(), tick(SECOND));
        sleep(10 * SECOND + 500 * MS);
        assert_eq!(ticks.try_recv(), Ok(start + SECOND));
        assert_eq!(ticks.try_recv(), Err(TryRecvError::Empty));
        assert_eq!(ticks.recv(), Ok(start + 11 * SECOND));
    });
}

#[test]
fn reset_drops_the_old_schedule_and_restarts_a_stopped_ticker() {
    simulated(|| {
        let ticker = Ticker::new(SECOND);
        sleep(5 * SECOND);
        ticker.stop();
        assert_eq!(ticker.channel().recv_timeout(HOUR), Err(RecvTimeoutError::Timeout));
        for period in [HOUR, MS] {
            let start = now();
            ticker.reset(period);
            let ticks: Vec<_> = ticker.channel().iter().take(2).collect();
            assert_eq!(ticks, [start + period, start + 2 * period]);
            sleep(3 * period);
        }
    });
}

#[test]
fn a_period_of_zero_is_refused() {
    let ticker = Ticker::new(MS);
    let attempts: [&dyn Fn(); 3] =
        [&|| drop(tick(Duration::ZERO)), &|| drop(Ticker::new(Duration::ZERO)), &|| {
            ticker.reset(Duration::ZERO);
        }];
    for attempt in attempts {
        let panic = catch_unwind(AssertUnwindSafe(attempt)).unwrap_err();
        assert!(panic_text(&*panic).contains("period must be greater than zero"));
    }
    assert!(ticker.channel().recv().is_ok());
}

#[test]
fn the_shortest_and_the_longest_periods_work() {
    everywhere(|| {
        let ticks: Vec<_> = tick(Duration::from_nanos(1)).iter().take(100).collect();
        assert!(ticks.is_sorted_by(|a, b| a < b));
        assert_eq!(tick(Duration::MAX).recv_timeout(MS), Err(RecvTimeoutError::Timeout));
    });
}

#[test]
fn readers_who_share_a_ticker_never_get_the_same_tick() {
    everywhere(|| {
        let ticker = Ticker::new(HOUR);
        let mut ticks: Vec<_> = scope(|s| {
            let read = || ticker.channel().iter().take(20).collect::<Vec<_>>();
            let readers = [(); 5].map(|()| s.spawn(read));
            for n in 1..50 {
                ticker.stop();
                ticker.reset(Duration::from_micros(n));
                sleep(Duration::from_micros(20));
            }
            readers.into_iter().flat_map(|reader| reader.join().unwrap()).collect()
        });
        ticks.sort();
        ticks.dedup();
        assert_eq!(ticks.len(), 100);
    });
}

#[test]
fn a_simulated_day_has_every_tick() {
    simulated(|| {
        let (minutes, hours, end) = (tick(60 * SECOND), tick(HOUR), after(24 * HOUR + SECOND));
        let mut seen = (0, 0);
        loop {
            select_biased! {
                recv(minutes) -> _ => seen.0 += 1,
                recv(hours) -> _ => seen.1 += 1,
                recv(end) -> _ => break,
            }
        }
        assert_eq!(seen, (1440, 24));
    });
}
