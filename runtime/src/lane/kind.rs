//! Kinds of task. A *kind* is a spawn site together with the type of the closure.
//!
//! Nothing makes sharing a lane sound for all code, and a lane for each of a million tasks costs too
//! much. So tasks share only when there are very many of one kind, such as a server's connections,
//! and never with another kind, such as its accept loop.

use crate::util::lock::Lock;
use crate::util::runtime_ref::{Pinned, RuntimeRef};
use std::any::TypeId;
use std::collections::HashMap;
use std::panic::Location;
use std::sync::atomic::AtomicUsize;

/// Names a kind at the price of two constants. The compiler may make several copies of either.
#[derive(Clone, Copy)]
pub(crate) struct KindKey {
    pub(crate) site: &'static Location<'static>,
    pub(crate) closure: &'static fn() -> TypeId,
}

#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Kind {
    /// How many lanes its tasks have. One counts from the first pause of its first task.
    pub(super) lanes: AtomicUsize,
    /// Where to look first for a lane to share.
    pub(super) cursor: AtomicUsize,
}

#[derive(Default)]
pub(super) struct Kinds {
    all: Pinned<Kind>,
    by_value: Lock<HashMap<(Location<'static>, TypeId), RuntimeRef<Kind>>>,
}

/// A worker's recent look-ups, by the addresses in their keys. Most programs have a few busy kinds.
#[derive(Default)]
pub(super) struct KindCache([Option<([usize; 2], RuntimeRef<Kind>)>; 16]);

impl Kinds {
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
        *self.by_value.lock().entry(value).or_insert_with(|| self.all.push(|_| Kind::default()))
    }
}
