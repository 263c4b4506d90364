//! Where task records live. Workers keep caches of free ones, so spawning shares nothing between
//! cores, and the arena doubles as the list of all tasks.
//!
//! Records come in chunks, and the monitor frees a chunk that has no task. So whoever else reads a
//! record that is not theirs holds a share of its chunk.

#![allow(unsafe_code)]

use super::job::NewTask;
use super::record::{Phase, Record, Runnable, TaskRef};
use super::scope::ScopeState;
use crate::sched::Shared;
use gopark_lanes::sys::{memory::Mapping, process::fatal};
use gopark_lanes::util::lock::{Lock, SlowLock};
use gopark_lanes::util::runtime_ref::RuntimeRef;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The records in a chunk. It is 64 KiB, a whole number of pages on every platform.
const CHUNK: usize = 256;
/// How many records move from the arena to a cache at once, which makes its lock that much less hot.
const BATCH: usize = 64;
/// Half a megabyte for each worker, so that a burst of a thousand spawns stays in its cache.
const CACHE_LIMIT: usize = 32 * BATCH;
/// How many ids a worker takes at once. The gaps that this leaves keep ids short enough to read.
const ID_BATCH: u64 = 1024;

static NEXT_ID: AtomicU64 = AtomicU64::new(1);

pub(crate) struct Arena {
    chunks: SlowLock<Vec<Arc<Chunk>>>,
    free: Lock<FreeList>,
    /// A simulation numbers its own tasks, so that the same seed gives the same ids.
    own_ids: Option<AtomicU64>,
}

#[derive(Default)]
struct FreeList {
    /// The longest unused first.
    records: Vec<TaskRef>,
    /// How many of them have lain here since the last call to `trim`.
    untouched: usize,
}

/// A worker's free records and unused ids.
#[derive(Default)]
pub(crate) struct Cache {
    free: Vec<TaskRef>,
    ids: Range<u64>,
}

/// Records in pages of their own, which an allocator could not keep from going back to the kernel.
pub(crate) struct Chunk(Mapping);

impl Chunk {
    fn new(runtime: &Shared) -> Chunk {
        let out_of_memory = |cause| fatal("cannot make a task's record", cause);
        let chunk = Chunk(Mapping::new(size_of::<[Record; CHUNK]>()).unwrap_or_else(out_of_memory));
        for record in chunk.records() {
            // SAFETY: the place is in the new chunk. The runtime lies in an `Arc` and owns that.
            unsafe { record.as_ptr().write(Record::new(record, RuntimeRef::new(runtime))) };
        }
        chunk
    }

    fn first(&self) -> NonNull<Record> {
        NonNull::new(self.0.range().start as *mut Record).expect("no mapping is at address 0")
    }

    fn records(&self) -> impl DoubleEndedIterator<Item = TaskRef> + use<> {
        let first = self.first();
        // SAFETY: each is in the chunk, which is freed only when nobody can reach its records.
        (0..CHUNK).map(move |index| unsafe { RuntimeRef::new(first.add(index)) })
    }

    /// The tasks that are live, or were a moment ago.
    pub(crate) fn tasks(&self) -> impl Iterator<Item = &Record> {
        // SAFETY: `new` wrote every record.
        let records = unsafe { self.first().cast::<[Record; CHUNK]>().as_ref() };
        records.iter().filter(|task| task.phase() != Phase::Free)
    }
}

/// Keeps the records that a runtime had at some moment.
pub(crate) struct Snapshot(pub(crate) Vec<Arc<Chunk>>);

impl Snapshot {
    pub(crate) fn tasks(&self) -> impl Iterator<Item = &Record> {
        self.0.iter().flat_map(|chunk| chunk.tasks())
    }
}

impl Arena {
    pub(crate) fn new(own_ids: bool) -> Arena {
        let own_ids = own_ids.then(|| AtomicU64::new(1));
        Arena { chunks: SlowLock::default(), free: Lock::default(), own_ids }
    }

    pub(crate) fn snapshot(&self) -> Snapshot {
        Snapshot(self.chunks.lock().clone())
    }

    /// The chunk at `index`, which wraps around, and how many there are.
    pub(crate) fn chunk(&self, index: usize) -> Option<(Arc<Chunk>, usize)> {
        let chunks = self.chunks.lock();
        Some((Arc::clone(&chunks[index.checked_rem(chunks.len())?]), chunks.len()))
    }

    #[inline]
    pub(crate) fn admit_cached(
        &self,
        runtime: &Shared,
        cache: &mut Cache,
        new_task: NewTask,
        scope: Option<&ScopeState>,
    ) -> Runnable {
        let task = cache.free.pop().unwrap_or_else(|| self.refill(runtime, &mut cache.free));
        if cache.ids.is_empty() {
            cache.ids = self.take_ids(if self.own_ids.is_some() { 1 } else { ID_BATCH });
        }
        cache.ids.start += 1;
        // SAFETY: we took the record off a free list.
        unsafe { Runnable::create(task, cache.ids.start - 1, new_task, scope) }
    }

    pub(crate) fn admit(
        &self,
        runtime: &Shared,
        new_task: NewTask,
        scope: Option<&ScopeState>,
    ) -> Runnable {
        let listed = self.free.lock().take(1).next();
        let task = listed.unwrap_or_else(|| self.grow(runtime));
        // SAFETY: we took the record off a free list.
        unsafe { Runnable::create(task, self.take_ids(1).start, new_task, scope) }
    }

    /// Takes back the record of a task that has ended.
    #[inline]
    pub(crate) fn retire(&self, task: Runnable, cache: &mut Cache) {
        task.clear();
        cache.free.push(task.task());
        if cache.free.len() > CACHE_LIMIT {
            self.free.lock().records.extend(cache.free.drain(..CACHE_LIMIT / 2));
        }
    }

    pub(crate) fn flush(&self, cache: &mut Cache) {
        if !cache.free.is_empty() {
            self.free.lock().records.append(&mut cache.free);
        }
    }

    /// For the monitor. Frees the chunks that had no task from the last call until this one.
    pub(crate) fn trim(&self) {
        let mut free = self.free.lock();
        // Fewer are not worth the sorting.
        let count = if free.untouched > CACHE_LIMIT { free.untouched } else { 0 };
        let mut unused = Vec::new();
        if count > 0 {
            let recent = free.records.split_off(count);
            unused = std::mem::replace(&mut free.records, recent);
        }
        free.untouched = free.records.len();
        drop(free);
        if unused.is_empty() {
            return;
        }
        let mut chunks = self.chunks.lock();
        chunks.sort_unstable_by_key(|chunk| chunk.first());
        let index_of = |chunks: &[Arc<Chunk>], record: &TaskRef| {
            chunks.partition_point(|chunk| chunk.first().as_ptr() <= record.as_ptr()) - 1
        };
        let mut counts = vec![0; chunks.len()];
        unused.iter().for_each(|record| counts[index_of(&chunks, record)] += 1);
        unused.retain(|record| counts[index_of(&chunks, record)] < CHUNK);
        let mut counts = counts.into_iter();
        let empty: Vec<_>;
        (empty, *chunks) = chunks.drain(..).partition(|_| counts.next() == Some(CHUNK));
        drop(chunks);
        let mut free = self.free.lock();
        free.records.splice(..0, unused);
        free.untouched = 0;
        drop((free, empty));
    }

    /// For a simulation that has no task left, and goes on with another seed.
    pub(crate) fn restart_ids(&self) {
        self.own_ids.as_ref().inspect(|next| next.store(1, Relaxed));
    }

    fn take_ids(&self, count: u64) -> Range<u64> {
        let first = self.own_ids.as_ref().unwrap_or(&NEXT_ID).fetch_add(count, Relaxed);
        first..first + count
    }

    #[cold]
    fn refill(&self, runtime: &Shared, cache: &mut Vec<TaskRef>) -> TaskRef {
        cache.extend(self.free.lock().take(BATCH));
        cache.pop().unwrap_or_else(|| self.grow(runtime))
    }

    /// Makes a chunk of records, returns one, and lists the rest as free.
    #[cold]
    fn grow(&self, runtime: &Shared) -> TaskRef {
        let chunk = Arc::new(Chunk::new(runtime));
        let mut records = chunk.records();
        self.chunks.lock().push(chunk);
        let first = records.next().expect("a chunk holds a record");
        self.free.lock().records.extend(records.rev());
        first
    }
}

impl FreeList {
    fn take(&mut self, count: usize) -> impl Iterator<Item = TaskRef> {
        let keep = self.records.len().saturating_sub(count);
        self.untouched = self.untouched.min(keep);
        self.records.drain(keep..)
    }
}
