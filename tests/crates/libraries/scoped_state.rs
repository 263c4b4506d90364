//! Crates that set a thread-local for the length of a call, during which the task waits.

use gopark::{block_on, scope, timer};
use gopark_testing::on_procs;
use std::time::Duration;
use tokio::runtime::{Builder, Handle};

fn in_a_thousand_tasks(test: impl Fn(u64, &dyn Fn()) + Sync) {
    let task = |id| test(id, &|| timer::sleep(Duration::from_millis(10 + id * 7919 % 20)));
    on_procs(4, || scope(|s| (0..1000).for_each(|id| drop(s.spawn(move || task(id))))));
}

#[test]
fn scoped_tls_gives_each_task_its_own_value() {
    scoped_tls::scoped_thread_local!(static USER: u64);
    in_a_thousand_tasks(|id, wait| {
        USER.set(&id, || {
            wait();
            assert_eq!(USER.with(|user| *user), id);
        });
        assert!(!USER.is_set());
    });
}

#[test]
fn a_task_stays_in_the_tokio_runtime_that_it_entered() {
    let start = |workers| Builder::new_multi_thread().worker_threads(workers).enable_time().build();
    let runtimes = [start(1).unwrap(), start(2).unwrap()];
    in_a_thousand_tasks(|id, wait| {
        let choice = id as usize % 2;
        let _entered = runtimes[choice].enter();
        wait();
        assert_eq!(Handle::current().metrics().num_workers(), choice + 1);
        block_on(tokio::time::sleep(Duration::from_millis(1)));
        assert_eq!(block_on(tokio::spawn(async move { id })).unwrap(), id);
    });
}
