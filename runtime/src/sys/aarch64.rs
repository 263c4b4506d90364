//! As `x86_64.rs`, which explains it all and has the contracts. Here the thread pointer is the
//! register `tpidr_el0`, which user code may always write.

use std::arch::asm;

/// C compilers probe the stack only every 64 KiB here.
pub(crate) const GUARD_SIZE: usize = 64 << 10;

pub(crate) fn has_direct_switch() -> bool {
    true
}

pub(crate) fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: reads a register that user code may read.
    unsafe { asm!("mrs {}, tpidr_el0", out(reg) pointer, options(nostack, preserves_flags)) };
    pointer
}

/// # Safety
///
/// As on x86-64.
#[inline(always)]
pub(crate) unsafe fn set_thread_pointer(pointer: usize, _direct: bool) {
    // SAFETY: the caller's contract.
    unsafe { asm!("msr tpidr_el0, {}", in(reg) pointer, options(nostack, preserves_flags)) };
}

#[inline]
pub(crate) fn prefetch(address: usize) {
    // SAFETY: a prefetch is a hint, and never faults.
    unsafe {
        asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, preserves_flags, readonly))
    };
}

/// # Safety
///
/// As the system call demands.
#[inline]
pub(crate) unsafe fn syscall(number: libc::c_long, args: [usize; 4]) -> isize {
    let result;
    // SAFETY: the kernel's calling convention; the rest is the caller's contract.
    unsafe {
        asm!(
            "svc 0",
            in("x8") number,
            inlateout("x0") args[0] => result, in("x1") args[1], in("x2") args[2], in("x3") args[3],
            options(nostack),
        );
    }
    result
}
