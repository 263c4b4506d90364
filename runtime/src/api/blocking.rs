//! The call for code that blocks its thread.

use crate::blocking::call_off_lane;
use crate::hook::in_simulation;
use crate::points::wait_point;
use crate::sched::Worker;
use crate::task::spans::CurrentSpan;
use crate::wait::shield::admitting;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// Runs `f`, which may block its thread, while other tasks go on.
///
/// Use it for long waits that are not gopark's own: files, or a database driver. Go needs
/// no such call, since its runtime makes every system call itself.
///
/// `f` runs as plain thread code, on the *worker*, the thread that was running the task. A short call
/// wakes no other thread. If it lasts, another worker takes over the remaining tasks. Up to
/// [`max_threads`](crate::RuntimeBuilder::max_threads) calls overlap, and more wait their turn.
///
/// So `f` has the worker's thread-locals and its stack, of 2 MiB or the runtime's stack size if that is
/// more. It sees fresh [`task_local!`](crate::task_local) values, which end with the call. It does run in
/// the task's `tracing` span. On a plain thread, or in a simulation, `f` is simply called.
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
///
/// # Abort
///
/// An [abort](crate::JoinHandle::abort) does not interrupt `f`, and takes effect at the task's next wait. If it
/// came before the call, `f` never runs. So for a child process use `gopark::process`, which an abort ends.
#[track_caller]
pub fn blocking<F, T>(f: F) -> T
where
    F: FnOnce() -> T + Send,
    T: Send,
{
    let Some(task) = Worker::current_task().filter(|_| !in_simulation()) else {
        wait_point("blocking");
        return f();
    };
    let (mut f, mut result) = (Some(f), None);
    let span = CurrentSpan::get();
    let admitted = task.exposure.admitted();
    let call = |f| admitting(admitted, || catch_unwind(AssertUnwindSafe(|| span.in_scope(f))));
    call_off_lane(&mut || result = f.take().map(call));
    result.expect("the worker made the call").unwrap_or_else(|payload| resume_unwind(payload))
}
