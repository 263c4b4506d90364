//! Deterministic simulation, to find concurrency bugs in a test.
//!
//! A simulation runs your unchanged code on one thread. A number, the *seed*, decides which task goes
//! next at each call of gopark, so each seed is another order of events, and the same seed always
//! gives the same one. Time is virtual: an hour's sleep takes no time.
//!
//! | to | use |
//! |---|---|
//! | test for deadlocks, panics and leaked tasks, over many seeds | [`check`] |
//! | run one seed and get its result, with exact times | [`run`] |
//! | do that for many seeds, when tasks may be left behind | [`explore`] |
//! | set another limit on the steps | [`Builder`] |
//!
//! ```
//! use gopark::sync::Mutex;
//! use gopark::{scope, sim};
//!
//! let verdict = sim::check(0..100, || {
//!     let count = Mutex::new(0);
//!     let add_one = || {
//!         let read = *count.lock();
//!         *count.lock() = read + 1; // Another task may have come in between.
//!     };
//!     scope(|s| {
//!         s.spawn(add_one);
//!         s.spawn(add_one);
//!     });
//!     assert_eq!(count.into_inner(), 2, "an update was lost");
//! });
//! assert!(verdict.unwrap_err().to_string().contains("an update was lost"));
//! ```
//!
//! In a test, call `unwrap` on the verdict: a [`Failure`] prints what happened and how to replay it.
//!
//! There are no sockets or signals in a simulation, so let the logic that you test talk over channels.
//! Go's nearest counterpart is `testing/synctest`, which has the clock but does not vary the order.

pub use gopark_runtime::simulation::{Builder, Failure, FailureKind, check, explore, run};
