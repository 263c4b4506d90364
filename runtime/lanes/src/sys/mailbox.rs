//! *Portable* lanes: where the thread pointer cannot be moved, the worker moves.
//!
//! Its loop is a coroutine, a `Traveller`. To change lanes it suspends, and the thread that ran it
//! puts it in the `Mailbox` of the lane's own thread, which resumes it. So a task always runs on its
//! lane's thread, and no storage is borrowed. A move costs as much as a switch between threads.

#![allow(unsafe_code)]

use super::futex;
use super::memory::{GuardKind, Mapping, guard_size, page_size};
use corosensei::stack::{Stack, StackPointer, valgrind::ValgrindStackRegistration};
use corosensei::{Coroutine, CoroutineResult, Yielder};
use std::io;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering::*};

const EMPTY: u32 = 0;
const FULL: u32 = 1;
const CLOSED: u32 = 2;

/// It suspends with the mailbox that it wants to go to.
type Loop = Coroutine<(), NonNull<Mailbox>, (), LoopStack>;

/// Where one thread waits for travellers. Only one at a time is sent there.
#[derive(Default)]
pub(super) struct Mailbox {
    state: AtomicU32,
    traveller: AtomicPtr<Loop>,
}

impl Mailbox {
    /// Runs each traveller until it moves on. Returns when one has ended, or the mailbox is closed.
    pub(super) fn serve(&self) {
        loop {
            match self.state.compare_exchange(FULL, EMPTY, Acquire, Acquire) {
                Err(CLOSED) => return,
                Err(_) => futex::wait(&self.state, EMPTY, None),
                Ok(_) => {
                    let traveller = self.traveller.load(Relaxed);
                    // SAFETY: it is in one mailbox at a time, and lives until it has ended.
                    let CoroutineResult::Yield(next) = unsafe { &mut *traveller }.resume(()) else {
                        return;
                    };
                    // SAFETY: the contract of `move_to`.
                    unsafe { Mailbox::post(next, traveller, FULL) };
                }
            }
        }
    }

    /// # Safety
    ///
    /// The mailbox is empty, and lives until it has been changed, though it may be gone just after.
    unsafe fn post(mailbox: NonNull<Mailbox>, traveller: *mut Loop, state: u32) {
        // SAFETY: the caller's contract.
        unsafe {
            let word = &raw const (*mailbox.as_ptr()).state;
            mailbox.as_ref().traveller.store(traveller, Relaxed);
            (*word).store(state, Release);
            futex::wake(word);
        }
    }

    /// # Safety
    ///
    /// No traveller is there, or will be sent.
    pub(super) unsafe fn close(&self) {
        // SAFETY: the caller's contract.
        unsafe { Mailbox::post(self.into(), ptr::null_mut(), CLOSED) };
    }
}

/// The stack of a worker's loop.
pub struct LoopStack {
    mapping: Mapping,
    _registration: ValgrindStackRegistration,
}

impl LoopStack {
    /// One of `size` bytes, with a guard.
    pub fn new(size: usize) -> io::Result<LoopStack> {
        let guard = guard_size();
        let mapping = Mapping::new(guard + size.next_multiple_of(page_size()))?;
        let range = mapping.range();
        // SAFETY: the lowest pages of a new mapping.
        unsafe { GuardKind::Mapping.install(range.start..range.start + guard) }?;
        let _registration = ValgrindStackRegistration::new(range.start as _, range.len());
        Ok(LoopStack { mapping, _registration })
    }
}

// SAFETY: it is whole pages, above a guard.
unsafe impl Stack for LoopStack {
    fn base(&self) -> StackPointer {
        StackPointer::new(self.mapping.range().end).expect("no mapping is at address 0")
    }

    fn limit(&self) -> StackPointer {
        StackPointer::new(self.mapping.range().start).expect("no mapping is at address 0")
    }
}

/// A loop's means to change threads.
pub(crate) struct Traveller {
    yielder: NonNull<Yielder<(), NonNull<Mailbox>>>,
    home: NonNull<Mailbox>,
}

impl Traveller {
    /// Runs `body`, which starts on the calling thread, its *home*.
    ///
    /// # Safety
    ///
    /// `body` ends at home, does not unwind, and lets nothing else have its `Traveller`.
    pub(crate) unsafe fn run(stack: LoopStack, body: impl FnOnce(Traveller)) {
        let home = Mailbox::default();
        let start = |yielder: &Yielder<_, _>, ()| {
            body(Traveller { yielder: yielder.into(), home: (&home).into() })
        };
        // SAFETY: the coroutine ends before what it borrows, as `serve` returns only then.
        unsafe {
            let mut traveller = Coroutine::with_stack_unchecked(stack, start);
            Mailbox::post((&home).into(), &raw mut traveller, FULL);
            home.serve();
        }
    }

    /// Goes on on the thread whose mailbox is at this address, or with `None` at home.
    ///
    /// # Safety
    ///
    /// That thread serves its mailbox, which is the caller's alone for now. No caller uses the address
    /// of a thread-local on both sides of this call, or holds what must stay on one thread.
    #[inline(never)]
    pub(crate) unsafe fn move_to(&self, mailbox: Option<usize>) {
        let mailbox =
            mailbox.and_then(|address| NonNull::new(ptr::with_exposed_provenance_mut(address)));
        // SAFETY: the yielder lives for as long as the body that has this runs.
        unsafe { self.yielder.as_ref() }.suspend(mailbox.unwrap_or(self.home));
    }
}

crate::opaque_debug!(LoopStack);
