//! Choices drawn from a seed.

use gopark::{blocking, timer, yield_now};
use std::time::Duration;

/// SplitMix64.
pub struct Rng(u64);

impl Rng {
    pub fn new(seed: u64) -> Rng {
        Rng(seed)
    }

    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    /// A generator for another actor, whose choices then do not depend on the interleaving.
    pub fn fork(&mut self) -> Rng {
        Rng(self.next())
    }

    pub fn below(&mut self, n: usize) -> usize {
        (self.next() % n as u64) as usize
    }

    pub fn between(&mut self, least: usize, most: usize) -> usize {
        least + self.below(most - least + 1)
    }

    pub fn one_in(&mut self, n: usize) -> bool {
        self.below(n) == 0
    }

    pub fn pick<'a, T>(&mut self, items: &'a [T]) -> &'a T {
        &items[self.below(items.len())]
    }

    /// Up to half a millisecond, and mostly short enough to race with a wake-up.
    pub fn moment(&mut self) -> Duration {
        let limit = 1 << self.below(10);
        Duration::from_micros(self.below(limit) as u64)
    }

    /// Now and then gives up the processor, in one of the ways there are.
    pub fn dally(&mut self) {
        let moment = self.moment();
        match self.below(64) {
            0..8 => yield_now(),
            8..11 => timer::sleep(moment),
            11 => blocking(|| std::thread::sleep(moment)),
            12 => blocking(|| ()),
            // Rarely, for long enough that the monitor steps in.
            13 if self.one_in(200) => std::thread::sleep(Duration::from_millis(25)),
            _ => {}
        }
    }
}
