//! What gopark does with `panic = "abort"`: a dropped runtime leaks its parked tasks, and a panic
//! names its task. `.ci/run panic_abort` expects it to abort in the last task.

use gopark::sync::{Cond, Mutex};
use gopark::{chan, scope, task};
use gopark_testing::{Drops, runtime, until, watchdog};
use std::sync::Arc;
use std::time::Duration;

fn main() {
    let (_watchdog, runtime, drops) = (watchdog(), runtime(2), Drops::default());
    let ((tx, rx), pair) = (chan::bounded(0), Arc::new((Mutex::new(()), Cond::new())));
    let (first, second, theirs) = (drops.track(0), drops.track(1), pair.clone());
    runtime.spawn(move || (scope(|s| drop(s.spawn(|| rx.recv()))), first));
    runtime.spawn(move || (theirs.1.wait(&mut theirs.0.lock()), second));
    until(|| runtime.dump().parked() == 3);

    assert!(runtime.shutdown_timeout(Duration::MAX));
    assert_eq!(drops.alive(), 2, "the tasks are leaked");
    assert!(tx.try_send(()).is_err(), "a leaked task receives nothing");
    pair.1.broadcast();

    let _ = task::Builder::new().name("last").spawn(|| panic!("as planned")).unwrap().join();
}
