//! What gopark does with `panic = "abort"`: a dropped runtime leaks its parked tasks, signals still
//! arrive after that, and a panic names its task. `.ci/run panic_abort` expects it to abort in the last
//! task.

use gopark::signal::{self, Signal};
use gopark::sync::{Cond, Mutex};
use gopark::{chan, process, scope, task};
use gopark_testing::{Drops, runtime, until, watchdog};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

fn main() {
    let (_watchdog, runtime, drops) = (watchdog(), runtime(2), Drops::default());
    let ((tx, rx), pair) = (chan::bounded(0), Arc::new((Mutex::new(()), Cond::new())));
    let (first, second, theirs) = (drops.track(0), drops.track(1), pair.clone());
    runtime.spawn(move || (scope(|s| drop(s.spawn(|| rx.recv()))), first));
    runtime.spawn(move || (theirs.1.wait(&mut theirs.0.lock()), second));
    until(|| runtime.dump().parked() == 3);
    runtime.run(|| drop(signal::notify(&[Signal::Terminate]).unwrap()));

    assert!(runtime.shutdown_timeout(Duration::MAX));
    assert_eq!(drops.alive(), 2, "the tasks are leaked");
    assert!(tx.try_send(()).is_err(), "a leaked task receives nothing");
    pair.1.broadcast();

    let signals = signal::notify(&[Signal::Terminate]).unwrap();
    process::status(Command::new("sh").args(["-c", "kill -TERM $PPID"])).unwrap();
    assert_eq!(signals.recv(), Ok(Signal::Terminate));

    let _ = task::Builder::new().name("last").spawn(|| panic!("as planned")).unwrap().join();
}
