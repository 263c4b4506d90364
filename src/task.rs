//! What a task can have beyond a closure: a name, a stack size, a lane of its own, and local values.
//!
//! | to | use |
//! |---|---|
//! | spawn with a name or other options, also in a scope | [`Builder`] |
//! | wait for a task, or stop it | [`JoinHandle`]; an aborted task gives [`Aborted`] |
//! | finish something in spite of an abort or a timeout | [`shield`] |
//! | learn which task this is | [`current`] |
//! | keep a value for each task | [`task_local!`](crate::task_local) |
//! | read a [`Dump`](crate::Dump) | [`TaskInfo`] |
//!
//! ```
//! use gopark::task::{Aborted, Builder};
//! use gopark::timer;
//! use std::time::Duration;
//!
//! let nap = || timer::sleep(Duration::from_secs(3600));
//! let janitor = Builder::new().name("janitor").spawn(nap)?;
//! janitor.abort();
//! assert!(janitor.join().unwrap_err().is::<Aborted>());
//! # std::io::Result::Ok(())
//! ```
//!
//! A goroutine has none of these. And where its panic ends the program, a task's ends only that task:
//! the message is printed, and `join` gives the payload.

pub use gopark_runtime::{
    Aborted, AccessError, Builder, JoinFuture, JoinHandle, LocalKey, Task, TaskId, TaskInfo,
    TaskState, current, shield,
};
