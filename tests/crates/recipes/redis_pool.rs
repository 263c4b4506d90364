//! A blocking driver and its pool.

use gopark::{blocking, sync::Semaphore};
use redis::Commands;

struct Visits {
    pool: r2d2::Pool<redis::Client>,
    /// A permit for each connection. A task parks here, where in `get` it would take a thread.
    turns: Semaphore,
}

impl Visits {
    fn count(&self, page: &str) -> Result<u64, Box<dyn std::error::Error + Send + Sync>> {
        let _turn = self.turns.acquire();
        blocking(|| Ok(self.pool.get()?.incr(page, 1)?))
    }
}

mod tests {
    use super::*;
    use crate::server_url;
    use gopark::scope;
    use gopark_testing::{on_procs, passes_isolated};

    #[test]
    fn five_thousand_tasks_count_on_eight_connections() {
        let Some(url) = server_url("GOPARK_TEST_REDIS") else { return };
        passes_isolated(&[], || {
            let client = redis::Client::open(url).unwrap();
            let pool = r2d2::Pool::builder().max_size(8).build(client).unwrap();
            let page = format!("gopark-test-{}", std::process::id());
            let visits = Visits { pool, turns: Semaphore::new(8) };
            let visit = || {
                let count = visits.count(&page).unwrap();
                if count.is_multiple_of(100) {
                    assert!(gopark::stats().workers < 100);
                }
                count
            };
            let mut counts: Vec<u64> = on_procs(2, || {
                scope(|s| {
                    let tasks: Vec<_> = (0..5000).map(|_| s.spawn(visit)).collect();
                    tasks.into_iter().map(|task| task.join().unwrap()).collect()
                })
            });
            counts.sort_unstable();
            assert!(counts.into_iter().eq(1..=5000));
            let () = visits.pool.get().unwrap().del(&page).unwrap();
        });
    }
}
