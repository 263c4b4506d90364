//! Values that count their drops.

use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::SeqCst};

/// Counts the values that it made and that are not yet dropped.
#[derive(Clone, Debug, Default)]
pub struct Drops(Arc<AtomicIsize>);

/// A value that a [`Drops`] counts.
#[derive(Debug)]
pub struct Tracked {
    /// What it was made with.
    pub id: usize,
    drops: Drops,
}

impl Drops {
    /// Makes a value.
    pub fn track(&self, id: usize) -> Tracked {
        self.0.fetch_add(1, SeqCst);
        Tracked { id, drops: self.clone() }
    }

    /// Zero once each value was dropped exactly once.
    pub fn alive(&self) -> isize {
        self.0.load(SeqCst)
    }
}

impl Drop for Tracked {
    fn drop(&mut self) {
        self.drops.0.fetch_sub(1, SeqCst);
    }
}
