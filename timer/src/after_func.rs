//! Tasks that start later.

use gopark_runtime::layer::{Deadline, Lock, Scheduled, uninterruptible_sync_point};
use std::sync::{Arc, Weak};
use std::time::Duration;

/// The user's closure, kept apart from the heap's entry so that `reset` can move it to another.
/// Only the entry owns it, so it is dropped as soon as it can no longer run.
type Job = Lock<Option<Box<dyn FnOnce() + Send>>>;

/// Runs `f` as a task after `duration`. It is Go's `time.AfterFunc`.
///
/// The task belongs to the caller's runtime, or to the default one if the caller is a plain thread.
/// If that runtime shuts down first, `f` is dropped without being run.
///
/// ```
/// use gopark::{chan, timer};
/// use std::time::Duration;
///
/// let (tx, rx) = chan::bounded(1);
/// timer::after_func(Duration::from_millis(1), move || tx.send("now").unwrap());
/// assert_eq!(rx.recv(), Ok("now"));
/// ```
#[track_caller]
pub fn after_func(duration: Duration, f: impl FnOnce() + Send + 'static) -> AfterFunc {
    AfterFunc::schedule(duration, Arc::new(Lock::new(Some(Box::new(f)))))
}

/// Stops or moves a call of [`after_func`]. Dropping it does neither.
///
/// ```
/// use gopark::timer;
/// use std::time::Duration;
///
/// let mut alarm = timer::after_func(Duration::from_secs(60), || eprintln!("no heartbeat"));
/// assert!(alarm.reset(Duration::from_secs(60)));
/// assert!(alarm.stop());
/// assert!(!alarm.stop());
/// ```
pub struct AfterFunc {
    entry: Scheduled,
    job: Weak<Job>,
}

impl AfterFunc {
    #[track_caller]
    fn schedule(duration: Duration, job: Arc<Job>) -> AfterFunc {
        AfterFunc {
            job: Arc::downgrade(&job),
            entry: Scheduled::new(Deadline::after(duration), move || {
                let f = job.lock().take();
                f.expect("only one entry of a job fires")();
            }),
        }
    }

    /// Drops the closure and returns true, unless its task was spawned or it was stopped before.
    /// It does not wait for that task.
    #[track_caller]
    pub fn stop(&self) -> bool {
        uninterruptible_sync_point("stop");
        self.entry.cancel()
    }

    /// Moves the start to `duration` from now, on the caller's runtime, and returns true.
    ///
    /// The closure runs at most once. So, unlike Go's, this does nothing and returns false if the
    /// task was spawned or stopped before.
    #[track_caller]
    pub fn reset(&mut self, duration: Duration) -> bool {
        uninterruptible_sync_point("reset");
        let Some(job) = self.job.upgrade() else { return false };
        let pending = self.entry.cancel();
        if pending {
            *self = AfterFunc::schedule(duration, job);
        }
        pending
    }
}

gopark_runtime::opaque_debug!(AfterFunc);
