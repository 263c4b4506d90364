//! Sleeps, timers and tickers.
//!
//! | to | use | in Go's `time` |
//! |---|---|---|
//! | wait for a time | [`sleep`], [`sleep_until`] | `Sleep` |
//! | time out in a [`select!`](crate::select) | [`after`], [`at`] | `After` |
//! | stop or move that timeout | [`Timer`] | `NewTimer` |
//! | do something at a steady rate | [`tick`], [`Ticker`] | `Tick`, `NewTicker` |
//! | start a task later | [`after_func`] | `AfterFunc` |
//! | read the clock | [`now`] | `Now` |
//!
//! ```
//! use gopark::{select, timer};
//! use std::time::Duration;
//!
//! let ticks = timer::tick(Duration::from_millis(2));
//! let time_is_up = timer::after(Duration::from_millis(10));
//! loop {
//!     select! {
//!         recv(ticks) -> _ => println!("still working"),
//!         recv(time_is_up) -> _ => break,
//!     }
//! }
//! ```
//!
//! Nothing here fires early, and no timer takes a task or a thread. Every call takes
//! [`Duration::MAX`](std::time::Duration::MAX), which means never, and a duration of zero, except as a
//! ticker's period. In a [simulation](crate::sim) all of it runs on the virtual clock.

pub use gopark_timer::{
    AfterFunc, Ticker, Timer, after, after_func, at, now, sleep, sleep_until, tick,
};
