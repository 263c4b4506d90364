//! Telling work to stop: on a cancel, at a deadline, or when a sibling fails.
//!
//! A [`Context`] is passed down the calls that serve one request. Contexts form a tree, and when one
//! *ends*, so do all that derive from it. They are Go's `context.Context`.
//!
//! | to | use |
//! |---|---|
//! | make one that you can end | [`Context::with_cancel`], which also gives a [`Cancel`] |
//! | make one that ends by itself | [`Context::with_timeout`], or [`signal::context`](crate::signal::context) for Ctrl-C |
//! | notice the end in your own loop | [`Context::done`] in a [`select!`](crate::select), or [`Context::err`] |
//! | stop code that knows nothing of contexts | [`Context::run`] |
//! | run tasks that succeed or fail together | [`Context::group`] |
//! | carry a value, such as a request's id | [`Context::with_value`] |
//!
//! ```
//! use gopark::context::{Context, Error};
//! use gopark::timer;
//! use std::time::Duration;
//!
//! let (ctx, _) = Context::background().with_timeout(Duration::from_millis(10));
//! let result = ctx.group(|group| {
//!     group.spawn(|_| Ok(()));
//!     group.spawn(|ctx| ctx.run(|| timer::sleep(Duration::from_secs(3600))));
//! });
//! assert_eq!(result, Err(Error::DeadlineExceeded));
//! ```

pub use gopark_context::{AfterFunc, Cancel, Cause, Context, DropGuard, Error, Group};
