//! Many receivers on one timer channel: few wake, and none is stranded.

use crate::{HOUR, SECOND, simulated};
use gopark::chan::{self, Receiver};
use gopark::timer::{Ticker, Timer, now, sleep, tick};
use gopark::{select, spawn, stats};
use gopark_testing::{on_procs, runtime, until, until_parked, watchdog};
use std::time::{Duration, Instant};

fn receive(timer: &Receiver<Instant>, selects: bool) -> Instant {
    if selects {
        select! { recv(timer) -> due => due, recv(chan::never::<()>()) -> _ => unreachable!() }
    } else {
        timer.recv()
    }
    .unwrap()
}

#[test]
fn a_tick_or_a_reset_wakes_a_few_of_a_thousand() {
    for selects in [false, true] {
        on_procs(1, || {
            let (timer, (tx, rx)) = (Timer::new(HOUR), chan::unbounded());
            for _ in 0..1000 {
                let (timer, tx) = (timer.channel().clone(), tx.clone());
                spawn(move || tx.send(receive(&timer, selects)));
            }
            until_parked(1000);
            until(|| stats().timers == 1);
            let before = stats().turns;
            for _ in 0..20 {
                timer.reset(Duration::from_millis(1));
                rx.recv().unwrap();
            }
            let turns = stats().turns - before;
            assert!(turns <= 20 * 5, "{turns} turns");
        });
    }
}

#[test]
fn ticks_go_round_in_order_and_a_receiver_in_a_loop_starves_nobody() {
    simulated(|| {
        let (start, ticker) = (now(), tick(HOUR));
        let tasks = [false, true, false].map(|selects| {
            let ticker = ticker.clone();
            let task = spawn(move || [(); 2].map(|()| receive(&ticker, selects)));
            sleep(SECOND);
            task
        });
        for (n, task) in (1..).zip(tasks) {
            assert_eq!(task.join().unwrap(), [start + n * HOUR, start + (n + 3) * HOUR]);
        }
    });
}

#[test]
fn those_who_time_out_or_take_another_arm_strand_nobody() {
    simulated(|| {
        let (start, ticker) = (now(), tick(HOUR));
        for n in 0..6 {
            let ticker = ticker.clone();
            spawn(move || match n % 3 {
                0 => drop(ticker.recv_timeout(9 * SECOND)),
                1 => select! { recv(ticker) -> _ => {}, default(9 * SECOND) => {} },
                _ => select! { recv(ticker) -> _ => {}, recv(tick(9 * SECOND)) -> _ => {} },
            });
        }
        sleep(SECOND);
        assert_eq!((ticker.recv(), now()), (Ok(start + HOUR), start + HOUR));
    });
}

#[test]
fn selects_on_the_same_two_tickers_come_to_rest_and_get_every_tick() {
    simulated(|| {
        let (start, a, b) = (now(), tick(2 * HOUR), tick(3 * HOUR));
        let tasks = [(); 5].map(|()| {
            let (a, b) = (a.clone(), b.clone());
            spawn(move || select! { recv(a) -> due => due, recv(b) -> due => due })
        });
        let mut ticks = tasks.map(|task| task.join().unwrap().unwrap());
        ticks.sort();
        assert_eq!(ticks, [2, 3, 4, 6, 6].map(|n| start + n * HOUR));
    });
}

#[test]
fn a_receiver_that_is_unwound_strands_nobody() {
    let _watchdog = watchdog();
    for selects in [false, true] {
        let (ending, lasting, ticker) = (runtime(1), runtime(1), Ticker::new(HOUR));
        let [_, second] = [&ending, &lasting].map(|runtime| {
            let ticker = ticker.channel().clone();
            let task = runtime.spawn(move || receive(&ticker, selects));
            until(|| runtime.dump().parked() == 1);
            task
        });
        assert_eq!(lasting.stats().timers, 0);
        drop(ending);
        until(|| lasting.stats().timers == 1);
        ticker.reset(Duration::from_millis(1));
        second.join().unwrap();
    }
}
