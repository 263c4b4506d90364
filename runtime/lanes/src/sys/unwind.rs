//! The return addresses on the caller's stack, from the unwinder that std links on every Unix.

#![allow(unsafe_code)]

use libc::{c_int, c_void};

unsafe extern "C" {
    fn _Unwind_Backtrace(
        step: extern "C" fn(*mut c_void, *mut c_void) -> c_int,
        argument: *mut c_void,
    ) -> c_int;
    fn _Unwind_GetIP(context: *mut c_void) -> usize;
}

/// The innermost first. std's backtraces cannot be compared without looking up their names.
pub fn return_addresses() -> Vec<usize> {
    extern "C" fn step(context: *mut c_void, addresses: *mut c_void) -> c_int {
        // SAFETY: the unwinder passes its context, and the vector below.
        unsafe { (*addresses.cast::<Vec<usize>>()).push(_Unwind_GetIP(context)) };
        0
    }
    let mut addresses = Vec::new();
    // SAFETY: `step` has the right type, and is called only until this returns.
    unsafe { _Unwind_Backtrace(step, (&raw mut addresses).cast()) };
    addresses
}
