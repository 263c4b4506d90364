//! Sleeps, timers and tickers.
//!
//! Nothing here fires early, and nothing keeps a task or thread per timer. Every call takes
//! [`Duration::ZERO`](std::time::Duration::ZERO), except as a ticker's period, and
//! [`Duration::MAX`](std::time::Duration::MAX), which means never. In a simulation all of it runs
//! on the virtual clock.

#![forbid(unsafe_code)]

mod after_func;
mod sleep;
mod ticker;
mod timer;

pub use after_func::{AfterFunc, after_func};
pub use sleep::{now, sleep, sleep_until};
pub use ticker::{Ticker, tick};
pub use timer::{Timer, after, at};
