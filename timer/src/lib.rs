//! The sleeps, timers and tickers of gopark. Depend on `gopark`, which has them as `gopark::timer`.

#![forbid(unsafe_code)]

mod after_func;
mod sleep;
mod ticker;
mod timer;

pub use after_func::{AfterFunc, after_func};
pub use sleep::{now, sleep, sleep_until};
pub use ticker::{Ticker, tick};
pub use timer::{Timer, after, at};
