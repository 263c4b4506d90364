//! Saying which task a panic has ended. std's own message knows only the lane's thread.

use crate::sched::Worker;
use crate::task::current::Task;
use crate::task::job::Payload;
use crate::task::record::TaskRef;
use crate::task::scope::Cause;
use crate::wait::shield::as_destructor;
use std::any::Any;
use std::panic::{self, AssertUnwindSafe, catch_unwind};

fn describe(task: TaskRef, payload: &(dyn Any + Send)) -> String {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    let text = text.or(payload.downcast_ref::<&str>().copied()).unwrap_or("(not a string)");
    format!("{}, spawned at {}, panicked: {text}", Task::of(&task), task.spawned_at())
}

/// Called by the task that caught `payload`.
#[cold]
pub fn report(payload: &Payload) {
    let Some(task) = Worker::current_task().filter(|_| Cause::of(payload) == Cause::Panic) else {
        return;
    };
    let text = describe(task, &**payload);
    match &task.runtime().simulation {
        Some(simulation) => simulation.driver.note_panic(task.runtime(), text),
        // `eprintln!` panics if standard error is gone.
        None => drop(panic::catch_unwind(|| eprintln!("gopark: {text}"))),
    }
}

/// Where a panic aborts nothing catches it, and only a hook can name the task.
pub(crate) fn install() {
    static ONCE: std::sync::Once = std::sync::Once::new();
    if cfg!(panic = "abort") && !std::thread::panicking() {
        ONCE.call_once(|| {
            let previous = panic::take_hook();
            panic::set_hook(Box::new(move |info| {
                previous(info);
                if let Some(task) = Worker::current_task() {
                    gopark_lanes::sys::process::report(describe(task, info.payload()));
                }
            }));
        });
    }
}

/// Runs user code whose panic has nowhere to go, such as a destructor. No abort or shutdown unwinds it,
/// since that would go nowhere either.
#[inline]
pub(crate) fn contain(f: impl FnOnce()) {
    #[cold]
    fn dispose(payload: Payload) {
        report(&payload);
        std::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload))));
    }
    as_destructor(|| catch_unwind(AssertUnwindSafe(f)).unwrap_or_else(dispose));
}
