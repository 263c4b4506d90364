//! Pools of connections and of threads, which make their callers wait on std's locks.

use gopark::{blocking, scope, timer};
use gopark_testing::on_procs;
use rayon::prelude::*;
use std::convert::Infallible;
use std::time::Duration;

struct Database;

impl r2d2::ManageConnection for Database {
    type Connection = ();
    type Error = Infallible;

    fn connect(&self) -> Result<(), Infallible> {
        Ok(())
    }

    fn is_valid(&self, (): &mut ()) -> Result<(), Infallible> {
        Ok(())
    }

    fn has_broken(&self, (): &mut ()) -> bool {
        false
    }
}

#[test]
fn r2d2_serves_500_tasks_wherever_they_wait() {
    let query = || std::thread::sleep(Duration::from_millis(1));
    let pool = r2d2::Pool::builder().max_size(8).build(Database).unwrap();
    let ways: [&(dyn Fn() + Sync); 4] = [
        &|| (pool.get().unwrap(), query()).1,
        &|| (pool.get().unwrap(), blocking(query)).1,
        &|| (blocking(|| pool.get()).unwrap(), timer::sleep(Duration::from_millis(1))).1,
        &|| blocking(|| (pool.get().unwrap(), query()).1),
    ];
    for way in ways {
        let handler = || (timer::sleep(Duration::from_millis(20)), way());
        on_procs(2, || scope(|s| (0..500).for_each(|_| drop(s.spawn(handler)))));
    }
}

#[test]
fn rayon_works_for_tasks_with_or_without_blocking() {
    let sum = || assert_eq!((0..10_000u64).into_par_iter().sum::<u64>(), 49_995_000);
    on_procs(2, || scope(|s| (0..200).for_each(|_| drop(s.spawn(|| (sum(), blocking(sum)))))));
}
