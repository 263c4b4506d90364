//! loom models of the readiness protocol, the write lock and wakers. A counter stands for the kernel's
//! queue of datagrams. A lost wake-up shows as a deadlock, and a timed wait times out at once.

use super::readiness::{Direction, Operation, Polled, Readiness, Request, Retry};
use super::wakers::Half;
use gopark_runtime::block_on;
use gopark_runtime::layer::{Deadline, Watcher, model};
use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicUsize, Ordering::*};
use loom::thread::{self, JoinHandle};
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker, ready};

static READ: Operation = Operation::new(Direction::Read, "model");
static WRITE: Operation = Operation::new(Direction::Write, "model");
/// Has not passed when a request looks, so that it joins the line before it times out.
const LATER: Deadline = Deadline(u64::MAX - 1);

struct Socket {
    readiness: Arc<Readiness>,
    datagrams: AtomicUsize,
    /// loom fails a model in which two threads touch this without order.
    file: UnsafeCell<()>,
}

impl Polled for Socket {
    fn readiness(&self) -> &Readiness {
        &self.readiness
    }

    fn register_again(&self) -> io::Result<()> {
        self.edge();
        Ok(())
    }
}

impl Socket {
    fn new() -> Arc<Socket> {
        let (datagrams, file) = (AtomicUsize::new(0), UnsafeCell::new(()));
        #[expect(clippy::arc_with_non_send_sync, reason = "loom runs its threads on one")]
        Arc::new(Socket { readiness: Arc::new(Readiness::new()), datagrams, file })
    }

    fn edge(&self) {
        self.readiness.raise(Direction::Read);
    }

    fn deliver(&self, count: usize) {
        self.datagrams.fetch_add(count, Relaxed);
        self.edge();
    }

    /// The system call. It takes `count` datagrams, and so with 0 only peeks.
    fn take(&self, count: usize) -> io::Result<()> {
        let take = |queued: usize| (queued > 0).then(|| queued - count);
        let taken = self.datagrams.fetch_update(Relaxed, Relaxed, take);
        taken.map(drop).map_err(|_| ErrorKind::WouldBlock.into())
    }

    fn receive(&self, count: usize, timeout: Deadline) -> io::Result<()> {
        let mut request = Request::new(self, &READ);
        request.timeout = Some(timeout);
        request.perform(|| self.take(count))
    }

    fn write(&self, timeout: Deadline) -> io::Result<()> {
        let mut request = Request::new(self, &WRITE);
        request.timeout = Some(timeout);
        request.lock_writes().map(|_lock| self.file.with_mut(|_| ()))
    }
}

/// For two receivers and the poller, where a third preemption takes over a minute. To explore it, set
/// `LOOM_MAX_PREEMPTIONS=3`.
fn large_model(model: fn()) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(2);
    builder.check(model);
}

fn spawn<R: 'static>(socket: &Arc<Socket>, f: fn(&Socket) -> R) -> JoinHandle<R> {
    let socket = Arc::clone(socket);
    thread::spawn(move || f(&socket))
}

fn receiver(socket: &Arc<Socket>) -> JoinHandle<io::Result<()>> {
    spawn(socket, |socket| socket.receive(1, Deadline::NEVER))
}

#[test]
fn one_edge_for_two_datagrams_serves_two_receivers() {
    large_model(|| {
        let socket = Socket::new();
        let receivers = [receiver(&socket), receiver(&socket)];
        socket.deliver(2);
        receivers.into_iter().for_each(|receiver| receiver.join().unwrap().unwrap());
    });
}

#[test]
fn a_receiver_that_only_peeks_or_times_out_strands_nobody() {
    large_model(|| {
        let socket = Socket::new();
        let peeker = spawn(&socket, |socket| drop(socket.receive(0, LATER)));
        let receiver = receiver(&socket);
        socket.deliver(1);
        receiver.join().unwrap().unwrap();
        peeker.join().unwrap();
    });
}

#[test]
fn a_read_that_waits_first_misses_no_edge() {
    model(|| {
        let socket = Socket::new();
        socket.deliver(1);
        let sender = spawn(&socket, |socket| socket.deliver(1));
        let (readiness, mut received) = (&socket.readiness, 0);
        while received < 2 {
            let drain = |edges| match socket.datagrams.swap(0, Relaxed) {
                0 => Err(ErrorKind::WouldBlock.into()),
                count => Ok(count).inspect(|_| readiness.set_drained(edges)),
            };
            let (request, retry) = (Request::new(&*socket, &READ), || Retry::OnEvent);
            received += request.drive(|edges| readiness.is_drained(edges), retry, drain).unwrap();
        }
        sender.join().unwrap();
    });
}

#[test]
fn a_close_wakes_a_receiver_and_waits_for_its_call() {
    model(|| {
        let socket = Socket::new();
        let receiver = spawn(&socket, |socket| {
            Request::new(socket, &READ).perform(|| socket.file.with(|_| socket.take(1)))
        });
        socket.readiness.cancel();
        socket.readiness.wait_for_calls();
        socket.file.with_mut(|_| ());
        assert_eq!(receiver.join().unwrap().unwrap_err().kind(), ErrorKind::NotConnected);
    });
}

#[test]
fn a_deadline_or_a_close_reaches_a_wait_for_an_edge_or_the_write_lock() {
    for closes in [false, true] {
        for direction in [Direction::Read, Direction::Write] {
            model(move || {
                let socket = Socket::new();
                let _lock = Request::new(&*socket, &WRITE).lock_writes().unwrap();
                let waiter = match direction {
                    Direction::Read => receiver(&socket),
                    Direction::Write => spawn(&socket, |socket| socket.write(Deadline::NEVER)),
                };
                match closes {
                    true => socket.readiness.cancel(),
                    false => socket.readiness.set_deadline(direction, Deadline::PASSED).unwrap(),
                }
                waiter.join().unwrap().unwrap_err();
            });
        }
    }
}

#[test]
fn receivers_outlive_their_poller() {
    large_model(|| {
        let socket = Socket::new();
        let receivers = [receiver(&socket), receiver(&socket)];
        socket.datagrams.fetch_add(2, Relaxed);
        socket.readiness.set_unpolled();
        receivers.into_iter().for_each(|receiver| receiver.join().unwrap().unwrap());
    });
}

#[test]
fn writers_take_turns_although_one_gives_up() {
    model(|| {
        let socket = Socket::new();
        let timed = spawn(&socket, |socket| drop(socket.write(LATER)));
        let untimed = spawn(&socket, |socket| socket.write(Deadline::NEVER));
        socket.write(Deadline::NEVER).unwrap();
        untimed.join().unwrap().unwrap();
        timed.join().unwrap();
        socket.write(Deadline::PASSED).unwrap();
    });
}

/// Reads through a [`Half`] until it has `count` datagrams. Each read empties the socket.
fn poll_for(socket: &Socket, count: usize) -> impl Future<Output = io::Result<()>> {
    let mut half = Half::new(Arc::clone(&socket.readiness), &READ);
    let mut received = 0;
    poll_fn(move |context| {
        let drain = || match socket.datagrams.swap(0, Relaxed) {
            0 => Err(ErrorKind::WouldBlock.into()),
            count => Ok(count),
        };
        while received < count {
            received += ready!(half.poll(socket, context.waker(), usize::MAX, drain))?;
        }
        Poll::Ready(Ok(()))
    })
}

/// A user's waker. It takes the socket's lock, so it would hang if it were called under that.
struct Forward(Waker, Arc<Readiness>);

impl Wake for Forward {
    fn wake(self: Arc<Self>) {
        drop(self.1.lock());
        self.0.wake_by_ref();
    }
}

/// As `block_on`, with a user's waker if `is_foreign`.
fn run<T>(socket: &Socket, is_foreign: bool, future: impl Future<Output = T>) -> T {
    if !is_foreign {
        return block_on(future);
    }
    let mut future = pin!(future);
    block_on(poll_fn(|context| {
        let forward = Forward(context.waker().clone(), Arc::clone(&socket.readiness));
        future.as_mut().poll(&mut Context::from_waker(&Arc::new(forward).into()))
    }))
}

#[test]
fn a_future_misses_no_edge_although_its_waker_changes() {
    for is_foreign in [false, true] {
        model(move || {
            let socket = Socket::new();
            let sender = spawn(&socket, |socket| {
                socket.deliver(1);
                socket.deliver(1);
            });
            let mut future = pin!(poll_for(&socket, 2));
            if future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
                run(&socket, is_foreign, future).unwrap();
            }
            sender.join().unwrap();
        });
    }
}

#[test]
fn a_future_that_is_dropped_strands_no_receiver() {
    large_model(|| {
        let socket = Socket::new();
        let receiver = receiver(&socket);
        let sender = spawn(&socket, |socket| socket.deliver(1));
        let mut half = Half::new(Arc::clone(&socket.readiness), &READ);
        let _ = half.poll(&*socket, Waker::noop(), 0, || socket.take(0).map(|()| 0));
        drop(half);
        receiver.join().unwrap().unwrap();
        sender.join().unwrap();
    });
}

#[test]
fn a_close_a_deadline_or_the_end_of_the_poller_reaches_a_future() {
    let endings: [fn(&Socket); 3] = [
        |socket| socket.readiness.cancel(),
        |socket| socket.readiness.set_deadline(Direction::Read, Deadline::PASSED).unwrap(),
        |socket| {
            socket.datagrams.fetch_add(1, Relaxed);
            socket.readiness.set_unpolled();
        },
    ];
    let errors = [Some(ErrorKind::NotConnected), Some(ErrorKind::TimedOut), None];
    for (ending, error) in endings.into_iter().zip(errors) {
        for is_foreign in [false, true] {
            model(move || {
                let socket = Socket::new();
                let ender = spawn(&socket, ending);
                let result = run(&socket, is_foreign, poll_for(&socket, 1));
                assert_eq!(result.err().map(|error| error.kind()), error);
                ender.join().unwrap();
            });
        }
    }
}

#[test]
fn a_future_gets_the_write_lock_after_a_writer() {
    for is_foreign in [false, true] {
        model(move || {
            let socket = Socket::new();
            let writer = spawn(&socket, |socket| socket.write(Deadline::NEVER));
            let mut half = Half::new(Arc::clone(&socket.readiness), &WRITE);
            let write = || socket.file.with_mut(|_| Ok(1));
            let future = poll_fn(|context| half.poll(&*socket, context.waker(), 0, write));
            run(&socket, is_foreign, future).unwrap();
            writer.join().unwrap().unwrap();
        });
    }
}
