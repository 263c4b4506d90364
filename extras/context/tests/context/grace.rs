//! What `Context::run` does about a closure that outlives its abort.

use crate::*;
use gopark::net::UnixStream;
use gopark::task::{Aborted, shield};
use gopark::{chan, run, scope, spawn, timer};
use gopark_testing::{on_procs, until};
use std::cell::Cell;
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

const GRACE: Duration = Duration::from_secs(2);
/// More than a socket holds.
const MUCH: usize = 4 << 20;

fn hang() {
    let _ = chan::never::<()>().recv();
}

fn catch(f: impl FnOnce()) -> bool {
    catch_unwind(AssertUnwindSafe(f)).is_err()
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// Runs `f` with a timeout, and gives the result and how much later than that it came.
fn overrun<T: Send>(f: impl FnOnce() -> T + Send) -> (Result<T, Error>, Duration) {
    let (ctx, _) = Context::background().with_timeout(MS);
    (ctx.run(f), timer::now() - ctx.deadline().unwrap())
}

#[test]
fn a_closure_that_catches_its_abort_is_aborted_again() {
    let closures: [fn(); 7] = [
        || (catch(hang), hang()).1,
        || (0..50).for_each(|_| (catch(hang), timer::sleep(HOUR)).1),
        || scope(|s| drop(s.spawn(|| (catch(hang), hang())))),
        || (catch(hang), run(hang)).1,
        || _ = Context::background().run(|| (catch(hang), hang())),
        || gopark_testing::for_ever(|| _ = catch(hang)),
        || gopark_testing::for_ever(|| _ = catch(|| run(|| while catch(hang) {}))),
    ];
    for closure in closures {
        gopark_testing::explore(0..4, || {
            assert_eq!(overrun(closure), (Err(Error::DeadlineExceeded), GRACE));
        });
    }
}

#[test]
fn it_ends_a_loop_that_guards_each_job_although_jobs_keep_coming() {
    on_procs(2, || {
        let (tx, jobs) = chan::bounded(1000);
        spawn(move || while tx.send(10 * MS).is_ok() {});
        let work = move || jobs.iter().for_each(|job| _ = catch(|| timer::sleep(job)));
        assert_eq!(cancel_when_parked("worker", work), Err(Error::Canceled));
    });
}

#[test]
fn within_the_grace_it_may_wait_and_after_it_no_wait_lasts() {
    simulated(|| {
        let tidy_up = || (catch(hang), timer::sleep(GRACE - MS), 7).2;
        assert_eq!(overrun(tidy_up), (Ok(7), GRACE - MS));
        let is_aborted = |_: &u32| catch_unwind(hang).unwrap_err().is::<Aborted>();
        assert_eq!(overrun(|| (0..20).filter(is_aborted).count()), (Ok(20), GRACE));
    });
}

#[test]
fn a_shield_and_a_destructor_outlast_the_grace() {
    let closures: [fn(); 4] = [
        || (shield(|| timer::sleep(HOUR + MS)), hang()).1,
        || (shield(|| run(|| timer::sleep(HOUR + MS))), hang()).1,
        || (OnDrop(|| timer::sleep(HOUR)), hang()).1,
        || (OnDrop(|| run(|| timer::sleep(HOUR))), hang()).1,
    ];
    for closure in closures {
        simulated(|| assert_eq!(overrun(closure), (Err(Error::DeadlineExceeded), HOUR)));
    }
}

#[test]
fn it_insists_although_its_caller_was_aborted_first() {
    simulated(|| {
        let (start, (ctx, _)) = (timer::now(), Context::background().with_timeout(HOUR));
        let caller = spawn(move || ctx.run(|| (catch(hang), hang())));
        timer::sleep(MS);
        caller.abort();
        assert!(caller.join().unwrap_err().is::<Aborted>());
        assert_eq!(timer::now() - start, HOUR);
    });
}

#[test]
fn the_caller_and_later_tasks_are_not_affected() {
    gopark_testing::explore(0..4, || {
        assert!(overrun(|| while catch(hang) {}).0.is_err());
        let task = spawn(|| (catch(hang), timer::sleep(HOUR)));
        timer::sleep(MS);
        task.abort();
        assert!(task.join().is_ok());
    });
}

/// A writer whose drop has `MUCH` to flush.
fn full_buffer(stream: UnixStream) -> BufWriter<UnixStream> {
    let mut writer = BufWriter::with_capacity(2 * MUCH, stream);
    writer.write_all(&vec![0; MUCH]).unwrap();
    writer
}

/// Runs `f` as a task with this name, and cancels its context once it waits.
fn cancel_when_parked(name: &str, f: impl FnOnce() + Send) -> Result<(), Error> {
    let (ctx, cancel) = Context::background().with_cancel();
    let is_parked =
        |task: &gopark::task::TaskInfo| task.name() == Some(name) && task.waits_on().is_some();
    scope(|s| {
        s.spawn(|| {
            until(|| gopark::dump().tasks().iter().any(is_parked));
            cancel.cancel();
        });
        ctx.run(|| scope(|s| drop(gopark::task::Builder::new().name(name).spawn_scoped(s, f))))
    })
}

#[test]
fn a_destructor_gives_up_on_a_peer_that_has_stopped_reading() {
    gopark::task_local!(static KEPT: Cell<Option<BufWriter<UnixStream>>> = Cell::new(None));
    fn times_out(result: io::Result<()>) {
        assert_eq!(result.unwrap_err().kind(), ErrorKind::TimedOut);
    }
    let closures: [fn(UnixStream); 6] = [
        |stream| (full_buffer(stream), hang()).1,
        |stream| (OnDrop(|| times_out((&stream).read_exact(&mut [0]))), hang()).1,
        |stream| (OnDrop(|| times_out(run(|| (&stream).write_all(&vec![0; MUCH])))), hang()).1,
        // These are waiting already when the context ends.
        |stream| KEPT.set(Some(full_buffer(stream))),
        |stream| {
            catch(|| {
                let _writer = full_buffer(stream);
                resume_unwind(Box::new("as planned"))
            });
        },
        |stream| {
            stream.set_write_timeout(Some(HOUR)).unwrap();
            KEPT.set(Some(full_buffer(stream)));
        },
    ];
    on_procs(8, || {
        scope(|s| {
            for (number, closure) in closures.into_iter().enumerate() {
                s.spawn(move || {
                    let ((stream, _peer), start) = (UnixStream::pair().unwrap(), timer::now());
                    let _ = cancel_when_parked(&number.to_string(), || closure(stream));
                    assert!(timer::now() - start >= GRACE, "closure {number} gave up early");
                });
            }
            s.spawn(|| {
                // The closure itself is over by the time that the context ends.
                let (stream, _peer) = UnixStream::pair().unwrap();
                let (ctx, _) = Context::background().with_timeout(100 * MS);
                let _ = ctx.run(|| KEPT.set(Some(full_buffer(stream))));
            });
        });
    });
}

#[test]
fn nothing_is_lost_to_a_slow_peer_or_in_a_shield() {
    /// The peer takes `step` bytes after each `pause` until the grace is well over, and then the rest.
    fn deliver(name: &str, step: usize, pause: Duration, closure: fn(UnixStream)) {
        let (stream, mut peer) = UnixStream::pair().unwrap();
        scope(|s| {
            s.spawn(|| {
                let (end, mut count) = (timer::now() + GRACE * 5 / 4, 0);
                while timer::now() < end {
                    timer::sleep(pause);
                    count += peer.read(&mut vec![0; step]).unwrap();
                }
                assert_eq!(count + peer.read_to_end(&mut Vec::new()).unwrap(), MUCH, "{name}");
            });
            let _ = cancel_when_parked(name, || closure(stream));
        });
    }
    on_procs(2, || {
        scope(|s| {
            // So slowly that Linux reports no room in all that time.
            s.spawn(|| {
                deliver("slow", 8 << 10, 125 * MS, |stream| (full_buffer(stream), hang()).1)
            });
            s.spawn(|| {
                deliver("shielded", 1, GRACE * 5 / 4, |stream| {
                    let mut writer = full_buffer(stream);
                    (OnDrop(|| shield(|| writer.flush().unwrap())), hang()).1
                });
            });
        });
    });
}

#[test]
fn a_wait_for_a_socket_ends_one_grace_after_the_context() {
    let closures: [fn(&UnixStream); 2] = [
        |mut stream| (OnDrop(|| _ = stream.read(&mut [0])), hang()).1,
        |mut stream| {
            let _reads = OnDrop(|| _ = stream.read(&mut [0]));
            resume_unwind(Box::new(Aborted))
        },
    ];
    for closure in closures {
        simulated(|| {
            let (stream, _peer) = UnixStream::pair().unwrap();
            assert_eq!(overrun(|| closure(&stream)), (Err(Error::DeadlineExceeded), GRACE));
        });
    }
}

/// Has a context that has ended drop a closure, whose destructor makes this `wait`. Gives how long that took.
fn drop_unrun(wait: fn(&UnixStream)) -> Duration {
    let (stream, _peer) = UnixStream::pair().unwrap();
    let waits = OnDrop(|| wait(&stream));
    let (start, (ctx, _)) = (timer::now(), Context::background().with_timeout(Duration::ZERO));
    assert_eq!(ctx.run(|| drop(waits)), Err(Error::DeadlineExceeded));
    timer::now() - start
}

#[test]
fn a_closure_that_never_runs_is_dropped_with_a_grace() {
    fn read(mut stream: &UnixStream) {
        assert_eq!(stream.read(&mut [0]).unwrap_err().kind(), ErrorKind::TimedOut);
    }
    simulated(|| {
        assert_eq!(drop_unrun(read), GRACE);
        assert_eq!(drop_unrun(|stream| run(|| read(stream))), GRACE);
        assert_eq!(shield(|| drop_unrun(read)), GRACE);
        // Afterwards the caller is in no hurry.
        let (stream, _peer) = UnixStream::pair().unwrap();
        let start = timer::now();
        stream.set_read_timeout(Some(HOUR)).unwrap();
        read(&stream);
        assert_eq!(timer::now() - start, HOUR);
    });
    let _watchdog = gopark_testing::watchdog();
    assert!(drop_unrun(read) >= GRACE, "on a plain thread");
}

#[test]
fn it_ends_a_loop_of_attempts_on_a_context_that_has_ended() {
    on_procs(1, || {
        let (ctx, cancel) = Context::background().with_cancel();
        let result = ctx.run(|| {
            cancel.cancel();
            while ctx.run(|| {}).is_err() {}
        });
        assert_eq!(result, Err(Error::Canceled));
    });
}
