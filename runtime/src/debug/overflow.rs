//! The report of a stack overflow. It runs in a signal handler, so it allocates nothing.

use crate::task::coroutine::current_stack;
use crate::task::current::{Task, TaskId};
use gopark_lanes::sys::process::{self, RawStderr};
use gopark_lanes::sys::signal;
use std::io::Write;

pub(crate) fn install() {
    signal::inspect_faults(inspect);
}

fn inspect(address: usize) {
    let Some((record, guard, size)) = current_stack() else { return };
    if guard.contains(&address) {
        let task = Task { id: TaskId(record.id()), name: record.try_name() };
        let _ = writeln!(
            RawStderr,
            "gopark: {task}, spawned at {}, has overflowed its stack of {} KiB.\n\
             Raise that with task::Builder::stack_size, Runtime::builder().stack_size or \
             GOPARK_STACK_SIZE.",
            record.spawned_at(),
            size.unwrap_or(record.runtime().config.stack_size) >> 10,
        );
        process::abort();
    }
}
