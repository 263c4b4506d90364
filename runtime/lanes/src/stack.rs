//! Stacks: fixed in size, guarded, carved from large slabs and committed by touch.
//!
//! A stack goes from a worker's cache to the pool's `warm` list, and when it has lain there unused
//! for a while its pages go back to the kernel and it is `cold`. Slabs stay until the runtime ends.
//!
//! A stack needs its guard only while code runs on it. Where guards take mappings, which are scarce,
//! they move from the stacks that are not in use to those that are about to be.

#![allow(unsafe_code)]

use crate::sys::memory::{self, GuardKind, LEFT_BY_STACKS, Mapping, guard_size, page_size};
use crate::util::clock::SECOND;
use crate::util::free_list::{Cache, FreeList};
use crate::util::lock::SlowLock;
use corosensei::stack::valgrind::ValgrindStackRegistration;
use std::io;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Slabs double from one size to the other: a small program reserves little, and a million stacks
/// take a few hundred mappings.
const SLAB_BYTES: Range<usize> = 16 << 20..1 << 30;
/// How many idle stacks a worker keeps. They move to the pool and back by halves.
const CACHED: usize = 32;
/// Long enough that a steady load never pays twice for its stacks.
const PATIENCE: u64 = SECOND;
/// The most stacks that one call to `trim` gives back, so that the monitor is away for about a
/// millisecond.
const TRIM_LIMIT: usize = 1024;
/// A pool may have this many guards whatever others have taken, so that a second runtime can work.
const OWN_GUARDS: usize = 256;

/// The guards in this process that take mappings.
static SPLITTING_GUARDS: AtomicUsize = AtomicUsize::new(0);

/// Address space for one stack or many.
struct Slab {
    mapping: Mapping,
    /// Tells valgrind that a jump to here is a switch of stacks, and no huge frame.
    _registration: ValgrindStackRegistration,
}

impl Slab {
    fn new(len: usize) -> io::Result<Slab> {
        memory::check_room(len, LEFT_BY_STACKS)?;
        let mapping = Mapping::new(len)?;
        let _registration = ValgrindStackRegistration::new(mapping.range().start as _, len);
        Ok(Slab { mapping, _registration })
    }

    #[inline]
    fn range(&self) -> Range<usize> {
        self.mapping.range()
    }
}

/// The right to use one stack. Its fields are whole words, which makes it cheap to move.
pub struct Stack {
    /// Where its guard begins, plus [`GUARDED`] and [`OF_LANE`].
    start_and_flags: NonZeroUsize,
    /// Where its frames begin.
    top: usize,
    /// `None` for a stack of a pool.
    own: Option<Box<Slab>>,
}

const GUARDED: usize = 1;
const OF_LANE: usize = 2;

impl Stack {
    fn new(range: Range<usize>, guarded: bool, own: Option<Box<Slab>>) -> Stack {
        let start_and_flags = NonZeroUsize::new(range.start + usize::from(guarded) * GUARDED);
        Stack {
            start_and_flags: start_and_flags.expect("no stack is at address 0"),
            top: range.end,
            own,
        }
    }

    #[inline]
    fn start(&self) -> usize {
        self.start_and_flags.get() & !(GUARDED | OF_LANE)
    }

    /// The addresses of the stack and its guard.
    #[inline]
    pub fn with_guard(&self) -> Range<usize> {
        self.start()..self.top
    }

    /// The addresses above its guard.
    pub fn usable(&self) -> Range<usize> {
        self.start() + guard_size()..self.top
    }

    /// The size that it was asked to have, unless it is of a pool.
    pub fn own_size(&self) -> Option<usize> {
        self.own.as_ref().map(|_| self.usable().len())
    }

    /// Whether code may run on it.
    #[inline]
    pub fn is_guarded(&self) -> bool {
        self.start_and_flags.get() & GUARDED != 0
    }

    fn set_guarded(&mut self, guarded: bool) {
        let others = self.start_and_flags.get() & !GUARDED;
        self.start_and_flags =
            NonZeroUsize::new(others + usize::from(guarded) * GUARDED).expect("it has a start");
    }

    /// Whether it is what a lane's thread leaves of its own stack.
    #[inline]
    pub fn is_of_lane(&self) -> bool {
        self.start_and_flags.get() & OF_LANE != 0
    }

    /// The part below `top`, which a lane's thread leaves to a task.
    pub(crate) fn left_by_lane(self, top: usize) -> Stack {
        Stack { start_and_flags: self.start_and_flags | OF_LANE, top, ..self }
    }

    /// Gives back its whole pages more than `kept` bytes below `address`, unless that is on another
    /// stack, as it is if the task has paused inside a coroutine of its own.
    ///
    /// # Safety
    ///
    /// Nothing needs their contents.
    pub unsafe fn discard_below(&self, address: usize, kept: usize) {
        let usable = self.usable();
        if usable.contains(&address) {
            let address = address.saturating_sub(kept).max(usable.start);
            // SAFETY: the caller's contract.
            unsafe { memory::discard(usable.start..address - address % page_size()) };
        }
    }
}

/// A worker's idle stacks.
pub type StackCache = Cache<Stack, CACHED>;

/// Stacks of one size.
pub struct StackPool {
    /// Guard and stack together.
    stride: usize,
    guard_kind: GuardKind,
    /// This pool's part of `SPLITTING_GUARDS`.
    splitting_guards: AtomicUsize,
    /// Idle stacks that hold memory.
    warm: FreeList<Stack>,
    slabs: SlowLock<Slabs>,
}

#[derive(Default)]
struct Slabs {
    all: Vec<Slab>,
    /// The part of the last one that has not been handed out.
    uncarved: Range<usize>,
    /// Runs of stacks that were given back. They have guards if those are markers.
    cold: Vec<Range<usize>>,
}

impl StackPool {
    /// With `force_mprotect`, guards are mappings even if the kernel has markers.
    pub fn new(stack_size: usize, force_mprotect: bool) -> StackPool {
        StackPool {
            stride: guard_size() + stack_size.next_multiple_of(page_size()),
            guard_kind: if force_mprotect { GuardKind::Mapping } else { GuardKind::best() },
            splitting_guards: AtomicUsize::new(0),
            warm: FreeList::new(PATIENCE),
            slabs: SlowLock::default(),
        }
    }

    /// The stack at `start`, as it is when nobody has it.
    fn whole(&self, start: usize, guarded: bool) -> Stack {
        Stack::new(start..start + self.stride, guarded, None)
    }

    /// A stack of another size than the pool's, in a mapping of its own.
    pub fn single(&self, size: usize) -> io::Result<Stack> {
        let slab = Slab::new(guard_size() + size.next_multiple_of(page_size()))?;
        Ok(Stack::new(slab.range(), false, Some(Box::new(slab))))
    }

    /// A stack, which may have no guard yet.
    #[inline]
    pub fn take(&self, cache: &mut StackCache) -> io::Result<Stack> {
        match self.warm.take(cache) {
            Some(stack) => Ok(stack),
            None => self.take_cold(),
        }
    }

    /// As `take`, for a lane's thread.
    pub(crate) fn take_uncached(&self) -> io::Result<Stack> {
        match self.warm.pop_if(|_| true) {
            Some(stack) => Ok(stack),
            None => self.take_cold(),
        }
    }

    /// Takes back a stack that `take` or `single` gave.
    #[inline]
    pub fn give_back(&self, mut stack: Stack, cache: &mut StackCache) {
        if stack.own.is_some() {
            self.unguard(&mut stack);
        } else {
            self.warm.give_back(stack, cache);
        }
    }

    /// Takes back a stack that `take_uncached` gave, or what a lane's thread left of it.
    pub(crate) fn give_back_uncached(&self, stack: Stack) {
        self.warm.put([self.whole(stack.start(), stack.is_guarded())]);
    }

    /// Empties `cache`, so that its stacks can go back to the kernel.
    pub fn flush(&self, cache: &mut StackCache) {
        self.warm.flush(cache);
    }

    /// A stack that holds no memory yet.
    #[cold]
    fn take_cold(&self) -> io::Result<Stack> {
        self.warm.note_made(1);
        let mut slabs = self.slabs.lock();
        if let Some(run) = slabs.cold.pop() {
            if run.len() > self.stride {
                slabs.cold.push(run.start + self.stride..run.end);
            }
            return Ok(self.whole(run.start, self.guard_kind == GuardKind::Marker));
        }
        if slabs.uncarved.is_empty() {
            let slab = self.map_slab(slabs.all.last().map_or(0, |last| last.range().len()))?;
            slabs.uncarved = slab.range();
            slabs.all.push(slab);
        }
        let start = slabs.uncarved.start;
        slabs.uncarved.start += self.stride;
        Ok(self.whole(start, false))
    }

    /// Twice the size of the last slab. If address space is short it takes at most half of what there is,
    /// since another pool may be taking the other half.
    fn map_slab(&self, last: usize) -> io::Result<Slab> {
        let mut stacks = (2 * last).clamp(SLAB_BYTES.start, SLAB_BYTES.end) / self.stride;
        while stacks > 1 && memory::check_room(2 * stacks * self.stride, LEFT_BY_STACKS).is_err() {
            stacks /= 2;
        }
        Slab::new(stacks.max(1) * self.stride)
    }

    /// Gives `stack` its guard, unless it has it. If too many stacks have one, `take_guards` is to
    /// [`unguard`](Self::unguard) some that are in use but not running, and say whether it did.
    #[cold]
    pub fn guard(&self, stack: &mut Stack, take_guards: &dyn Fn() -> bool) -> io::Result<()> {
        let splits = self.guard_kind == GuardKind::Mapping;
        let make_room =
            || splits && (self.cool(self.warm.take_oldest(CACHED / 2)) || take_guards());
        if stack.is_guarded() {
            return Ok(());
        }
        if self.splitting_guards.load(Relaxed) >= OWN_GUARDS
            && SPLITTING_GUARDS.load(Relaxed) >= memory::splitting_guard_budget()
        {
            make_room();
        }
        let guard = stack.start()..stack.start() + guard_size();
        // SAFETY: the lowest pages of a stack are never used.
        while let Err(cause) = unsafe { self.guard_kind.install(guard.clone()) } {
            // The rest of the process may have taken the mappings that we left it.
            if !make_room() {
                return Err(cause);
            }
        }
        stack.set_guarded(true);
        if splits {
            self.splitting_guards.fetch_add(1, Relaxed);
            SPLITTING_GUARDS.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    /// Takes the guard of a stack on which no code runs, if that frees mappings. Says whether it did.
    pub fn unguard(&self, stack: &mut Stack) -> bool {
        let removed = stack.is_guarded()
            && self.guard_kind == GuardKind::Mapping
            // SAFETY: they are pages of the stack, and nothing runs on it until it is guarded again.
            && unsafe { memory::unprotect(stack.start()..stack.start() + guard_size()) };
        if removed {
            stack.set_guarded(false);
            self.splitting_guards.fetch_sub(1, Relaxed);
            SPLITTING_GUARDS.fetch_sub(1, Relaxed);
        }
        removed
    }

    /// When `trim` next has something to do, if no stack is taken or given back.
    pub fn next_expiry(&self) -> Option<u64> {
        self.warm.next_expiry()
    }

    /// Gives the kernel the memory of some stacks that had expired by `time`. Returns whether there were any.
    pub fn trim(&self, time: u64) -> bool {
        self.cool(self.warm.take_expired(time, TRIM_LIMIT))
    }

    /// Turns warm stacks cold. Returns whether there were any.
    fn cool(&self, mut stacks: Vec<Stack>) -> bool {
        if stacks.is_empty() {
            return false;
        }
        stacks.sort_unstable_by_key(|stack| stack.start());
        // A stack that cannot be brought to the state of the cold ones is not used again.
        stacks.retain_mut(|stack| match self.guard_kind {
            GuardKind::Marker => self.guard(stack, &|| false).is_ok(),
            GuardKind::Mapping => !stack.is_guarded() || self.unguard(stack),
        });
        for neighbours in stacks.chunk_by(|low, high| low.top == high.start()) {
            let run = neighbours[0].start()..neighbours[neighbours.len() - 1].top;
            // SAFETY: these stacks are on no list, so they are ours alone.
            unsafe { memory::discard(run.clone()) };
            self.slabs.lock().cold.push(run);
        }
        true
    }

    /// Gives back all its address space.
    ///
    /// # Safety
    ///
    /// No stack of the pool is in use, and none will be.
    pub unsafe fn unmap(&self) {
        self.warm.take_oldest(usize::MAX);
        *self.slabs.lock() = Slabs::default();
        SPLITTING_GUARDS.fetch_sub(self.splitting_guards.swap(0, Relaxed), Relaxed);
    }
}

crate::opaque_debug!(Stack, StackPool);
