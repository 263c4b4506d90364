//! Where task records live. Workers keep caches of free ones, so spawning shares nothing between
//! cores, and the arena doubles as the list of all tasks.

use super::job::NewTask;
use super::record::{Phase, Runnable, Task, TaskRef};
use crate::sched::shared::Shared;
use crate::util::lock::Lock;
use crate::util::runtime_ref::RuntimeRef;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// How many records are made at once, and how many move between a cache and the arena.
const BATCH: usize = 64;
const CACHE_LIMIT: usize = 32 * BATCH;
const ID_BATCH: u64 = 1024;

static NEXT_ID: AtomicU64 = AtomicU64::new(1);

pub(crate) struct Arena {
    chunks: boxcar::Vec<Chunk>,
    free: Lock<Vec<TaskRef>>,
    /// A simulation numbers its own tasks, so that the same seed gives the same ids.
    own_ids: Option<AtomicU64>,
}

/// A worker's free records and unused ids.
#[derive(Default)]
pub(crate) struct Cache {
    free: Vec<TaskRef>,
    ids: Range<u64>,
}

/// Not a `Box`, because others point into it.
struct Chunk(NonNull<[Task]>);

// SAFETY: it owns tasks, which are `Send` and `Sync`.
unsafe impl Send for Chunk {}
// SAFETY: as above.
unsafe impl Sync for Chunk {}

impl Drop for Chunk {
    fn drop(&mut self) {
        // SAFETY: it came from a box, and its runtime is gone.
        drop(unsafe { Box::from_raw(self.0.as_ptr()) });
    }
}

impl Arena {
    pub(crate) fn new(own_ids: bool) -> Arena {
        let own_ids = own_ids.then(|| AtomicU64::new(1));
        Arena { chunks: boxcar::Vec::new(), free: Lock::default(), own_ids }
    }

    /// The tasks that are live, or were a moment ago.
    pub(crate) fn tasks(&self) -> impl Iterator<Item = &Task> {
        // SAFETY: chunks are whole when they are pushed, and live as long as `self`.
        let records = self.chunks.iter().flat_map(|(_, chunk)| unsafe { chunk.0.as_ref() });
        records.filter(|task| task.phase() != Phase::Free)
    }

    #[inline]
    pub(crate) fn admit_cached(
        &self,
        runtime: &Shared,
        cache: &mut Cache,
        new_task: NewTask,
    ) -> Runnable {
        let task = cache.free.pop().unwrap_or_else(|| self.refill(runtime, &mut cache.free));
        if cache.ids.is_empty() {
            cache.ids = self.take_ids(ID_BATCH);
        }
        cache.ids.start += 1;
        // SAFETY: we took the record off a free list.
        unsafe { Runnable::create(task, cache.ids.start - 1, new_task) }
    }

    pub(crate) fn admit(&self, runtime: &Shared, new_task: NewTask) -> Runnable {
        let mut free = self.free.lock();
        let task = free.pop().unwrap_or_else(|| self.grow(runtime, &mut free));
        drop(free);
        // SAFETY: we took the record off a free list.
        unsafe { Runnable::create(task, self.take_ids(1).start, new_task) }
    }

    /// Takes back the record of a task that has ended.
    #[inline]
    pub(crate) fn retire(&self, task: Runnable, cache: &mut Cache) {
        task.clear();
        cache.free.push(task.task());
        if cache.free.len() > CACHE_LIMIT {
            self.free.lock().extend(cache.free.drain(..CACHE_LIMIT / 2));
        }
    }

    pub(crate) fn flush(&self, cache: &mut Cache) {
        self.free.lock().append(&mut cache.free);
    }

    fn take_ids(&self, count: u64) -> Range<u64> {
        let first = self.own_ids.as_ref().unwrap_or(&NEXT_ID).fetch_add(count, Relaxed);
        first..first + count
    }

    #[cold]
    fn refill(&self, runtime: &Shared, cache: &mut Vec<TaskRef>) -> TaskRef {
        let mut free = self.free.lock();
        let keep = free.len().saturating_sub(BATCH);
        cache.extend(free.drain(keep..));
        drop(free);
        cache.pop().unwrap_or_else(|| self.grow(runtime, cache))
    }

    /// Makes a chunk of records, returns one, and adds the rest to `free`.
    #[cold]
    fn grow(&self, runtime: &Shared, free: &mut Vec<TaskRef>) -> TaskRef {
        let first = NonNull::from(Box::leak(Box::<[Task]>::new_uninit_slice(BATCH))).cast::<Task>();
        // SAFETY: each place is in the new chunk, and is written before anybody reads it. The
        // runtime lies in an `Arc` and owns the chunk.
        let mut records = (0..BATCH).rev().map(|index| unsafe {
            let place = first.add(index);
            let task = RuntimeRef::new(place);
            place.write(Task::new(task, RuntimeRef::new(runtime)));
            task
        });
        free.extend(records.by_ref().take(BATCH - 1));
        let last = records.next().expect("a chunk holds a record");
        self.chunks.push(Chunk(NonNull::slice_from_raw_parts(first, BATCH)));
        last
    }
}
