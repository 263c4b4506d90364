//! A miniature Go-style M:N runtime: lightweight tasks, channels and select, in plain blocking Rust.
//!
//! [`spawn`] starts a task. A task has a stack of its own, and where a thread would block it parks,
//! so that its processor runs another. Everything that can wait works from plain threads too.
//!
//! | to | use |
//! |---|---|
//! | start and join tasks | [`spawn`], [`scope`], [`run`], [`task::Builder`] |
//! | pass values | [`chan`], [`select!`] |
//! | share state | [`sync`] |
//! | wait for a time, or give up | [`timer`], [`context`] |
//! | use sockets | [`net`] |
//! | call code that blocks, or is async | [`blocking`], [`block_on`] |
//! | choose the settings | [`Runtime::builder`] |
//! | find a bug | [`dump`], [`stats`], [`sim`] |
//!
//! # Thread-locals
//!
//! A task takes its thread-local storage, its *lane*, along when it moves to another thread. That is
//! why `spawn` is safe. Beyond 64 or so live tasks, several share a lane: they see the same
//! `thread_local!`s, never run at once, and one that blocks without parking holds up the others.
//! [`task_local!`] is private to a task, and [`blocking`] gives the lane back. docs/safety.md has
//! all the limits.

#![forbid(unsafe_code)]

pub use gopark_chan::{select, select_biased};
pub use gopark_runtime::{
    Dump, Handle, JoinHandle, Runtime, RuntimeBuilder, Scope, ScopedJoinHandle, Stats, block_on,
    blocking, dump, dump_with_backtraces, run, scope, spawn, stats, task_local, yield_now,
};

/// Names, ids, stack sizes and local values of tasks.
pub mod task {
    pub use gopark_runtime::{
        Aborted, AccessError, Builder, JoinFuture, JoinHandle, LocalKey, Task, TaskId, TaskInfo,
        TaskState, current,
    };
}

/// Deterministic simulation: unchanged code on one thread, in an order drawn from a seed, on a
/// virtual clock.
pub mod sim {
    pub use gopark_runtime::simulation::{Builder, Failure, FailureKind, check, explore, run};
}

/// Locks, a condition variable, a wait group and a semaphore.
pub mod sync {
    pub use gopark_sync::{
        Cond, Guard, MappedMutexGuard, MappedRwLockReadGuard, MappedRwLockWriteGuard, Mutex,
        MutexGuard, Once, OnceLock, OnceState, OwnedPermit, Permit, RwLock, RwLockReadGuard,
        RwLockWriteGuard, Semaphore, WaitGroup, WaitTimeoutResult,
    };
}

/// Channels, with the names and errors of `crossbeam-channel`.
pub mod chan {
    pub use gopark_chan::{
        IntoIter, Iter, Receiver, RecvError, RecvTimeoutError, Select, SendError, SendTimeoutError,
        Sender, TryIter, TryRecvError, TrySendError, bounded, never, select, select_biased,
        unbounded,
    };
}

/// Sleeps, timers and tickers.
pub mod timer {
    pub use gopark_timer::{
        AfterFunc, Ticker, Timer, after, after_func, at, now, sleep, sleep_until, tick,
    };
}

/// Trees of cancellation, deadlines and values.
pub mod context {
    pub use gopark_context::{AfterFunc, Cancel, Cause, Context, DropGuard, Error, Group};
}

/// Signals.
pub mod signal {
    pub use gopark_signal::{Signal, context, notify};
}

/// Sockets whose calls park the task.
pub mod net {
    pub use gopark_net::{
        Incoming, Pollable, TcpListener, TcpStream, ToSocketAddrs, UdpSocket, UnixDatagram,
        UnixListener, UnixStream, lookup_host,
    };
}

/// The code in the README and the manual is tested.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../README.md")]
    struct Readme;
    #[doc = include_str!("../docs/from-go.md")]
    struct FromGo;
    #[doc = include_str!("../docs/safety.md")]
    struct Safety;
    #[doc = include_str!("../docs/debugging.md")]
    struct Debugging;
}
