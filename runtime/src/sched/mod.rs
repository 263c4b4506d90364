//! The scheduler: which task runs next, and on which thread.
//!
//! A *task* runs on a stack of its own until it *pauses*: it parks, yields or calls `blocking`. That
//! stretch is a *turn*. A *worker* is a thread that gives tasks their turns, and it needs a *processor*
//! for that. There are as many processors as tasks may run at once. Go calls the three G, M and P.
//!
//! | file | says |
//! |---|---|
//! | [`state`] | what a runtime, a processor and a worker are, and who may touch what |
//! | [`queue`] | in which order a processor's tasks run, from its [`lists`] |
//! | [`schedule`] | what a busy worker does |
//! | [`search`] | what a worker does when its queue is empty |
//! | [`idle`] | who sleeps and who is woken, so that no wake-up is lost |
//! | [`spawn`] | how a task is admitted, and when its spawner is slowed |
//! | [`workers`] | how threads start, take over processors and retire |
//! | [`monitor`] | what is done about a turn that does not end, which [`stall`] tells; and with [`errands`], about many |
//!
//! The turn itself, with its lane and its stack, is [`task::turn`](crate::task::turn).
//!
//! # Promptness
//!
//! A task that a timer, a socket, a signal or an abort wakes is *urgent*: it runs ahead of the others. So
//! does whatever it wakes or spawns in turn, until together they have used up a time slice. If every
//! worker is in a long turn, the monitor calls one more to the *urgent processor*, which runs nothing else.
//!
//! # Simpler designs, and why they fail
//!
//! - *One queue for all workers.* Every spawn and wake-up then writes one cache line, which caps the
//!   whole machine at the speed at which that line moves between cores.
//! - *Always first in, first out.* Two tasks that talk to each other would wait for all others at every
//!   message, and a tree of tasks would hold a stack for every inner node.
//! - *Always the newest first.* The oldest could wait for ever.
//! - *Wake a sleeper for every task that is queued.* That is a system call for each message, and the
//!   waker has mostly run the task itself by the time that the sleeper is up.
//! - *Never wake one for runnext.* The task is then stranded if its waker goes on computing.
//! - *Steal runnext at once.* Two tasks that wake each other would be pulled onto different cores, where
//!   each message costs several cache misses.
//! - *Preempt with a signal, as Go does.* The task might be inside malloc, or hold one of std's locks.

mod errands;
mod idle;
mod lists;
#[cfg(all(test, gopark_loom))]
mod models;
pub(crate) mod monitor;
mod queue;
mod schedule;
mod search;
pub(crate) mod spawn;
mod stall;
mod state;
mod workers;

pub(crate) use schedule::{ready, ready_urgently};
pub(crate) use state::{Shared, Worker, WorkerInfo, WorkerRef};

use gopark_lanes::util::clock::MILLISECOND;

/// How long one task, or a run of tasks that go ahead of others, may keep a processor while those wait.
/// It is Go's. A tree of tasks leaves one path parked each time it gives way, so less would cost memory.
const TIME_SLICE: u64 = 10 * MILLISECOND;
