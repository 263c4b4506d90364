//! `Async` and the deadlock report. That needs the main thread, so this test has no harness: it runs
//! itself once for each case.

use gopark::net::{Async, UnixStream};
use gopark::{block_on, chan, run};
use gopark_testing::finish;
use std::future::poll_fn;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::process::Command;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use tokio::io::AsyncReadExt;

const CASE: &str = "GOPARK_TEST_CASE";

/// A name, whether it is a deadlock, and the program.
const CASES: &[(&str, bool, fn())] = &[
    ("a_task_that_awaits_a_socket_is_not_reported", false, || run(|| block_on(read_slowly()))),
    ("a_thread_that_awaits_a_socket_is_not_reported", false, || block_on(read_slowly())),
    ("nor_is_one_whose_waker_is_wrapped", false, || run(|| block_on(wrapped(read_slowly())))),
    ("a_deadlock_beside_a_stream_that_nobody_awaits_is_reported", true, || {
        let (mut near, far) = UnixStream::pair().unwrap();
        let mut far = Async::new(far);
        gopark::timer::after_func(std::time::Duration::from_millis(20), move || {
            near.write_all(b"x").unwrap();
            let _ = chan::never::<()>().recv();
        });
        run(|| block_on(wrapped(async { assert_eq!(far.read_u8().await.unwrap(), b'x') })));
        run(|| block_on(std::future::pending::<()>()));
    }),
];

/// Waits for another process, for long enough that the report has several looks.
async fn read_slowly() {
    let (near, far) = std::os::unix::net::UnixStream::pair().unwrap();
    let script = ["-c", "sleep 1; printf x"];
    let mut child = Command::new("sh").args(script).stdout(OwnedFd::from(near)).spawn().unwrap();
    let mut far = Async::new(UnixStream::from_std(far).unwrap());
    assert_eq!(far.read_u8().await.unwrap(), b'x');
    child.wait().unwrap();
}

/// Hides the waker of `block_on` from `future`, as `FuturesUnordered` does.
async fn wrapped(future: impl Future<Output = ()>) {
    struct Wrapper(Waker);
    impl Wake for Wrapper {
        fn wake(self: Arc<Self>) {
            self.0.wake_by_ref();
        }
    }
    let mut future = pin!(future);
    let poll = |context: &mut Context<'_>| {
        let waker = Waker::from(Arc::new(Wrapper(context.waker().clone())));
        future.as_mut().poll(&mut Context::from_waker(&waker))
    };
    poll_fn(poll).await;
}

fn main() {
    if let Ok(wanted) = std::env::var(CASE) {
        let (_, _, program) = CASES.iter().find(|(name, ..)| *name == wanted).unwrap();
        return program();
    }
    for (name, is_deadlock, _) in CASES {
        let finished = finish(Command::new(std::env::current_exe().unwrap()).env(CASE, name));
        let is_reported = finished.stderr.contains("deadlock");
        assert_eq!(is_reported, *is_deadlock, "{name}: {}", finished.stderr);
        assert_eq!(finished.status.success(), !is_deadlock, "{name}: {}", finished.stderr);
        println!("test {name} ... ok");
    }
}
