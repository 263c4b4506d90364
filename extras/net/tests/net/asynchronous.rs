//! `Async`, under `block_on` and with wakers of other kinds.

use crate::*;
use gopark::net::UnixStream;
use gopark::task::Aborted;
use gopark::{block_on, chan, dump, scope, sim, spawn};
use gopark_net::Async;
use gopark_testing::{
    everywhere, on_each_runtime, on_procs, runtime, until, until_parked, watchdog,
};
use std::io::ErrorKind::*;
use std::io::IoSlice;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};

struct Calls<F>(F);

impl<F: Fn()> Wake for Calls<F> {
    fn wake(self: Arc<Self>) {
        self.0()
    }
}

fn waker(wake: impl Fn() + Send + Sync + 'static) -> Waker {
    Arc::new(Calls(wake)).into()
}

/// A waker that is not gopark's, and a channel on which it says that it was called.
fn ringing_waker() -> (Waker, chan::Receiver<()>) {
    let (ring, rung) = chan::bounded(1);
    (waker(move || _ = ring.try_send(())), rung)
}

/// As `block_on`, with a waker that is not gopark's.
fn foreign_block_on<T>(future: impl Future<Output = T>) -> T {
    let (waker, rung) = ringing_waker();
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        rung.recv().unwrap();
    }
}

type Executor = fn(Pin<&mut dyn Future<Output = ()>>);
const EXECUTORS: [Executor; 2] = [|future| block_on(future), |future| foreign_block_on(future)];

/// Leaves `waker` waiting for `stream` to be readable.
#[track_caller]
fn start_read(stream: &mut (impl AsyncRead + Unpin), waker: &Waker) {
    let context = &mut Context::from_waker(waker);
    assert!(Pin::new(stream).poll_read(context, &mut ReadBuf::new(&mut [0])).is_pending());
}

/// Polls both until both are ready.
async fn both(a: impl Future<Output = ()>, b: impl Future<Output = ()>) {
    let mut futures: Vec<Pin<Box<dyn Future<Output = ()>>>> = vec![Box::pin(a), Box::pin(b)];
    let poll = |context: &mut Context<'_>| {
        futures.retain_mut(|future| future.as_mut().poll(context).is_pending());
        if futures.is_empty() { Poll::Ready(()) } else { Poll::Pending }
    };
    std::future::poll_fn(poll).await;
}

/// Writes `bytes`, and meanwhile reads the same to the end.
async fn exchange(stream: impl AsyncRead + AsyncWrite, bytes: &[u8]) {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let write = async {
        writer.write_all(bytes).await.unwrap();
        writer.shutdown().await.unwrap();
    };
    let read = async {
        let mut received = Vec::new();
        reader.read_to_end(&mut received).await.unwrap();
        assert!(received == bytes);
    };
    both(write, read).await;
}

#[test]
fn two_peers_that_both_write_a_lot_do_not_deadlock() {
    let bytes = noise(2 << 20);
    everywhere(|| {
        let (near, far) = tcp_pair();
        near.set_send_buffer_size(1 << 16).unwrap();
        far.set_send_buffer_size(1 << 16).unwrap();
        let (left, right) = UnixStream::pair().unwrap();
        scope(|s| {
            s.spawn(|| block_on(exchange(Async::new(near), &bytes)));
            s.spawn(|| foreign_block_on(exchange(Async::new(left), &bytes)));
            let tcp = exchange(Async::new(far), &bytes);
            block_on(both(tcp, exchange(Async::new(right), &bytes)));
        });
    });
}

#[test]
fn the_halves_of_a_split_stream_wait_in_different_tasks() {
    let bytes = noise(1 << 20);
    on_each_runtime(|| {
        let (near, far) = UnixStream::pair().unwrap();
        let (mut reader, mut writer) = tokio::io::split(Async::new(near));
        let mut echo = vec![0; bytes.len()];
        scope(|s| {
            s.spawn(|| block_on(reader.read_exact(&mut echo)).unwrap());
            s.spawn(|| block_on(writer.write_all(&bytes)).unwrap());
            until_parked(2);
            io::copy(&mut (&far).take(bytes.len() as u64), &mut &far).unwrap();
        });
        assert!(echo == bytes);
    });
}

#[test]
fn no_wake_up_is_lost_in_a_long_conversation() {
    everywhere(|| {
        for run in EXECUTORS {
            let (near, far) = tcp_pair();
            let echo = spawn(move || io::copy(&mut &far, &mut &far).unwrap());
            run(pin!(async {
                let mut near = Async::new(near);
                for number in 0..500 {
                    near.write_u32(number).await.unwrap();
                    // A short read, after which the next skips its system call.
                    assert_eq!(near.read(&mut [0; 16]).await.unwrap(), 4);
                }
            }));
            assert_eq!(echo.join().unwrap(), 2000);
        }
    });
}

#[test]
fn the_end_of_the_stream_is_seen_after_a_short_read() {
    everywhere(|| {
        let (mut near, far) = tcp_pair();
        near.write_all(b"last").unwrap();
        drop(near);
        let_the_poller_catch_up();
        let mut text = String::new();
        block_on(Async::new(far).read_to_string(&mut text)).unwrap();
        assert_eq!(text, "last");
    });
}

#[test]
fn a_vectored_write_sends_every_buffer_and_the_stream_comes_back() {
    everywhere(|| {
        let (near, mut far) = tcp_pair();
        let mut near = Async::new(near);
        assert!(near.is_write_vectored());
        let parts = [IoSlice::new(b"head"), IoSlice::new(b"body")];
        assert_eq!(block_on(near.write_vectored(&parts)).unwrap(), 8);
        let mut received = [0; 8];
        far.read_exact(&mut received).unwrap();
        assert_eq!(&received, b"headbody");

        assert_eq!(block_on(near.read(&mut [])).unwrap(), 0);
        start_read(&mut near, Waker::noop());
        carries(far, near.into_inner());
    });
}

#[test]
fn only_the_last_waker_is_kept_and_none_after_a_drop() {
    everywhere(|| {
        let (mut near, far) = tcp_pair();
        let other_handle = far.try_clone().unwrap();
        let mut far = Async::new(far);
        let (first, first_rung) = ringing_waker();
        let (second, second_rung) = ringing_waker();
        start_read(&mut far, &first);
        start_read(&mut far, &second);
        drop(first);
        first_rung.recv().unwrap_err();
        near.write_all(b"x").unwrap();
        second_rung.recv().unwrap();

        block_on(far.read_u8()).unwrap();
        start_read(&mut far, &second);
        drop((second, far));
        // It ends once the waker is gone, though the socket is not.
        while second_rung.recv().is_ok() {}
        carries(near, other_handle);
    });
}

#[test]
fn an_abandoned_read_strands_no_other_reader() {
    on_each_runtime(|| {
        let (mut near, far) = tcp_pair();
        let mut abandoned = Async::new(far.try_clone().unwrap());
        start_read(&mut abandoned, Waker::noop());
        scope(|s| {
            s.spawn(|| block_on(Async::new(far.try_clone().unwrap()).read_u8()).unwrap());
            s.spawn(|| (&far).read_exact(&mut [0]).unwrap());
            until_parked(2);
            near.write_all(b"xy").unwrap();
        });
    });
}

#[test]
fn a_waker_may_panic_wait_and_use_its_socket() {
    everywhere(|| {
        let (mut near, far) = tcp_pair();
        let mut first = Async::new(far.try_clone().unwrap());
        let mut second = Async::new(far.try_clone().unwrap());
        let (done, is_done) = chan::bounded(0);
        let wake = move || {
            // These take each lock of the socket's and the poller's, and the wait needs the poller.
            far.close().unwrap();
            let_the_poller_catch_up();
            done.send(()).unwrap();
        };
        start_read(&mut first, &waker(|| std::panic::resume_unwind(Box::new("as planned"))));
        start_read(&mut second, &waker(wake));
        near.write_all(b"x").unwrap();
        is_done.recv().unwrap();
        fails(block_on(first.read_u8()), NotConnected);
    });
}

#[test]
fn a_stream_that_is_always_ready_starves_no_task_and_no_future() {
    on_procs(1, || {
        let (mut near, far) = UnixStream::pair().unwrap();
        near.write_all(&[0; 4096]).unwrap();
        let task_ran = Arc::new(AtomicBool::new(false));
        let future_ran = AtomicBool::new(false);
        let theirs = Arc::clone(&task_ran);
        spawn(move || theirs.store(true, SeqCst));
        let read = async {
            let mut far = Async::new(far);
            for _ in 0..1000 {
                far.read_u8().await.unwrap();
            }
            assert!(task_ran.load(SeqCst) && future_ran.load(SeqCst));
        };
        block_on(both(read, async { future_ran.store(true, SeqCst) }));
    });
}

#[test]
fn a_write_is_pending_while_another_handle_is_in_write_all() {
    let bytes = vec![1; 1 << 20];
    on_each_runtime(|| {
        let (near, mut far) = UnixStream::pair().unwrap();
        let mut polled = Async::new(near.try_clone().unwrap());
        let mut received = vec![0; bytes.len() + 1];
        scope(|s| {
            s.spawn(|| (&near).write_all(&bytes).unwrap());
            until_parked(1);
            s.spawn(|| block_on(polled.write_u8(2)).unwrap());
            until_parked(2);
            far.read_exact(&mut received).unwrap();
        });
        assert_eq!(received.iter().position(|&byte| byte == 2), Some(bytes.len()));
    });
}

#[test]
fn a_dump_names_the_wait_and_an_abort_ends_it() {
    on_each_runtime(|| {
        let (near, far) = UnixStream::pair().unwrap();
        let (left, _right) = UnixStream::pair().unwrap();
        let reader = spawn(move || block_on(Async::new(far).read_u8()).map(drop));
        let writer = spawn(move || block_on(Async::new(left).write_all(&vec![0; 1 << 20])));
        for what in ["socket read", "socket write"] {
            until(|| {
                dump().tasks().iter().any(|task| {
                    let is_here = task.waits_at().is_some_and(|site| site.file() == file!());
                    task.waits_on() == Some(what) && is_here
                })
            });
        }
        for task in [reader, writer] {
            task.abort();
            assert!(task.join().unwrap_err().is::<Aborted>());
        }
        assert_eq!((&near).read(&mut [0]).unwrap(), 0);
    });
}

#[test]
fn deadlines_and_timeouts_apply() {
    everywhere(|| {
        for run in EXECUTORS {
            let (near, far) = UnixStream::pair().unwrap();
            run(pin!(async {
                let mut far = Async::new(far);
                far.get_ref().set_read_deadline(Some(Instant::now() + MOMENT)).unwrap();
                fails(far.read_u8().await, TimedOut);
                far.get_ref().set_read_deadline(None).unwrap();
                start_read(&mut far, Waker::noop());
                far.get_ref().set_read_timeout(Some(MOMENT)).unwrap();
                for _ in 0..2 {
                    let start = Instant::now();
                    fails(far.read_u8().await, TimedOut);
                    assert!(start.elapsed() >= MOMENT);
                }
                far.get_ref().set_write_timeout(Some(MOMENT)).unwrap();
                fails(far.write_all(&vec![0; 1 << 20]).await, TimedOut);
                (&near).write_all(b"x").unwrap();
                assert_eq!(far.read_u8().await.unwrap(), b'x');
            }));
        }
    });
}

#[test]
fn a_new_deadline_or_a_close_reaches_a_pending_read() {
    on_each_runtime(|| {
        for run in EXECUTORS {
            for kind in [TimedOut, NotConnected] {
                let (_near, far) = tcp_pair();
                far.set_read_timeout(Some(Duration::from_secs(3600))).unwrap();
                let mut polled = Async::new(far.try_clone().unwrap());
                scope(|s| {
                    s.spawn(|| run(pin!(async { fails(polled.read_u8().await, kind) })));
                    until_parked(1);
                    match kind {
                        TimedOut => far.set_read_deadline(Some(Instant::now() + MOMENT)).unwrap(),
                        _ => far.close().unwrap(),
                    }
                });
            }
        }
    });
}

#[test]
fn a_pending_read_outlives_the_runtime_that_polled_it() {
    let _watchdog = watchdog();
    let first = runtime(1);
    let (mut near, far) = first.run(tcp_pair);
    let mut far = Async::new(far);
    let (waker, rung) = ringing_waker();
    start_read(&mut far, &waker);
    drop(first);
    rung.recv().unwrap();
    start_read(&mut far, &waker);
    near.write_all(b"x").unwrap();
    rung.recv().unwrap();
    assert_eq!(block_on(far.read_u8()).unwrap(), b'x');
}

#[test]
fn a_timeout_outlives_the_runtime_that_had_its_timer() {
    let _watchdog = watchdog();
    let (_near, far) = tcp_pair();
    far.set_read_timeout(Some(10 * MOMENT)).unwrap();
    let mut far = Async::new(far);
    runtime(1).run(|| start_read(&mut far, Waker::noop()));
    fails(block_on(far.read_u8()), TimedOut);
}

/// Has a destructor write to a peer that never reads, which must time out. Gives how often it was polled.
fn polls_of_a_flush_to_a_stalled_peer() -> u32 {
    let (near, _stalled) = UnixStream::pair().unwrap();
    let (mut near, bytes, mut polls) = (Async::new(near), vec![0; 1 << 20], 0);
    let result = during_the_grace(|| {
        let mut write = pin!(near.write_all(&bytes));
        block_on(std::future::poll_fn(|context| {
            polls += 1;
            write.as_mut().poll(context)
        }))
    });
    fails(result, TimedOut);
    polls
}

#[test]
fn a_destructors_write_to_a_stalled_peer_ends_after_the_grace() {
    let polls = on_procs(2, polls_of_a_flush_to_a_stalled_peer);
    assert!(polls < 50, "it spun, through {polls} polls");
}

/// TCP frees room that no edge announces. Found only at the end, it would earn a dead peer a second grace.
#[test]
fn a_destructors_write_looks_for_headway_throughout_the_grace() {
    let _watchdog = watchdog();
    let polls = gopark::sim::run(0, polls_of_a_flush_to_a_stalled_peer).unwrap();
    assert!((10..50).contains(&polls), "{polls} polls");
}

#[test]
fn a_simulation_runs_streams_whose_halves_are_in_different_tasks() {
    let bytes = noise(20_000);
    let _watchdog = watchdog();
    for run in EXECUTORS {
        let verdict = sim::check(0..40, || {
            let (near, far) = tcp_pair();
            near.set_send_buffer_size(1).unwrap();
            far.set_recv_buffer_size(1).unwrap();
            // The halves share a std `Mutex`, so a switch of tasks inside a poll would hang.
            let (mut reader, mut writer) = tokio::io::split(Async::new(near));
            let mut echo = vec![0; bytes.len()];
            scope(|s| {
                s.spawn(|| run(pin!(async { _ = reader.read_exact(&mut echo).await.unwrap() })));
                s.spawn(|| {
                    run(pin!(async {
                        writer.write_all(&bytes).await.unwrap();
                        writer.shutdown().await.unwrap();
                    }));
                });
                io::copy(&mut &far, &mut &far).unwrap();
            });
            assert!(echo == bytes);
        });
        verdict.unwrap();
    }
}

#[test]
fn a_simulation_has_virtual_timeouts_and_wakers_that_wait_and_finds_a_deadlock() {
    let _watchdog = watchdog();
    let verdict = sim::check(0..20, || {
        let (mut near, far) = tcp_pair();
        let mut far = Async::new(far);
        let hour = Duration::from_secs(3600);
        let start = gopark::timer::now();
        far.get_ref().set_read_timeout(Some(hour)).unwrap();
        fails(block_on(far.read_u8()), TimedOut);
        assert!(gopark::timer::now() - start >= hour);

        let (done, is_done) = chan::bounded(0);
        start_read(&mut far, &waker(move || done.send(()).unwrap()));
        near.write_all(b"x").unwrap();
        gopark::timer::sleep(hour / 2);
        is_done.recv().unwrap();
    });
    verdict.unwrap();

    let stuck = sim::run(0, || {
        let (_near, far) = tcp_pair();
        block_on(Async::new(far).read_u8())
    });
    let report = stuck.unwrap_err().to_string();
    assert!(report.contains("deadlock") && report.contains("socket read"), "{report}");
}

#[test]
fn a_simulation_refuses_a_real_stream() {
    let (_near, far) = tcp_pair();
    let mut far = Async::new(far);
    fails(sim::run(0, || block_on(far.write_u8(0))).unwrap(), Unsupported);
    fails(sim::run(0, || block_on(far.read_u8())).unwrap(), Unsupported);
}

#[test]
fn the_steps_of_a_simulation_show_the_polls() {
    let _watchdog = watchdog();
    let program = || {
        let (near, _far) = UnixStream::pair().unwrap();
        let mut near = Async::new(near);
        block_on(near.write_u8(1)).and_then(|()| block_on(near.read_u8())).unwrap();
    };
    let report = gopark::sim::check(0..1, program).unwrap_err().to_string();
    for step in ["task 1: poll_write on Unix socket 1", "task 1: poll_read on Unix socket 1"] {
        assert!(report.contains(step), "no {step:?} in {report}");
    }
}

#[test]
fn a_timeout_that_is_lifted_does_not_end_a_later_read() {
    gopark_testing::explore(0..4, || {
        let (mut near, far) = tcp_pair();
        far.set_read_timeout(Some(MOMENT)).unwrap();
        let mut far = Async::new(far);
        start_read(&mut far, Waker::noop());
        far.get_ref().set_read_timeout(None).unwrap();
        gopark::timer::after_func(10 * MOMENT, move || near.write_all(&[7]).unwrap());
        assert_eq!(block_on(far.read_u8()).unwrap(), 7);
    });
}

#[test]
fn a_pending_read_outlasts_the_grace_while_a_flush_moves() {
    gopark_testing::explore(0..4, || {
        let (near, mut far) = UnixStream::pair().unwrap();
        near.set_send_buffer_size(2048).unwrap();
        gopark::spawn(move || {
            for _ in 0..8 {
                gopark::timer::sleep(Duration::from_secs(1));
                far.read_exact(&mut [0; 4096]).unwrap();
            }
        });
        let (mut reading, mut writing) = tokio::io::split(Async::new(near));
        let flushed = during_the_grace(|| {
            let (mut read, mut write) =
                (pin!(reading.read_u8()), pin!(writing.write_all(&[0; 8 * 4096])));
            block_on(std::future::poll_fn(|context| {
                assert!(read.as_mut().poll(context).is_pending());
                write.as_mut().poll(context)
            }))
        });
        flushed.unwrap();
    });
}
