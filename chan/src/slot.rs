//! Where a value is while it is being sent or received.
//!
//! A *slot* is an `Option<T>` in the frame of the public call. Everything below that call gets a
//! reference to it, and a waiter holds a pointer. A value goes straight from one slot into another or
//! into the buffer, so a message of 64 KiB takes that much stack once, and not in every frame.
//!
//! The moves are written with pointers because `*to = from.take()` goes through a temporary. A
//! debug build has temporaries all the same, and gives each its own place in the frame. So there
//! these functions are not inlined, which would add up their temporaries in the caller's frame.

#![allow(unsafe_code)]

use crate::{RecvError, SendError};
use gopark_runtime::layer::Claim;
use std::mem::MaybeUninit;
use std::ptr;

/// What a waiter carries: the address of its slot, which its owner lends for as long as it waits.
pub(crate) struct SlotRef<T>(*mut Option<T>);

impl<T> SlotRef<T> {
    pub(crate) const UNSET: Self = SlotRef(ptr::null_mut());

    #[inline]
    pub(crate) fn new(slot: &mut Option<T>) -> Self {
        SlotRef(slot)
    }

    /// # Safety
    ///
    /// The slot is still lent, as it is to whoever has claimed its waiter.
    #[inline]
    pub(crate) unsafe fn get(&mut self) -> &mut Option<T> {
        // SAFETY: the caller's contract.
        unsafe { &mut *self.0 }
    }
}

/// The slot of a waiter that was claimed.
#[inline(always)]
pub(crate) fn of<T>(claim: &mut Claim<SlotRef<T>>) -> &mut Option<T> {
    // SAFETY: its owner lends it until the claim is dropped, and we have that exclusively.
    unsafe { &mut *claim.with_value(|slot| slot.0) }
}

/// Puts `value` in `slot`, which is empty. Unlike an assignment, it has no old value to drop first.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn fill<T>(slot: &mut Option<T>, value: T) {
    debug_assert!(slot.is_none());
    // SAFETY: a reference is valid for writes.
    unsafe { ptr::write(slot, Some(value)) };
}

/// Empties `slot` without dropping its value, which has been copied out.
#[cfg_attr(not(debug_assertions), inline(always))]
fn forget<T>(slot: &mut Option<T>) {
    // SAFETY: a reference is valid for writes.
    unsafe { ptr::write(slot, None) };
}

/// Moves the value of `from`, if it has one, into `to`, which is empty.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn transfer<T>(from: &mut Option<T>, to: &mut Option<T>) {
    debug_assert!(to.is_none());
    // SAFETY: two exclusive references do not overlap, and the original is forgotten.
    unsafe { ptr::copy_nonoverlapping(from, to, 1) };
    forget(from);
}

/// Moves the value of `slot`, which is full, into `cell`.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn move_to<T>(slot: &mut Option<T>, cell: &mut MaybeUninit<T>) {
    let value = slot.as_mut().expect("a sender's slot is full");
    // SAFETY: as in `transfer`.
    unsafe { ptr::copy_nonoverlapping(value, cell.as_mut_ptr(), 1) };
    forget(slot);
}

/// The result of a receive that has ended, which empties its slot.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn received<T>(slot: &mut Option<T>) -> Result<T, RecvError> {
    let Some(value) = slot else { return Err(RecvError) };
    // SAFETY: the original is forgotten, and nothing unwinds in between.
    let result = Ok(unsafe { ptr::read(value) });
    forget(slot);
    result
}

/// The result of a send that has ended, which empties its slot.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn sent<T>(slot: &mut Option<T>) -> Result<(), SendError<T>> {
    let Some(value) = slot else { return Ok(()) };
    // SAFETY: as in `received`.
    let result = Err(SendError(unsafe { ptr::read(value) }));
    forget(slot);
    result
}
