//! Kinds of task. A *kind* is a spawn site together with the type of the closure.
//!
//! Nothing makes sharing a lane sound for all code, and a lane for each of a million tasks costs too
//! much. So tasks share only when there are very many of one kind, such as a server's connections,
//! and never with another kind, such as its accept loop.

use crate::util::lock::Lock;
use crate::util::runtime_ref::{Pinned, RuntimeRef};
use crossbeam_utils::CachePadded;
use std::any::TypeId;
use std::collections::HashMap;
use std::panic::Location;
use std::sync::atomic::{AtomicUsize, Ordering::*};

/// Names a kind at the price of two constants. The compiler may make several copies of either.
#[derive(Clone, Copy)]
pub struct KindKey {
    pub site: &'static Location<'static>,
    pub closure: &'static fn() -> TypeId,
}

pub struct Kind {
    /// How many lanes its tasks have gained and lost, apart for each worker so that they share no cache
    /// line. A lane counts from the first pause of its first task.
    counts: Box<[CachePadded<[AtomicUsize; 2]>]>,
    /// Where to look first for a lane to share.
    pub(super) cursor: CachePadded<AtomicUsize>,
}

impl Kind {
    #[inline]
    pub(super) fn gain_lane(&self, worker: usize) {
        self.counts[worker & (self.counts.len() - 1)][0].fetch_add(1, Release);
    }

    #[inline]
    pub(super) fn lose_lane(&self, worker: usize) {
        self.counts[worker & (self.counts.len() - 1)][1].fetch_add(1, Release);
    }

    /// The gains are read first, so this is never more than it had at some moment.
    pub(super) fn lanes(&self) -> usize {
        let sum = |which: usize| {
            self.counts.iter().map(|count| count[which].load(Acquire)).sum::<usize>()
        };
        sum(0).saturating_sub(sum(1))
    }
}

pub(super) struct Kinds {
    all: Pinned<Kind>,
    by_value: Lock<HashMap<(Location<'static>, TypeId), RuntimeRef<Kind>>>,
    procs: usize,
}

/// A worker's recent look-ups, by the addresses in their keys. Most programs have a few busy kinds.
#[derive(Default)]
pub(super) struct KindCache([Option<([usize; 2], RuntimeRef<Kind>)>; 16]);

impl Kinds {
    pub(super) fn new(procs: usize) -> Kinds {
        Kinds { all: Pinned::default(), by_value: Lock::default(), procs }
    }

    #[inline]
    pub(super) fn get(&self, key: KindKey, cache: &mut KindCache) -> RuntimeRef<Kind> {
        let addresses =
            [std::ptr::from_ref(key.site).addr(), std::ptr::from_ref(key.closure).addr()];
        let index = addresses[0].wrapping_add(addresses[1]) / size_of::<usize>() % cache.0.len();
        match cache.0[index] {
            Some((known, kind)) if known == addresses => kind,
            _ => cache.0[index].insert((addresses, self.look_up(key))).1,
        }
    }

    #[cold]
    fn look_up(&self, key: KindKey) -> RuntimeRef<Kind> {
        let value = (*key.site, (key.closure)());
        let counts =
            || (0..self.procs.next_power_of_two()).map(|_| CachePadded::default()).collect();
        let new = |_| Kind { counts: counts(), cursor: CachePadded::default() };
        *self.by_value.lock().entry(value).or_insert_with(|| self.all.push(new))
    }
}
