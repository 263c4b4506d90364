//! Cheap random choices. A simulation seeds them.

use std::cell::Cell;

thread_local! {
    static STATE: Cell<u64> = const { Cell::new(0) };
}

/// A uniform choice below `bound`, which is not zero.
#[inline]
pub fn random(bound: usize) -> usize {
    if cfg!(gopark_loom) {
        return 0;
    }
    STATE.with(|state| {
        let seed =
            if state.get() == 0 { std::ptr::from_ref(state).addr() as u64 } else { state.get() };
        let mut generator = fastrand::Rng::with_seed(seed);
        let choice = generator.usize(..bound);
        state.set(generator.get_seed());
        choice
    })
}

/// Fixes the choices to come on the caller's lane.
pub(crate) fn seed(seed: u64) {
    STATE.set(seed | 1);
}
