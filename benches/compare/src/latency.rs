//! How long a 2 ms sleep takes while `tasks` other tasks compute without ever waiting.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crate::workloads::Size;

const NAP: Duration = Duration::from_millis(2);

/// The 99th percentile of `repeats` sleeps on gopark.
pub fn on_gopark(size: Size) -> Duration {
    let load = Load::default();
    gopark::run(|| {
        gopark::scope(|scope| {
            for _ in 0..size.tasks {
                scope.spawn(|| load.compute());
            }
            load.time_sleeps(size, gopark::timer::sleep)
        })
    })
}

/// The 99th percentile of `repeats` sleeps on OS threads.
pub fn on_threads(size: Size) -> Duration {
    let load = Load::default();
    thread::scope(|scope| {
        for _ in 0..size.tasks {
            scope.spawn(|| load.compute());
        }
        load.time_sleeps(size, thread::sleep)
    })
}

#[derive(Default)]
struct Load {
    computing: AtomicU64,
    stop: AtomicBool,
}

impl Load {
    fn compute(&self) {
        self.computing.fetch_add(1, Ordering::Relaxed);
        let mut state = 1u64;
        while !self.stop.load(Ordering::Relaxed) {
            state = black_box(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
        }
    }

    fn time_sleeps(&self, size: Size, sleep: impl Fn(Duration)) -> Duration {
        while self.computing.load(Ordering::Relaxed) < size.tasks {
            sleep(NAP);
        }
        let timed_sleep = |_| {
            let start = Instant::now();
            sleep(NAP);
            start.elapsed()
        };
        let mut times: Vec<_> = (0..size.repeats).map(timed_sleep).collect();
        self.stop.store(true, Ordering::Relaxed);
        times.sort();
        times[(times.len() * 99).div_ceil(100) - 1]
    }
}
