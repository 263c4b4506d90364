//! A four-ary min-heap whose entries can be removed. It is half as deep as a binary one, and the
//! four children of an entry share a cache line or two.

use slab::Slab;

const ARITY: usize = 4;

/// Names an entry, and never a later one that took its place.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Key {
    slot: usize,
    serial: u64,
}

#[derive(Clone, Copy)]
struct Entry {
    when: u64,
    slot: usize,
}

struct Slot<T> {
    serial: u64,
    value: T,
}

pub(crate) struct Heap<T> {
    entries: Vec<Entry>,
    slots: Slab<Slot<T>>,
    /// Where in `entries` each slot's entry is. Kept apart, so that a sift never waits for a slot.
    positions: Vec<usize>,
    serial: u64,
}

impl<T> Heap<T> {
    pub(crate) fn new() -> Self {
        /// Small buffers, made one after another, would share cache lines with another processor's.
        const ROOM: usize = 64;
        Heap {
            entries: Vec::with_capacity(ROOM),
            slots: Slab::with_capacity(ROOM),
            positions: Vec::with_capacity(ROOM),
            serial: 0,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn earliest(&self) -> Option<u64> {
        self.entries.first().map(|entry| entry.when)
    }

    pub(crate) fn insert(&mut self, when: u64, value: T) -> Key {
        self.serial += 1;
        let (position, serial) = (self.entries.len(), self.serial);
        let entry = Entry { when, slot: self.slots.insert(Slot { serial, value }) };
        if entry.slot == self.positions.len() {
            self.positions.push(position);
        }
        self.entries.push(entry);
        self.sift_up(position, entry);
        Key { slot: entry.slot, serial }
    }

    pub(crate) fn remove(&mut self, key: Key) -> Option<T> {
        self.slots.get(key.slot).filter(|slot| slot.serial == key.serial)?;
        Some(self.remove_at(self.positions[key.slot]))
    }

    pub(crate) fn pop_due(&mut self, now: u64) -> Option<T> {
        (self.earliest()? <= now).then(|| self.remove_at(0))
    }

    /// In the order of their insertion.
    pub(crate) fn remove_where(&mut self, unwanted: impl Fn(&T) -> bool) -> Vec<T> {
        let slots = self.slots.iter().filter(|(_, slot)| unwanted(&slot.value));
        let mut keys: Vec<_> =
            slots.map(|(slot, Slot { serial, .. })| Key { slot, serial: *serial }).collect();
        keys.sort_unstable_by_key(|key| key.serial);
        keys.into_iter().filter_map(|key| self.remove(key)).collect()
    }

    fn remove_at(&mut self, position: usize) -> T {
        let removed = self.entries.swap_remove(position);
        if let Some(&moved) = self.entries.get(position) {
            if moved.when < removed.when {
                self.sift_up(position, moved);
            } else {
                self.sift_down(position, moved);
            }
        }
        self.slots.remove(removed.slot).value
    }

    fn sift_up(&mut self, mut position: usize, entry: Entry) {
        while position > 0 {
            let parent = (position - 1) / ARITY;
            if self.entries[parent].when <= entry.when {
                break;
            }
            self.place(position, self.entries[parent]);
            position = parent;
        }
        self.place(position, entry);
    }

    fn sift_down(&mut self, mut position: usize, entry: Entry) {
        loop {
            let children = self.entries.iter().enumerate().skip(position * ARITY + 1).take(ARITY);
            match children.min_by_key(|(_, child)| child.when) {
                Some((at, &child)) if child.when < entry.when => {
                    self.place(position, child);
                    position = at;
                }
                _ => return self.place(position, entry),
            }
        }
    }

    fn place(&mut self, position: usize, entry: Entry) {
        self.entries[position] = entry;
        self.positions[entry.slot] = position;
    }
}

#[cfg(all(test, not(gopark_loom)))]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};
    use std::collections::BTreeMap;
    use std::rc::Rc;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(4), ..Config::default() })]

        #[test]
        fn behaves_as_a_sorted_map_and_drops_each_value_once(
            steps in prop::collection::vec((0..5u8, 0..64u64, any::<prop::sample::Index>()), 0..400),
        ) {
            let alive = Rc::new(());
            let (mut heap, mut model, mut keys) = (Heap::new(), BTreeMap::new(), Vec::new());
            for (step, when, index) in steps {
                match step {
                    0 if !keys.is_empty() => {
                        let id = index.index(keys.len());
                        let removed = heap.remove(keys[id]).map(|(id, _)| id);
                        prop_assert_eq!(removed, model.remove(&id).map(|_| id));
                    }
                    1 => {
                        let due = model.values().copied().min().filter(|&first| first <= when);
                        let popped = heap.pop_due(when).and_then(|(id, _)| model.remove(&id));
                        prop_assert_eq!(popped, due);
                    }
                    _ => {
                        model.insert(keys.len(), when);
                        keys.push(heap.insert(when, (keys.len(), Rc::clone(&alive))));
                    }
                }
                prop_assert_eq!(heap.earliest(), model.values().copied().min());
                prop_assert_eq!(Rc::strong_count(&alive) - 1, model.len());
            }
            drop(heap);
            prop_assert_eq!(Rc::strong_count(&alive), 1);
        }
    }
}
