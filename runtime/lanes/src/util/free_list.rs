//! Things that tasks have finished with, kept for the next ones: records, stacks, lanes and packets.
//!
//! Each worker has a small [`Cache`], so that it shares no memory with others as it starts and ends
//! tasks. What overflows goes to a [`FreeList`] for all workers, and *expires* if it lies there unused.
//!
//! One rule says when. An item expires after its list's *patience*, a second or two, so a single burst is
//! soon forgotten. But as many items as had to be made again within a minute of expiring wait a minute,
//! so a burst that recurs finds them.

use super::clock::{self, SECOND};
use super::lock::Lock;
use std::collections::VecDeque;

/// Work that comes back within this time is taken to recur. The slowest common period is a minute.
const RECURS_WITHIN: u64 = 60 * SECOND;
/// The most items that a cache takes at once. It makes the list's lock that much less hot.
const MOST_TAKEN: usize = 64;

/// One worker's free items, at most `LIMIT`. The one that was used last comes out first.
#[derive(Debug)]
pub struct Cache<T, const LIMIT: usize>(Vec<T>);

impl<T, const LIMIT: usize> Default for Cache<T, LIMIT> {
    fn default() -> Self {
        Cache(Vec::new())
    }
}

impl<T, const LIMIT: usize> Cache<T, LIMIT> {
    /// Takes the newest item.
    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    /// Keeps `item`, or gives it back if the cache is full.
    #[inline]
    pub fn push(&mut self, item: T) -> Result<(), T> {
        if self.0.len() == LIMIT {
            return Err(item);
        }
        self.0.push(item);
        Ok(())
    }

    /// Takes the newest item that `claim` accepts.
    #[inline]
    pub(crate) fn pop_if(&mut self, claim: impl FnMut(&T) -> bool) -> Option<T> {
        let place = self.0.iter().rposition(claim)?;
        Some(self.0.remove(place))
    }
}

/// The free items that all workers share.
pub struct FreeList<T> {
    patience: u64,
    state: Lock<State<T>>,
}

struct State<T> {
    /// Each with the time at which it was listed, the oldest first.
    items: VecDeque<(T, u64)>,
    /// How many have expired lately and were not made again, and when the last of them did.
    expired: usize,
    expired_at: u64,
    /// How many were made again, and so wait longer.
    recurring: usize,
}

impl<T> FreeList<T> {
    /// A list whose items expire after `patience` nanoseconds, unless they recur.
    pub fn new(patience: u64) -> FreeList<T> {
        let state = State { items: VecDeque::new(), expired: 0, expired_at: 0, recurring: 0 };
        FreeList { patience, state: Lock::new(state) }
    }

    /// Takes an item from `cache`, which is refilled if it is empty.
    #[inline]
    pub fn take<const LIMIT: usize>(&self, cache: &mut Cache<T, LIMIT>) -> Option<T> {
        if cache.0.is_empty() {
            self.refill(&mut cache.0, MOST_TAKEN.min(LIMIT / 2));
        }
        cache.pop()
    }

    #[cold]
    fn refill(&self, cache: &mut Vec<T>, count: usize) {
        let items = &mut self.state.lock().items;
        let first = items.len().saturating_sub(count);
        cache.extend(items.drain(first..).map(|(item, _)| item));
    }

    /// Puts `item` in `cache`. If that is full, its older half moves to the list.
    #[inline]
    pub fn give_back<const LIMIT: usize>(&self, item: T, cache: &mut Cache<T, LIMIT>) {
        if cache.0.len() == LIMIT {
            self.put(cache.0.drain(..LIMIT / 2));
        }
        cache.0.push(item);
    }

    /// Moves all of `cache` to the list, where it can expire.
    pub fn flush<const LIMIT: usize>(&self, cache: &mut Cache<T, LIMIT>) {
        if !cache.0.is_empty() {
            self.put(cache.0.drain(..));
        }
    }

    /// Lists `items`, past any cache.
    #[inline(never)]
    pub fn put(&self, items: impl IntoIterator<Item = T>) {
        let now = clock::real();
        self.state.lock().items.extend(items.into_iter().map(|item| (item, now)));
    }

    /// Takes the newest item that `claim` accepts, past any cache.
    pub fn pop_if(&self, mut claim: impl FnMut(&T) -> bool) -> Option<T> {
        let items = &mut self.state.lock().items;
        let place = items.iter().rposition(|(item, _)| claim(item))?;
        items.remove(place).map(|(item, _)| item)
    }

    /// Takes up to `count` of the oldest items, whether or not they have expired.
    pub(crate) fn take_oldest(&self, count: usize) -> Vec<T> {
        let items = &mut self.state.lock().items;
        items.drain(..count.min(items.len())).map(|(item, _)| item).collect()
    }

    /// Takes up to `count` items that have expired by `time`, for the caller to free.
    pub fn take_expired(&self, time: u64, count: usize) -> Vec<T> {
        self.state.lock().take_expired(self.patience, time, count)
    }

    /// When the oldest item expires. `None` if the list is empty.
    pub fn next_expiry(&self) -> Option<u64> {
        self.state.lock().next_expiry(self.patience)
    }

    /// Tells the list that `count` items had to be made, since it had none.
    pub fn note_made(&self, count: usize) {
        let mut state = self.state.lock();
        if state.expired > 0 {
            state.note_made(count, clock::real());
        }
    }
}

impl<T> State<T> {
    fn has_only_recurring(&self) -> bool {
        self.items.len() <= self.recurring
    }

    fn next_expiry(&self, patience: u64) -> Option<u64> {
        let (_, listed_at) = self.items.front()?;
        let extension = if self.has_only_recurring() { RECURS_WITHIN } else { 0 };
        Some(listed_at + patience + extension)
    }

    fn take_expired(&mut self, patience: u64, time: u64, count: usize) -> Vec<T> {
        let mut taken = Vec::new();
        while taken.len() < count {
            let Some(due) = self.next_expiry(patience).filter(|&due| due <= time) else { break };
            if self.has_only_recurring() {
                self.recurring -= 1;
            }
            self.forget_old_expiries(due);
            self.expired += 1;
            self.expired_at = self.expired_at.max(due);
            taken.extend(self.items.pop_front().map(|(item, _)| item));
        }
        taken
    }

    fn note_made(&mut self, count: usize, now: u64) {
        self.forget_old_expiries(now);
        let made_again = count.min(self.expired);
        self.expired -= made_again;
        self.recurring += made_again;
    }

    fn forget_old_expiries(&mut self, now: u64) {
        if now > self.expired_at + RECURS_WITHIN {
            self.expired = 0;
        }
    }
}

crate::opaque_debug!(FreeList<T>);

#[cfg(all(test, not(gopark_loom)))]
mod tests {
    use super::*;

    /// Plays bursts of `size` items at these seconds. Gives how many items each had to make, and how many
    /// are left at the second `end`.
    fn play(bursts: &[(u64, usize)], end: u64) -> (Vec<usize>, usize) {
        let list = FreeList::new(2 * SECOND);
        let mut state = list.state.lock();
        let mut made = Vec::new();
        for second in 0..=end {
            let now = second * SECOND;
            state.take_expired(list.patience, now, usize::MAX);
            if let Some(&(_, size)) = bursts.iter().find(|burst| burst.0 == second) {
                let missing = size.saturating_sub(state.items.len());
                let unused = state.items.len().saturating_sub(size);
                state.note_made(missing, now);
                state.items.truncate(unused);
                state.items.extend(std::iter::repeat_n(((), now), size));
                made.push(missing);
            }
        }
        (made, state.items.len())
    }

    #[test]
    fn a_single_burst_is_forgotten_in_seconds() {
        assert_eq!(play(&[(0, 500)], 1), (vec![500], 500));
        assert_eq!(play(&[(0, 500)], 2), (vec![500], 0));
        assert_eq!(play(&[(0, 500), (100, 500)], 102), (vec![500, 500], 0));
    }

    #[test]
    fn one_that_recurs_within_a_minute_finds_its_items_until_it_stops() {
        let bursts = [(0, 500), (60, 500), (120, 500), (180, 500)];
        assert_eq!(play(&bursts, 240), (vec![500, 500, 0, 0], 500));
        assert_eq!(play(&bursts, 242).1, 0);
        assert_eq!(play(&[(0, 500), (5, 500), (200, 500)], 202).1, 0);
    }

    #[test]
    fn only_as_many_wait_as_have_recurred() {
        assert_eq!(play(&[(0, 10), (5, 10), (10, 500)], 12), (vec![10, 10, 490], 10));
    }

    #[test]
    fn a_cache_overflows_to_the_list_and_is_refilled_from_it() {
        let list = FreeList::new(SECOND);
        let mut cache = Cache::<_, 4>::default();
        for item in 0..7 {
            list.give_back(item, &mut cache);
        }
        assert_eq!(cache.0, [4, 5, 6]);
        let taken: Vec<_> = std::iter::from_fn(|| list.take(&mut cache)).collect();
        assert_eq!(taken, [6, 5, 4, 3, 2, 1, 0]);
    }
}
