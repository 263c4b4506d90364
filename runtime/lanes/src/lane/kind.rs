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
    /// Where the task was spawned.
    pub site: &'static Location<'static>,
    /// Gives the type of its closure.
    pub closure: &'static fn() -> TypeId,
}

pub(super) struct Kind {
    /// Apart for each worker, so that they share no cache line. The length is a power of two.
    counts: Box<[CachePadded<Counts>]>,
    /// Where to look first for a lane to share.
    pub(super) cursor: CachePadded<AtomicUsize>,
}

/// How many lanes a kind's tasks have gained and lost. One counts from the first pause of its first task.
#[derive(Default)]
struct Counts {
    gained: AtomicUsize,
    lost: AtomicUsize,
}

impl Kind {
    #[inline]
    fn counts_of(&self, worker: usize) -> &Counts {
        &self.counts[worker & (self.counts.len() - 1)]
    }

    #[inline]
    pub(super) fn gain_lane(&self, worker: usize) {
        self.counts_of(worker).gained.fetch_add(1, Release);
    }

    #[inline]
    pub(super) fn lose_lane(&self, worker: usize) {
        self.counts_of(worker).lost.fetch_add(1, Release);
    }

    /// The gains are read first, so this is never more than it had at some moment.
    #[inline]
    pub(super) fn lanes(&self) -> usize {
        let gained: usize = self.counts.iter().map(|count| count.gained.load(Acquire)).sum();
        let lost: usize = self.counts.iter().map(|count| count.lost.load(Acquire)).sum();
        gained.saturating_sub(lost)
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

crate::opaque_debug!(KindKey);
