//! loom models of the readiness protocol and the write lock. A counter stands for the kernel's queue
//! of datagrams. A lost wake-up shows as a deadlock, and a timed wait times out at once.

use super::readiness::{Direction, Operation, Polled, Readiness, Request, Retry};
use gopark_runtime::layer::{Claims, Deadline, Event, Watcher, model};
use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicUsize, Ordering::*};
use loom::thread::{self, JoinHandle};
use std::io::{self, ErrorKind};
use std::sync::Arc;

static READ: Operation = Operation::new(Direction::Read, "model");
static WRITE: Operation = Operation::new(Direction::Write, "model");
/// Has not passed when a request looks, so that it joins the line before it times out.
const LATER: Deadline = Deadline(u64::MAX - 1);

struct Socket {
    readiness: Readiness,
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
        Arc::new(Socket { readiness: Readiness::new(), datagrams, file })
    }

    fn edge(&self) {
        self.readiness.note(Event { ready: [true, false], exceptional: false }, &mut Claims::new());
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
