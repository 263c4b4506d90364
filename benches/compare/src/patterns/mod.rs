//! Patterns that the reference workloads leave out. Each runtime has a module whose `run` does the
//! work and returns a checksum.

pub mod on_gopark;
pub mod on_tokio;
pub mod tail;

use crate::work::{item, work};
use crate::workloads::TOTAL;

/// The work of one task of `flood`.
pub const FLOOD_MICROS: u64 = 2;

pub fn fibonacci(n: u64) -> u64 {
    let (mut this, mut next) = (0, 1);
    for _ in 0..n {
        (this, next) = (next, this + next);
    }
    this
}

/// One task of `flood`.
fn flood_task(index: u64) {
    TOTAL.xor(work(item(index), FLOOD_MICROS));
}
