//! `Context::run`.

use crate::*;
use gopark::task::Aborted;
use gopark::{blocking, chan, spawn, timer};
use gopark_testing::{Drops, Outcomes, everywhere, on_each_runtime, panic_text, until_parked};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

fn hang() {
    let _ = chan::never::<()>().recv();
}

#[test]
fn it_borrows_and_gives_the_value() {
    everywhere(|| {
        let mut numbers = vec![1];
        assert_eq!(Context::background().run(|| (numbers.push(2), numbers.len()).1), Ok(2));
    });
}

#[test]
fn it_returns_the_contexts_error_once_the_closure_is_over() {
    let test = || {
        let (drops, (ctx, _)) = (Drops::default(), Context::background().with_timeout(MS));
        assert_eq!(ctx.run(|| (drops.track(0), hang()).1), Err(Error::DeadlineExceeded));
        assert_eq!(drops.alive(), 0);
        assert_eq!(
            ctx.run(|| unreachable!("the context has ended")),
            Err::<(), _>(Error::DeadlineExceeded)
        );
    };
    everywhere(test);
    simulated(test);
}

#[test]
fn a_value_that_comes_in_spite_of_the_cancel_is_not_lost() {
    everywhere(|| {
        let (ctx, cancel) = Context::background().with_cancel();
        assert_eq!(ctx.run(|| blocking(|| (cancel.cancel(), std::thread::sleep(MS), 7).2)), Ok(7));
    });
    let received = Outcomes::of("the message beat the cancel");
    gopark_testing::explore(0..200, || {
        let ((ctx, cancel), (tx, rx)) = (Context::background().with_cancel(), chan::bounded(1));
        let others = spawn(move || (tx.send(7), cancel.cancel()));
        let got = ctx.run(|| rx.recv().unwrap()).ok();
        others.join().unwrap().0.unwrap();
        assert_eq!(got.xor(rx.try_recv().ok()), Some(7));
        received.note(got.is_some());
    });
    received.assert_both();
}

#[test]
fn a_panic_resumes_in_the_caller() {
    everywhere(|| {
        let fail = || Context::background().run(|| resume_unwind(Box::new("inside")));
        assert_eq!(panic_text(&*catch_unwind(AssertUnwindSafe(fail)).unwrap_err()), "inside");
    });
}

#[test]
fn the_outer_of_two_deadlines_reaches_through_the_inner() {
    simulated(|| {
        let (start, within) = (timer::now(), |time| Context::background().with_timeout(time).0);
        assert_eq!(within(MS).run(|| within(HOUR).run(hang)), Err(Error::DeadlineExceeded));
        assert_eq!(within(HOUR).run(|| within(MS).run(hang)), Ok(Err(Error::DeadlineExceeded)));
        assert_eq!(timer::now() - start, 2 * MS);
    });
}

#[test]
fn it_limits_a_wait_in_the_destructor_of_an_aborted_task() {
    struct SaysGoodbye;
    impl Drop for SaysGoodbye {
        fn drop(&mut self) {
            assert!(Context::background().with_timeout(MS).0.run(hang).is_err());
        }
    }
    on_each_runtime(|| {
        let task = spawn(|| (SaysGoodbye, Context::background().run(hang)).1);
        until_parked(2);
        task.abort();
        assert!(task.join().unwrap_err().is::<Aborted>());
    });
}

#[test]
fn a_message_is_not_lost_between_two_contexts() {
    let received = Outcomes::of("the message beat the cancel");
    let race = || {
        let ((outer, cancel), (tx, rx)) = (Context::background().with_cancel(), chan::bounded(1));
        let others = spawn(move || (tx.send(7), cancel.cancel()));
        let got = outer.run(|| Context::background().run(|| rx.recv().unwrap()).unwrap()).ok();
        others.join().unwrap().0.unwrap();
        assert_eq!(got.xor(rx.try_recv().ok()), Some(7));
        received.note(got.is_some());
    };
    gopark::sim::check(0..2000, race).unwrap();
    received.assert_both();
}
