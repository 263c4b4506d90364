//! Living beside async code.

use gopark::{block_on, chan, spawn};
use gopark_testing::{everywhere, on_procs, panic_text, watchdog};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Poll;
use std::time::Duration;

fn tokio() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_time().build().unwrap()
}

#[test]
fn tokio_awaits_tasks_and_their_panics() {
    let _watchdog = watchdog();
    let tokio = tokio();
    let awaiter = tokio.spawn(async {
        for n in 0..500 {
            let (tx, rx) = chan::bounded(1);
            let task = spawn(move || rx.recv().unwrap());
            tokio::spawn(async move { tx.send(n).unwrap() });
            assert_eq!(task.await.unwrap(), n);
        }
        assert_eq!(panic_text(&*spawn(|| panic!("awaited")).await.unwrap_err()), "awaited");
    });
    tokio.block_on(awaiter).unwrap();
}

#[test]
fn a_task_blocks_on_tokios_futures() {
    let tokio = tokio();
    everywhere(|| {
        let sleeper =
            tokio.spawn(async { (tokio::time::sleep(Duration::from_millis(2)).await, 7).1 });
        assert_eq!(block_on(sleeper).unwrap(), 7);
        let (tx, rx) = tokio::sync::oneshot::channel();
        spawn(|| tx.send(8));
        assert_eq!(block_on(rx), Ok(8));
    });
}

#[test]
fn a_future_that_wakes_itself_lets_others_run() {
    static SET: AtomicBool = AtomicBool::new(false);
    let _watchdog = watchdog();
    gopark::Runtime::builder().procs(1).monitor(false).build().unwrap().run(|| {
        spawn(|| SET.store(true, SeqCst));
        block_on(std::future::poll_fn(|context| {
            context.waker().wake_by_ref();
            if SET.load(SeqCst) { Poll::Ready(()) } else { Poll::Pending }
        }));
    });
}

#[test]
fn a_waker_may_outlive_its_task_and_runtime() {
    let keep = |context: &mut std::task::Context<'_>| Poll::Ready(context.waker().clone());
    let waker = on_procs(1, || block_on(std::future::poll_fn(keep)));
    assert!(waker.will_wake(&waker.clone()));
    waker.wake();
}
