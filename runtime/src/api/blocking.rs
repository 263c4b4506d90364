//! The call for code that blocks its thread.

use crate::sched::blocking::call_off_lane;
use crate::sched::points::wait_point;
use crate::sched::sim::in_simulation;
use crate::sched::worker::Worker;
use crate::task::spans::CurrentSpan;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// Runs `f` as plain thread code, while other tasks go on.
///
/// `f` runs in place: on the worker's own stack and thread-locals, on any core, and with the task's
/// lane given back. A short call wakes no thread. If it lasts, another worker takes over the
/// processor. Up to [`max_threads`](crate::RuntimeBuilder::max_threads) calls overlap, and more wait
/// their turn.
///
/// The worker's stack has 2 MiB, or the runtime's stack size if that is more. `f` does not see the
/// task's [`task_local!`](crate::task_local) values, but fresh ones that end with the call. It does run
/// in the task's `tracing` span.
///
/// ```
/// let path = String::from("Cargo.toml");
/// let text = gopark::run(|| gopark::blocking(|| std::fs::read_to_string(&path)))?;
/// assert!(text.contains("gopark"));
/// # std::io::Result::Ok(())
/// ```
///
/// To Rust, `f` runs on another thread than the task:
///
/// ```compile_fail,E0277
/// let shared = std::rc::Rc::new(1);
/// gopark::blocking(|| *shared);
/// ```
///
/// ```compile_fail,E0277
/// gopark::blocking(|| std::rc::Rc::new(1));
/// ```
///
/// # Panics
///
/// A panic of `f` resumes in the caller.
#[track_caller]
pub fn blocking<F, T>(f: F) -> T
where
    F: FnOnce() -> T + Send,
    T: Send,
{
    if Worker::current_task().is_none() || in_simulation() {
        wait_point("blocking");
        return f();
    }
    let (mut f, mut result) = (Some(f), None);
    let span = CurrentSpan::get();
    let call = |f| catch_unwind(AssertUnwindSafe(|| span.in_scope(f)));
    call_off_lane(&mut || result = f.take().map(call));
    result.expect("the worker made the call").unwrap_or_else(|payload| resume_unwind(payload))
}
