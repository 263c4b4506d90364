//! The choice of a lane for a new task.
//!
//! It takes a lane without tasks, or a new one, unless its kind has its fill. Else it shares with its own
//! kind. It shares with another only under a cap, or if the kernel refuses its kind's first lane.

use super::hold::Chained;
use super::kind::{Kind, KindKey};
use super::lanes::{LANES_PER_KIND, LANES_PER_KIND_IF_CROWDED, LaneCache, Lanes};
use super::pool::Pool;
use super::{Lane, LaneRef, Requeue};
use crate::settings::Sharing;
use crate::sys::process;
use crate::util::runtime_ref::RuntimeRef;
use std::io;
use std::sync::Once;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The outcome of a search.
pub enum Choice<T> {
    /// The caller holds this lane now, or did already.
    Acquired(LaneRef<T>),
    /// Every lane that would do is held. Choose again when this one is released.
    WaitFor(LaneRef<T>),
}

/// One worker's search for a lane.
pub struct Chooser<'a, T> {
    /// The runtime's lanes.
    pub lanes: &'a Lanes<T>,
    /// The worker's cache.
    pub cache: &'a LaneCache<T>,
    /// The lane that the worker is on.
    pub held: Option<LaneRef<T>>,
    /// Takes those who came to wait for a lane in the moment that we held it.
    pub requeue: Requeue<'a, T>,
}

impl<T: Chained> Chooser<'_, T> {
    /// Finds a lane for a new task, which may have asked for a `private` one.
    pub fn choose(&self, key: KindKey, private: bool) -> io::Result<Choice<T>> {
        let lanes = self.lanes;
        let pool = lanes.pool(private);
        let kind = match pool.sharing {
            Sharing::ByKind => Some(lanes.kinds.get(key, &mut self.cache.kinds.borrow_mut())),
            Sharing::Cap(_) | Sharing::Never => None,
        };
        // The kind, if it has that many lanes.
        let kind_with = |count| kind.filter(|kind| kind.lanes() >= count);
        loop {
            // If all of the kind's lanes are held, as by tasks that block, it goes on to get one more.
            if lanes.may_have_full_kind() {
                if let Some(lane) = self.share(pool, kind_with(LANES_PER_KIND)) {
                    return Ok(Choice::Acquired(lane));
                }
            }
            if let Some(lane) = self.empty(pool) {
                return Ok(Choice::Acquired(lane));
            }
            if kind.is_some() && lanes.is_crowded() {
                if pool.adopt_thread() {
                    continue;
                }
                if let Some(lane) = self.share(pool, kind_with(LANES_PER_KIND_IF_CROWDED)) {
                    return Ok(Choice::Acquired(lane));
                }
            }
            let Err(cause) = pool.grow(&lanes.threads, kind_with(1).is_none()) else { continue };
            if let Some(choice) = self.without_new_lane(pool, kind_with(1), &cause) {
                return Ok(choice);
            }
            if cause.kind() != io::ErrorKind::QuotaExceeded {
                return Err(cause);
            }
            // The only lane is just starting, or is ending, which makes room for another.
            std::thread::yield_now();
        }
    }

    /// `kind` is the task's, if that has lanes.
    fn without_new_lane(
        &self,
        pool: &Pool<T>,
        kind: Option<RuntimeRef<Kind>>,
        cause: &io::Error,
    ) -> Option<Choice<T>> {
        static ONCE: Once = Once::new();
        if matches!(pool.sharing, Sharing::Cap(_)) {
            return self.share_or_wait(pool, None);
        }
        // Another worker's cache may have an empty one.
        if let Some(empty) = self.scan(pool, &pool.cursor, |lane| lane.tasks() == 0) {
            return Some(Choice::Acquired(empty));
        }
        if pool.sharing == Sharing::Never {
            return None;
        }
        if kind.is_none() {
            ONCE.call_once(|| {
                process::report(format_args!("tasks of different kinds share lanes: {cause}"))
            });
        }
        self.share_or_wait(pool, kind)
    }

    /// Without a `kind`, any lane will do.
    fn share_or_wait(&self, pool: &Pool<T>, kind: Option<RuntimeRef<Kind>>) -> Option<Choice<T>> {
        let fits = |lane: &Lane<T>| kind.is_none() || lane.kind.get() == kind;
        if let Some(lane) = self.scan(pool, &pool.cursor, fits) {
            return Some(Choice::Acquired(lane));
        }
        // One that has a backlog may be stuck, so prefer another.
        let held = pool.all.iter().filter(|lane| lane.has_thread());
        held.min_by_key(|lane| (!fits(lane), lane.hold.has_backlog())).map(Choice::WaitFor)
    }

    fn share(&self, pool: &Pool<T>, kind: Option<RuntimeRef<Kind>>) -> Option<LaneRef<T>> {
        self.scan(pool, &kind?.cursor, |lane| lane.kind.get() == kind)
    }

    fn empty(&self, pool: &Pool<T>) -> Option<LaneRef<T>> {
        if self.held.is_some_and(|held| held.tasks() == 0 && held.private == pool.private) {
            return self.held;
        }
        loop {
            let lane = self.acquire_listed(pool)?;
            lane.listed.store(false, Relaxed);
            if lane.tasks() == 0 {
                return Some(lane);
            }
            self.give_up(lane);
        }
    }

    /// Takes a lane off the worker's cache or the pool's list. It may have got a task since it was listed.
    fn acquire_listed(&self, pool: &Pool<T>) -> Option<LaneRef<T>> {
        let acquire = |lane: &LaneRef<T>| lane.hold.try_acquire();
        if !pool.private {
            if let Some(lane) = self.cache.empty.borrow_mut().pop_if(acquire) {
                return Some(lane);
            }
        }
        pool.empty.pop_if(acquire)
    }

    /// Acquires the next lane after `cursor` that is `wanted` and that no other worker holds.
    fn scan(
        &self,
        pool: &Pool<T>,
        cursor: &AtomicUsize,
        wanted: impl Fn(&Lane<T>) -> bool,
    ) -> Option<LaneRef<T>> {
        let wanted = |lane: &Lane<T>| wanted(lane) && lane.has_thread();
        let len = pool.all.len();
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

    /// Lets go of a lane that the worker has acquired and is not on.
    pub fn give_up(&self, lane: LaneRef<T>) {
        (self.requeue)(lane, self.lanes.release(lane, self.cache));
    }
}

crate::opaque_debug!(Choice<T>, Chooser<'a, T>);
