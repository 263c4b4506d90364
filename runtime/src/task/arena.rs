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
use gopark_lanes::util::clock::SECOND;
use gopark_lanes::util::free_list::{self, FreeList};
use gopark_lanes::util::lock::{Lock, SlowLock};
use gopark_lanes::util::runtime_ref::RuntimeRef;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The records in a chunk. It is 64 KiB, a whole number of pages on every platform.
const CHUNK: usize = 256;
/// Half a megabyte for each worker, so that a burst of a thousand spawns stays in its cache.
const CACHED: usize = 2048;
/// Long enough that a steady load never pays twice for its records.
const PATIENCE: u64 = SECOND;
/// How many ids a worker takes at once. The gaps that this leaves keep ids short enough to read.
const ID_BATCH: u64 = 1024;

static NEXT_ID: AtomicU64 = AtomicU64::new(1);

pub(crate) struct Arena {
    chunks: SlowLock<Vec<Arc<Chunk>>>,
    free: FreeList<TaskRef>,
    /// Records that have expired, but whose chunks are still in use.
    stranded: Lock<Vec<TaskRef>>,
    /// A simulation numbers its own tasks, so that the same seed gives the same ids.
    own_ids: Option<AtomicU64>,
}

/// A worker's free records and unused ids.
#[derive(Default)]
pub(crate) struct Cache {
    free: free_list::Cache<TaskRef, CACHED>,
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
        Arena {
            chunks: SlowLock::default(),
            free: FreeList::new(PATIENCE),
            stranded: Lock::default(),
            own_ids,
        }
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
        let task = self.free.take(&mut cache.free).unwrap_or_else(|| self.grow(runtime));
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
        let task = self.free.pop_if(|_| true).unwrap_or_else(|| self.grow(runtime));
        // SAFETY: we took the record off a free list.
        unsafe { Runnable::create(task, self.take_ids(1).start, new_task, scope) }
    }

    /// Takes back the record of a task that has ended.
    #[inline]
    pub(crate) fn retire(&self, task: Runnable, cache: &mut Cache) {
        task.clear();
        self.free.give_back(task.task(), &mut cache.free);
    }

    pub(crate) fn flush(&self, cache: &mut Cache) {
        self.free.flush(&mut cache.free);
    }

    /// When `trim` next has something to do, if no task starts or ends.
    pub(crate) fn next_expiry(&self) -> Option<u64> {
        self.free.next_expiry()
    }

    /// For the monitor. Frees the chunks whose records have all expired by `time`.
    pub(crate) fn trim(&self, time: u64) {
        let mut unused = Vec::new();
        // In parts, since workers may be spinning for the list's lock.
        loop {
            let mut expired = self.free.take_expired(time, CACHED);
            if expired.is_empty() {
                break;
            }
            unused.append(&mut expired);
        }
        if unused.is_empty() {
            return;
        }
        let mut stranded = std::mem::take(&mut *self.stranded.lock());
        stranded.append(&mut unused);
        // So few are not worth the sorting.
        if stranded.len() > CACHED {
            self.free_chunks(&mut stranded);
        }
        *self.stranded.lock() = stranded;
    }

    /// Frees each chunk whose records are all among `unused`, and takes those out.
    fn free_chunks(&self, unused: &mut Vec<TaskRef>) {
        let mut chunks = self.chunks.lock();
        chunks.sort_unstable_by_key(|chunk| chunk.first());
        let index_of = |record: &TaskRef| {
            chunks.partition_point(|chunk| chunk.first().as_ptr() <= record.as_ptr()) - 1
        };
        let mut counts = vec![0; chunks.len()];
        for record in unused.iter() {
            counts[index_of(record)] += 1;
        }
        unused.retain(|record| counts[index_of(record)] < CHUNK);
        // They are unmapped as this is dropped, after the lock is released.
        let all = std::mem::take(&mut *chunks);
        for (chunk, count) in all.iter().zip(counts) {
            if count < CHUNK {
                chunks.push(Arc::clone(chunk));
            }
        }
        drop(chunks);
    }

    /// For a simulation that has no task left, and goes on with another seed.
    pub(crate) fn restart_ids(&self) {
        if let Some(next) = &self.own_ids {
            next.store(1, Relaxed);
        }
    }

    fn take_ids(&self, count: u64) -> Range<u64> {
        let first = self.own_ids.as_ref().unwrap_or(&NEXT_ID).fetch_add(count, Relaxed);
        first..first + count
    }

    /// Finds up to a chunk's worth of records, returns one, and lists the rest as free.
    #[cold]
    fn grow(&self, runtime: &Shared) -> TaskRef {
        let mut stranded = self.stranded.lock();
        let first = stranded.len().saturating_sub(CHUNK);
        let mut records = stranded.split_off(first);
        drop(stranded);
        if records.is_empty() {
            let chunk = Arc::new(Chunk::new(runtime));
            records.extend(chunk.records().rev());
            self.chunks.lock().push(chunk);
        }
        self.free.note_made(records.len());
        let record = records.pop().expect("a chunk holds a record");
        self.free.put(records);
        record
    }
}
