//! As `x86_64.rs`, which explains it all and has the contracts. Here the thread pointer is the
//! register `tpidr_el0`, which user code may always write.

#![allow(unsafe_code)]

use std::arch::asm;
use std::sync::atomic::AtomicUsize;

pub(super) fn has_direct_switch() -> bool {
    true
}

pub(super) fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: reads a register that user code may read.
    unsafe { asm!("mrs {}, tpidr_el0", out(reg) pointer, options(nostack, preserves_flags)) };
    pointer
}

/// # Safety
///
/// As on x86-64.
#[inline(always)]
pub(super) unsafe fn set_thread_pointer(pointer: usize, _direct: bool) {
    // SAFETY: the caller's contract.
    unsafe { asm!("msr tpidr_el0, {}", in(reg) pointer, options(nostack, preserves_flags)) };
}

/// The caller's stack pointer.
#[inline(always)]
pub fn stack_pointer() -> usize {
    let pointer;
    // SAFETY: only reads a register.
    unsafe { asm!("mov {}, sp", out(reg) pointer, options(nomem, preserves_flags)) };
    pointer
}

/// Starts to load a cache line.
#[inline]
pub fn prefetch(address: usize) {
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

/// # Safety
///
/// As on x86-64.
#[inline(never)]
pub(super) unsafe fn exit_thread(saved: &AtomicUsize) {
    // SAFETY: as on x86-64. The barrier orders all that we wrote before the kernel's word of our end.
    unsafe {
        asm!(
            "adr x9, 2f", "stp x19, x29, [sp, -32]!", "str x9, [sp, 16]",
            "mov x9, sp", "str x9, [x0]", "dmb ish",
            "mov x8, {exit}", "mov x0, 0", "svc 0",
            "2:", "ldp x19, x29, [sp], 32",
            exit = const libc::SYS_exit,
            in("x0") saved.as_ptr(),
            out("x20") _, out("x21") _, out("x22") _, out("x23") _, out("x24") _,
            out("x25") _, out("x26") _, out("x27") _, out("x28") _,
            clobber_abi("C"),
        );
    }
}

/// # Safety
///
/// As on x86-64.
pub(super) unsafe fn resume_thread(
    flags: usize,
    stack: usize,
    id: usize,
    clear: usize,
    tls: usize,
) -> isize {
    let result;
    // SAFETY: as on x86-64.
    unsafe {
        asm!(
            "svc 0", "cbnz x0, 2f", "ldr x0, [sp, 16]", "br x0", "2:",
            in("x8") libc::SYS_clone,
            inlateout("x0") flags => result, in("x1") stack, in("x2") id, in("x3") tls, in("x4") clear,
            options(nostack),
        );
    }
    result
}
