//! The choice of a lane for a new task.
//!
//! It takes a lane without tasks, or a new one, unless its kind has its fill. If there is none to be
//! had it shares: with its own kind if it can, and else with any.

use super::hold::{Backlog, Chained};
use super::kind::KindKey;
use super::pool::{LaneCache, Lanes, Pool};
use super::{Lane, LaneRef};
use crate::util::clock;
use crate::util::config::Sharing;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub(crate) enum Choice<T> {
    /// The caller holds this lane now, or did already.
    Acquired(LaneRef<T>),
    /// Every lane that would do is held. Choose again when this one is released.
    WaitFor(LaneRef<T>),
}

/// One worker's search for a lane.
pub(crate) struct Search<'a, T> {
    pub(crate) lanes: &'a Lanes<T>,
    pub(crate) cache: &'a mut LaneCache<T>,
    /// The lane that the worker is on.
    pub(crate) held: Option<LaneRef<T>>,
    /// Takes those who came to wait for a lane in the moment that we held it.
    pub(crate) requeue: &'a dyn Fn(LaneRef<T>, Backlog<T>),
}

impl<T: Chained> Search<'_, T> {
    /// Finds a lane for a new task, which may have asked for a `private` one.
    pub(crate) fn choose(&mut self, key: KindKey, private: bool) -> io::Result<Choice<T>> {
        let lanes = self.lanes;
        let pool = &lanes.pools[usize::from(private)];
        let limit = lanes.kind_limit().filter(|_| !private);
        let kind = limit.map(|limit| (lanes.kinds.get(key, &mut self.cache.kinds), limit));
        // If all of the kind's lanes are held, as by tasks that block, it gets one more.
        if let Some((kind, _)) = kind.filter(|(kind, limit)| kind.lanes.load(Relaxed) >= *limit)
            && let Some(lane) = self.scan(pool, &kind.cursor, |lane| lane.kind.get() == Some(kind))
        {
            return Ok(Choice::Acquired(lane));
        }
        let cause = match self.empty_or_new(pool) {
            Ok(lane) => return Ok(Choice::Acquired(lane)),
            Err(cause) => cause,
        };

        let (cursor, is_capped) = (&pool.cursor, matches!(pool.sharing, Sharing::Cap(_)));
        let mut found = None;
        if !is_capped {
            // Another worker's cache may have one.
            found = self.scan(pool, cursor, |lane| lane.tasks() == 0);
        }
        if pool.sharing == Sharing::Never {
            return found.map(Choice::Acquired).ok_or(cause);
        }
        if !is_capped {
            let kind = lanes.kinds.get(key, &mut self.cache.kinds);
            found = found.or_else(|| self.scan(pool, cursor, |lane| lane.kind.get() == Some(kind)));
        }
        if let Some(lane) = found.or_else(|| self.scan(pool, cursor, |_| true)) {
            return Ok(Choice::Acquired(lane));
        }
        // One that has a backlog may be stuck, so prefer another.
        let live = pool.all.iter().filter(|lane| lane.has_thread());
        live.min_by_key(|lane| lane.hold.has_backlog()).map(Choice::WaitFor).ok_or(cause)
    }

    fn empty_or_new(&mut self, pool: &Pool<T>) -> io::Result<LaneRef<T>> {
        if let Some(held) =
            self.held.filter(|held| held.tasks() == 0 && held.private == pool.private)
        {
            return Ok(held);
        }
        loop {
            let known = pool.live.load(Relaxed);
            let cached = (!pool.private).then(|| acquire_last(&mut self.cache.empty, |&lane| lane));
            let listed = || acquire_last(&mut pool.empty.lock(), |&(lane, _)| lane);
            match cached.flatten().or_else(listed) {
                Some(lane) => {
                    lane.listed.store(false, Relaxed);
                    if lane.tasks() == 0 {
                        return Ok(lane);
                    }
                    self.give_up(lane);
                }
                None => pool.grow(&self.lanes.threads, known, clock::real())?,
            }
        }
    }

    /// Acquires the next lane after `cursor` that is `wanted` and that no other worker holds.
    fn scan(
        &mut self,
        pool: &Pool<T>,
        cursor: &AtomicUsize,
        wanted: impl Fn(&Lane<T>) -> bool,
    ) -> Option<LaneRef<T>> {
        let (len, wanted) = (pool.all.len(), |lane: &Lane<T>| wanted(lane) && lane.has_thread());
        let first = (cursor.load(Relaxed) + 1).min(len);
        for index in (first..len).chain(0..first) {
            let Some(lane) = pool.all.get(index).filter(|lane| wanted(lane)) else { continue };
            if self.held == Some(lane) || lane.hold.try_acquire() {
                if wanted(&lane) {
                    cursor.store(index, Relaxed);
                    return Some(lane);
                }
                self.give_up(lane);
            }
        }
        None
    }

    pub(crate) fn give_up(&mut self, lane: LaneRef<T>) {
        (self.requeue)(lane, self.lanes.release(lane, self.cache));
    }
}

/// Takes out the last of `list` whose lane can be acquired.
#[inline]
fn acquire_last<E, T: Chained>(
    list: &mut Vec<E>,
    lane: impl Fn(&E) -> LaneRef<T>,
) -> Option<LaneRef<T>> {
    let place = list.iter().rposition(|entry| lane(entry).hold.try_acquire())?;
    Some(lane(&list.remove(place)))
}
