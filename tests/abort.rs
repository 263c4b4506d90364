//! An abort reaches every kind of wait, and loses nothing there.

use gopark::context::Context;
use gopark::net::{TcpListener, TcpStream, UdpSocket, UnixStream};
use gopark::sync::{Cond, Mutex, Once, OnceLock, RwLock, Semaphore, WaitGroup};
use gopark::task::Aborted;
use gopark::{ScopedJoinHandle, block_on, chan, scope, select, sim, spawn, timer};
use gopark_testing::{Outcomes, on_each_runtime, until, watchdog};
use std::io::{Read, Write};
use std::sync::Arc;
use std::time::Duration;

const HOUR: Duration = Duration::from_secs(3600);

/// Whether the task was cut short by its abort.
fn abort<T>(task: ScopedJoinHandle<'_, T>) -> Result<T, Aborted> {
    task.abort();
    task.join().map_err(|payload| *payload.downcast().unwrap())
}

/// Aborts a task once it is parked on `reason` in `wait`.
fn reaches<T: Send>(reason: &str, wait: impl FnOnce() -> T + Send) {
    scope(|s| {
        let task = s.spawn(wait);
        until(|| gopark::dump().tasks().iter().any(|task| task.waits_on() == Some(reason)));
        assert!(abort(task).is_err(), "{reason}");
    });
}

#[test]
fn it_reaches_the_waits_of_channels_timers_and_futures() {
    on_each_runtime(|| {
        let (tx, rx) = chan::bounded::<u8>(0);
        reaches("channel send", || tx.send(1));
        reaches("channel send", || tx.send_timeout(1, HOUR));
        reaches("channel receive", || rx.recv());
        reaches("channel receive", || timer::after(HOUR).recv());
        reaches("select", || select! { recv(rx) -> _ => {}, recv(timer::after(HOUR)) -> _ => {} });
        reaches("sleep", || timer::sleep(HOUR));
        reaches("future", || block_on(std::future::pending::<()>()));
        assert!(tx.try_send(2).is_err() && rx.try_recv().is_err(), "a waiter was left in line");
        assert_eq!(gopark::stats().timers, 0);
        reaches("join", || spawn(move || rx.recv()).join());
    });
}

#[test]
fn it_reaches_the_waits_of_locks_and_leaves_them_usable() {
    on_each_runtime(|| {
        let (mutex, rwlock, cond) = (Mutex::new(()), RwLock::new(()), Cond::new());
        let held = (mutex.lock(), rwlock.write());
        reaches("mutex", || drop(mutex.lock()));
        reaches("read lock", || drop(rwlock.read()));
        reaches("write lock", || drop(rwlock.write()));
        drop(held);
        let _reading = rwlock.read();
        reaches("write lock", || drop(rwlock.write()));
        reaches("condition variable", || cond.wait(&mut mutex.lock()));
        assert!(mutex.try_lock().is_some() && rwlock.try_read().is_some());

        let (permits, group) = (Arc::new(Semaphore::new(1)), WaitGroup::new());
        reaches("semaphore", || permits.acquire_many_owned(2));
        assert_eq!(permits.try_acquire_owned().unwrap().count(), 1);
        assert_eq!(permits.available_permits(), 1);
        group.add(1);
        reaches("wait group", || group.wait());

        let (once, cell) = (Once::new(), OnceLock::new());
        reaches("once", || once.wait());
        reaches("sleep", || *cell.get_or_init(|| (timer::sleep(HOUR), 1).1));
        assert_eq!(*cell.get_or_init(|| 2), 2);
    });
}

#[test]
fn it_reaches_the_waits_of_sockets_and_leaves_them_usable() {
    on_each_runtime(|| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        reaches("socket accept", || listener.accept());
        let (mut client, (server, _)) = (
            TcpStream::connect(listener.local_addr().unwrap()).unwrap(),
            listener.accept().unwrap(),
        );
        reaches("socket read", || (&server).read(&mut [0]));
        client.write_all(b"x").and((&server).read_exact(&mut [0])).unwrap();

        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        reaches("socket read", || socket.recv_from(&mut [0]));
        let (full, mut other) = UnixStream::pair().unwrap();
        reaches("socket write", || (&full).write_all(&vec![0; 16 << 20]));
        scope(|s| {
            s.spawn(move || {
                let mut full = full;
                full.write_all(b"end").unwrap()
            });
            let mut all = Vec::new();
            other.read_to_end(&mut all).unwrap();
            assert!(all.ends_with(b"\0end"));
        });
    });
}

#[test]
fn a_std_mutex_that_is_held_across_the_wait_is_poisoned() {
    on_each_runtime(|| {
        let mutex = std::sync::Mutex::new(());
        reaches("sleep", || drop((mutex.lock(), timer::sleep(HOUR))));
        assert!(mutex.is_poisoned());
    });
}

/// Runs `race` under many seeds. It returns whether its victim was served, and both must happen.
fn races(race: impl Fn() -> bool + Sync) {
    let (_watchdog, served) = (watchdog(), Outcomes::of("the wait was served before the abort"));
    sim::check(0..400, || _ = served.note(race())).unwrap();
    served.assert_both();
}

#[test]
fn a_message_is_received_or_stays_with_the_channel() {
    for capacity in [0, 1] {
        races(|| {
            let (tx, rx) = chan::bounded(capacity);
            scope(|s| {
                let victim = s.spawn(|| select! { recv(rx) -> got => got, recv(rx) -> got => got });
                s.spawn(|| tx.send(7));
                let got = abort(victim);
                assert_eq!(got.unwrap_or_else(|_| rx.recv()), Ok(7));
                got.is_ok()
            })
        });
    }
}

#[test]
fn a_message_is_sent_or_dropped() {
    races(|| {
        let (tx, rx) = chan::bounded(0);
        scope(|s| {
            let (victim, receiver) = (s.spawn(move || tx.send(7)), s.spawn(|| rx.recv()));
            let sent = abort(victim).is_ok();
            assert_eq!(receiver.join().unwrap().is_ok(), sent);
            sent
        })
    });
}

#[test]
fn a_lock_or_a_permit_goes_on_to_the_next() {
    fn with<G: Send>(take: impl Fn() -> G + Sync) -> bool {
        let held = take();
        scope(|s| {
            let victim = s.spawn(|| drop(take()));
            s.spawn(|| drop(take()));
            s.spawn(|| drop(held));
            abort(victim).is_ok()
        })
    }
    races(|| {
        let mutex = Mutex::new(());
        with(|| mutex.lock())
    });
    races(|| {
        let rwlock = RwLock::new(());
        with(|| rwlock.write())
    });
    races(|| {
        let permits = Semaphore::new(2);
        with(|| permits.acquire_many(2))
    });
}

#[test]
fn a_signal_goes_on_to_the_next_and_the_wait_has_its_lock_back() {
    struct Counted<'a>(gopark::sync::MutexGuard<'a, (u32, u32)>);
    impl Drop for Counted<'_> {
        fn drop(&mut self) {
            self.0.1 += 1;
        }
    }
    races(|| {
        // Items, and waits that have ended.
        let (state, added) = (Mutex::new((0, 0)), Cond::new());
        let take = || {
            let mut guard = Counted(state.lock());
            added.wait_while(&mut guard.0, |state| state.0 == 0);
            guard.0.0 -= 1;
        };
        let put = || (state.lock().0 += 1, added.signal());
        let served = scope(|s| {
            let victim = s.spawn(take);
            s.spawn(take);
            s.spawn(put);
            abort(victim).is_ok().then(put).is_some()
        });
        assert!(matches!(state.into_inner(), (0, 1 | 2)));
        served
    });
}

#[test]
fn it_hides_no_panic_of_a_scope_or_a_group() {
    fn fail() -> Result<(), ()> {
        panic!("as planned")
    }
    // Once `fail` has ended, the owner waits for its abort.
    fn hang() {
        until(|| gopark::stats().live == 2);
        timer::sleep(HOUR);
    }
    let owners: [fn(); 2] = [
        || scope(|s| (s.spawn(fail), hang()).1),
        || _ = Context::background().group(|g| (g.spawn(|_| fail()), hang()).1),
    ];
    for owner in owners {
        on_each_runtime(|| {
            let task = spawn(owner);
            until(|| gopark::dump().tasks().iter().any(|task| task.waits_on() == Some("sleep")));
            task.abort();
            assert!(!task.join().unwrap_err().is::<Aborted>());
        });
    }
}
