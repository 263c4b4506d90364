//! The choice of a lane for a new task.
//!
//! It takes a lane without tasks, or a new one, unless its kind has its fill. Else it shares with its own
//! kind. It shares with another only under a cap, or if the kernel refuses its kind's first lane.

use super::hold::{Backlog, Chained};
use super::kind::{Kind, KindKey};
use super::pool::{LANES_PER_KIND, LANES_PER_KIND_IF_CROWDED, LaneCache, Lanes, Pool};
use super::{Lane, LaneRef};
use crate::settings::Sharing;
use crate::sys::process;
use crate::util::clock;
use crate::util::runtime_ref::RuntimeRef;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub enum Choice<T> {
    /// The caller holds this lane now, or did already.
    Acquired(LaneRef<T>),
    /// Every lane that would do is held. Choose again when this one is released.
    WaitFor(LaneRef<T>),
}

/// One worker's search for a lane.
pub struct Chooser<'a, T> {
    pub lanes: &'a Lanes<T>,
    pub cache: &'a mut LaneCache<T>,
    /// The lane that the worker is on.
    pub held: Option<LaneRef<T>>,
    /// Takes those who came to wait for a lane in the moment that we held it.
    pub requeue: &'a dyn Fn(LaneRef<T>, Backlog<T>),
}

impl<T: Chained> Chooser<'_, T> {
    /// Finds a lane for a new task, which may have asked for a `private` one.
    pub fn choose(&mut self, key: KindKey, private: bool) -> io::Result<Choice<T>> {
        let (lanes, pool) = (self.lanes, &self.lanes.pools[usize::from(private)]);
        let kind =
            (pool.sharing == Sharing::ByKind).then(|| lanes.kinds.get(key, &mut self.cache.kinds));
        let has = |count| kind.filter(|kind| kind.lanes() >= count);
        loop {
            let known = pool.live.load(Relaxed);
            // If all of the kind's lanes are held, as by tasks that block, it gets one more.
            let full = lanes.may_have_full_kind().then(|| has(LANES_PER_KIND)).flatten();
            let found = self.share(pool, full).or_else(|| self.empty(pool));
            let crowded = || has(LANES_PER_KIND_IF_CROWDED).filter(|_| lanes.is_crowded());
            if let Some(lane) = found.or_else(|| self.share(pool, crowded())) {
                return Ok(Choice::Acquired(lane));
            }
            if let Err(cause) = pool.grow(&lanes.threads, known, clock::real(), has(1).is_none()) {
                match self.without_new_lane(pool, has(1), &cause) {
                    Some(choice) => return Ok(choice),
                    // The last lane is just ending, which makes room for another.
                    None if cause.kind() == io::ErrorKind::QuotaExceeded => {
                        std::thread::yield_now()
                    }
                    None => return Err(cause),
                }
            }
        }
    }

    /// `kind` is the task's, if that has lanes.
    fn without_new_lane(
        &mut self,
        pool: &Pool<T>,
        kind: Option<RuntimeRef<Kind>>,
        cause: &io::Error,
    ) -> Option<Choice<T>> {
        static ONCE: std::sync::Once = std::sync::Once::new();
        // Another worker's cache may have an empty one.
        if !matches!(pool.sharing, Sharing::Cap(_)) {
            let empty = self.scan(pool, &pool.cursor, |lane| lane.tasks() == 0);
            if empty.is_some() || pool.sharing == Sharing::Never {
                return empty.map(Choice::Acquired);
            }
            if kind.is_none() {
                ONCE.call_once(|| {
                    process::report(format_args!("tasks of different kinds share lanes: {cause}"))
                });
            }
        }
        let fits = |lane: &Lane<T>| kind.is_none() || lane.kind.get() == kind;
        let acquired = self.scan(pool, &pool.cursor, fits).map(Choice::Acquired);
        // One that has a backlog may be stuck, so prefer another.
        let held = pool.all.iter().filter(|lane| lane.has_thread());
        acquired.or_else(|| {
            held.min_by_key(|lane| (!fits(lane), lane.hold.has_backlog())).map(Choice::WaitFor)
        })
    }

    fn share(&mut self, pool: &Pool<T>, kind: Option<RuntimeRef<Kind>>) -> Option<LaneRef<T>> {
        self.scan(pool, &kind?.cursor, |lane| lane.kind.get() == kind)
    }

    fn empty(&mut self, pool: &Pool<T>) -> Option<LaneRef<T>> {
        if let Some(held) =
            self.held.filter(|held| held.tasks() == 0 && held.private == pool.private)
        {
            return Some(held);
        }
        loop {
            let cached = (!pool.private).then(|| acquire_last(&mut self.cache.empty, |&lane| lane));
            let listed = || acquire_last(&mut pool.empty.lock(), |&(lane, _)| lane);
            let lane = cached.flatten().or_else(listed)?;
            lane.listed.store(false, Relaxed);
            if lane.tasks() == 0 {
                return Some(lane);
            }
            self.give_up(lane);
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

    pub fn give_up(&mut self, lane: LaneRef<T>) {
        (self.requeue)(lane, self.lanes.release(lane, || &mut *self.cache));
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
