//! A forked child has none of the runtime's threads. It never hangs for them in silence.

#![allow(unsafe_code)]

use gopark::{Runtime, chan, run, spawn};
use gopark_runtime::layer::{Lock, SlowLock};
use gopark_testing::{emulated, panic_text, passes_isolated, skip, until_parked};
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Calls `child` in a forked process. Gives its exit status, which is 0 if that returns and 1 if it
/// panics.
fn status_of(child: impl FnOnce()) -> i32 {
    // SAFETY: the tests' other threads are idle, and hold no lock of libc or std that the child needs.
    match unsafe { libc::fork() } {
        0 => {
            let failed = catch_unwind(AssertUnwindSafe(child)).is_err();
            // SAFETY: the call takes no pointers.
            unsafe { libc::_exit(failed.into()) }
        }
        child => wait_for(child),
    }
}

fn wait_for(child: libc::pid_t) -> i32 {
    let mut status = 0;
    // SAFETY: the kernel only writes `status`.
    assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
    assert!(libc::WIFEXITED(status), "{status}");
    libc::WEXITSTATUS(status)
}

fn fails_naming_fork(call: impl FnOnce()) {
    let failure = catch_unwind(AssertUnwindSafe(call)).unwrap_err();
    assert!(panic_text(&*failure).contains("fork"));
}

#[test]
fn a_runtime_of_the_parent_refuses_tasks_and_can_be_dropped() {
    passes_isolated(&[("RUST_BACKTRACE", "0")], || {
        let mut runtime = Some(Runtime::new().unwrap());
        run(|| {});
        let child = || {
            fails_naming_fork(|| run(|| {}));
            fails_naming_fork(|| runtime.as_ref().unwrap().run(|| {}));
            drop(runtime.take());
        };
        assert_eq!(status_of(child), 0);
        assert_eq!((run(|| 7), runtime.unwrap().run(|| 7)), (7, 7));
    });
}

#[test]
fn a_fork_before_the_first_use_leaves_both_free_to_run_tasks() {
    passes_isolated(&[], || assert_eq!((status_of(|| run(|| {})), run(|| 7)), (0, 7)));
}

#[test]
fn a_child_that_waits_for_a_task_of_its_parent_is_told() {
    if emulated() || cfg!(target_os = "freebsd") {
        return skip("the threads of the child cannot be counted here");
    }
    let finished = passes_isolated(&[], || {
        let (tx, rx) = chan::bounded::<()>(0);
        let task = spawn(move || rx.recv());
        until_parked(1);
        assert_eq!(status_of(|| _ = task.join()), 2);
        drop(tx);
    });
    assert!(finished.stderr.contains("deadlock") && finished.stderr.contains("`fork`"));
}

#[test]
fn a_child_that_needs_an_internal_lock_that_was_held_at_the_fork_is_told() {
    if emulated() || cfg!(target_os = "freebsd") {
        return skip("the threads of the child cannot be counted here");
    }
    let finished = passes_isolated(&[], || {
        let (_runtime, lock, slow) = (Runtime::new().unwrap(), Lock::new(()), SlowLock::new(()));
        assert_eq!(status_of(|| drop((lock.lock(), slow.lock()))), 0);
        let _held = (lock.lock(), slow.lock());
        assert_eq!(status_of(|| drop(lock.lock())), 2);
        assert_eq!(status_of(|| drop(slow.lock())), 2);
    });
    assert_eq!(finished.stderr.matches("internal locks").count(), 2);
    assert!(finished.stderr.contains("`fork`"));
}

#[test]
fn the_child_of_a_task_leaves_the_result_of_that_task_to_the_parent() {
    struct Result(libc::pid_t, chan::Sender<libc::pid_t>);
    impl Drop for Result {
        fn drop(&mut self) {
            println!("the result is dropped");
            self.1.send(self.0).unwrap();
        }
    }
    let finished = passes_isolated(&[], || {
        let ((detached, is_detached), (tx, rx)) = (chan::bounded(0), chan::bounded(1));
        drop(spawn(move || {
            is_detached.recv().unwrap();
            // SAFETY: as in `status_of`.
            Result(unsafe { libc::fork() }, tx)
        }));
        detached.send(()).unwrap();
        assert_eq!(wait_for(rx.recv().unwrap()), 0);
    });
    assert_eq!(finished.stdout.matches("the result is dropped").count(), 1);
}

#[test]
fn the_child_of_a_task_ends_with_that_task_and_runs_no_other() {
    let finished = passes_isolated(&[("GOPARK_PROCS", "1"), ("GOPARK_MONITOR", "0")], || {
        let (child, other) = run(|| {
            let other = spawn(|| println!("the other task"));
            // SAFETY: as in `status_of`.
            (unsafe { libc::fork() }, other)
        });
        assert_eq!(wait_for(child), 0);
        other.join().unwrap();
    });
    assert_eq!(finished.stdout.matches("the other task").count(), 1);
}
