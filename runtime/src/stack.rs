//! Task stacks: fixed in size, guarded, carved from large slabs and committed by touch.
//!
//! A stack goes from a worker's cache to the pool's `warm` list, and when it has lain there unused
//! for a while its pages go back to the kernel and it is `cold`. Slabs stay until the runtime ends.

use crate::sys::cpu;
use crate::sys::memory::{self, Mapping, page_size};
use crate::util::lock::Lock;
use corosensei::stack::StackPointer;
use std::io;
use std::ops::Range;
use std::sync::Arc;

const SLAB_BYTES: Range<usize> = 16 << 20..1 << 30;
/// How many stacks move between a worker's cache and the pool at once. It caches twice as many.
const BATCH: usize = 16;
/// The most stacks that one call to `trim` gives back, so that the monitor is not away for long.
const TRIM_LIMIT: usize = 2048;

/// The right to use one stack.
pub(crate) struct Stack {
    /// From the bottom of the guard to the top of the stack.
    range: Range<usize>,
    /// `None` for a stack of the pool, which keeps its memory.
    own: Option<Box<Mapping>>,
}

// SAFETY: the range is writable above a guard of at least a page, its ends are page-aligned, and
// configuration refuses sizes below corosensei's minimum.
unsafe impl corosensei::stack::Stack for Stack {
    #[inline]
    fn base(&self) -> StackPointer {
        StackPointer::new(self.range.end).expect("no stack ends at address zero")
    }

    #[inline]
    fn limit(&self) -> StackPointer {
        StackPointer::new(self.range.start).expect("no stack starts at address zero")
    }
}

impl Stack {
    pub(crate) fn range(&self) -> Range<usize> {
        self.range.clone()
    }
}

pub(crate) struct StackPool {
    pub(crate) guard_size: usize,
    /// Guard and stack together.
    stride: usize,
    force_mprotect: bool,
    lists: Lock<Lists>,
}

#[derive(Default)]
struct Lists {
    /// The lowest addresses of idle stacks that hold memory, the longest idle first.
    warm: Vec<usize>,
    /// How many at the front of `warm` have not been touched since `age` was called.
    untouched: usize,
    /// How many at the front of `warm` were untouched for a whole period, and are to be given back.
    stale: usize,
    cold: Vec<usize>,
    slabs: Vec<Arc<Mapping>>,
    /// The part of the last slab that has not been handed out.
    uncarved: Range<usize>,
}

impl StackPool {
    pub(crate) fn new(stack_size: usize, force_mprotect: bool) -> StackPool {
        let guard_size = cpu::GUARD_SIZE.next_multiple_of(page_size());
        let stride = guard_size + stack_size.next_multiple_of(page_size());
        StackPool { guard_size, stride, force_mprotect, lists: Lock::default() }
    }

    /// A stack of another size than the pool's, in a mapping of its own.
    pub(crate) fn single(&self, size: usize) -> io::Result<Stack> {
        let mapping = Mapping::new(self.guard_size + size.next_multiple_of(page_size()))?;
        let range = mapping.range();
        // SAFETY: the lowest pages of a new mapping.
        unsafe { mapping.guard(range.start..range.start + self.guard_size, self.force_mprotect) }?;
        Ok(Stack { range, own: Some(Box::new(mapping)) })
    }

    #[inline]
    pub(crate) fn take(&self, cache: &mut Vec<usize>) -> io::Result<Stack> {
        let start = match cache.pop() {
            Some(start) => start,
            None => self.refill(cache)?,
        };
        Ok(Stack { range: start..start + self.stride, own: None })
    }

    #[inline]
    pub(crate) fn give_back(&self, stack: Stack, cache: &mut Vec<usize>) {
        if stack.own.is_none() {
            cache.push(stack.range.start);
            if cache.len() > 2 * BATCH {
                self.lists.lock().warm.extend(cache.drain(..BATCH));
            }
        }
    }

    pub(crate) fn flush(&self, cache: &mut Vec<usize>) {
        self.lists.lock().warm.append(cache);
    }

    #[cold]
    fn refill(&self, cache: &mut Vec<usize>) -> io::Result<usize> {
        let mut lists = self.lists.lock();
        let keep = lists.warm.len().saturating_sub(BATCH);
        cache.extend(lists.warm.drain(keep..));
        lists.untouched = lists.untouched.min(keep);
        lists.stale = lists.stale.min(keep);
        if let Some(start) = cache.pop().or_else(|| lists.cold.pop()) {
            return Ok(start);
        }
        if lists.uncarved.is_empty() {
            let slab = self.map_slab(lists.slabs.last().map_or(0, |last| last.range().len()))?;
            lists.uncarved = slab.range();
            lists.slabs.push(Arc::new(slab));
        }
        let slab = Arc::clone(&lists.slabs[lists.slabs.len() - 1]);
        let start = lists.uncarved.start;
        lists.uncarved.start += self.stride;
        drop(lists);
        // SAFETY: these pages were never handed out before.
        let guarded = unsafe { slab.guard(start..start + self.guard_size, self.force_mprotect) };
        if guarded.is_err() {
            let mut lists = self.lists.lock();
            if lists.uncarved.start == start + self.stride && slab.range().end == lists.uncarved.end
            {
                lists.uncarved.start = start;
            }
        }
        guarded.map(|()| start)
    }

    /// Twice the size of the last slab, or less if address space is short.
    fn map_slab(&self, last: usize) -> io::Result<Mapping> {
        let mut stacks = ((2 * last).clamp(SLAB_BYTES.start, SLAB_BYTES.end) / self.stride).max(1);
        loop {
            match Mapping::new(stacks * self.stride) {
                Err(_) if stacks > 1 => stacks /= 2,
                result => return result,
            }
        }
    }

    pub(crate) fn has_warm(&self) -> bool {
        !self.lists.lock().warm.is_empty()
    }

    /// Ends a period: the stacks that lay unused throughout are now for `trim` to give back.
    pub(crate) fn age(&self) {
        let mut lists = self.lists.lock();
        (lists.stale, lists.untouched) = (lists.untouched, lists.warm.len());
    }

    /// Gives some stale stacks' memory back to the kernel. Returns whether there were any.
    pub(crate) fn trim(&self) -> bool {
        let mut lists = self.lists.lock();
        let count = lists.stale.min(TRIM_LIMIT);
        let from = lists.stale - count;
        let mut starts: Vec<usize> = lists.warm.drain(from..from + count).collect();
        lists.stale -= count;
        lists.untouched -= count;
        drop(lists);
        starts.sort_unstable();
        for run in starts.chunk_by(|low, high| low + self.stride == *high) {
            // SAFETY: these stacks are on no list, so they are ours alone.
            unsafe { memory::discard(run[0]..run[run.len() - 1] + self.stride) };
        }
        self.lists.lock().cold.append(&mut starts);
        count > 0
    }

    /// # Safety
    ///
    /// No stack of the pool is in use, and none will be.
    pub(crate) unsafe fn unmap(&self) {
        drop(std::mem::take(&mut *self.lists.lock()));
    }
}
