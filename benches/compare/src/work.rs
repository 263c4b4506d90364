//! Computation between waits. `go/work.go` has the same.
//!
//! It is a chain of xorshift steps, each of which needs the result of the last. No compiler can
//! shorten or vectorise that, so it costs the same in Rust and in Go.
//!
//! It is also linear: `work(a) ^ work(b) == work(a ^ b)`. So [`expected`] checks the results of a
//! million items without doing their work again.

/// A step is six dependent instructions, so this many take a microsecond at 3 GHz.
const STEPS_PER_MICROSECOND: u64 = 500;

/// Computes for about `micros` microseconds.
#[inline(never)]
pub fn work(mut value: u64, micros: u64) -> u64 {
    for _ in 0..micros * STEPS_PER_MICROSECOND {
        value ^= value << 13;
        value ^= value >> 7;
        value ^= value << 17;
    }
    value
}

/// The input with this index. It is scrambled, because runs of consecutive numbers cancel out.
pub fn item(index: u64) -> u64 {
    (index + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// The checksum of the first `items` items, after `micros` of work on each: their exclusive or.
pub fn expected(items: u64, micros: u64) -> u64 {
    work((0..items).fold(0, |all, index| all ^ item(index)), micros)
}
