//! Cheap random choices.

use std::cell::Cell;

/// A generator for one thread at a time.
pub(crate) struct Rng(Cell<u64>);

impl Rng {
    /// One that seeds itself from its address.
    pub(crate) const fn new() -> Rng {
        Rng(Cell::new(0))
    }

    /// Fixes the choices to come.
    pub(crate) fn seed(&self, seed: u64) {
        self.0.set(seed | 1);
    }

    /// A uniform choice below `bound`, which is not zero.
    #[inline]
    pub(crate) fn below(&self, bound: usize) -> usize {
        let address = std::ptr::from_ref(self).addr() as u64;
        let mut generator =
            fastrand::Rng::with_seed(if self.0.get() == 0 { address } else { self.0.get() });
        let choice = generator.usize(..bound);
        self.0.set(generator.get_seed());
        choice
    }
}
