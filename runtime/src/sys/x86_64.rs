//! The thread pointer and raw system calls on x86-64.
//!
//! Compiled code finds every thread-local, `errno` and malloc's cache among them, at a fixed offset
//! from the thread pointer. Here that is the base of the `fs` segment, which the kernel keeps per
//! thread:
//!
//! ```text
//!     thread-locals (negative offsets)  |  libc's thread block
//!     ... | errno | CURRENT | ...       | self pointer | ...
//!                                       ^ fs base
//! ```
//!
//! Pointing it at another thread's block makes this thread *be* that thread, to Rust and to libc.

use std::arch::asm;

/// The least size of the guard below a stack.
pub(crate) const GUARD_SIZE: usize = 16 << 10;

const ARCH_SET_FS: usize = 0x1002;
const HWCAP2_FSGSBASE: libc::c_ulong = 1 << 1;

/// Whether the thread pointer can be set without a system call.
pub(crate) fn has_direct_switch() -> bool {
    // SAFETY: `getauxval` only reads the auxiliary vector.
    unsafe { libc::getauxval(libc::AT_HWCAP2) & HWCAP2_FSGSBASE != 0 }
}

pub(crate) fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the ABI puts the block's own address in its first word.
    unsafe { asm!("mov {}, fs:0", out(reg) pointer, options(nostack, preserves_flags)) };
    pointer
}

/// # Safety
///
/// `pointer` is the thread pointer of a live thread whose thread-locals nobody else is using. No
/// caller uses the address of a thread-local on both sides of this call. `direct` is true only if
/// [`has_direct_switch`] is.
#[inline(always)]
pub(crate) unsafe fn set_thread_pointer(pointer: usize, direct: bool) {
    if direct {
        // SAFETY: the caller's contract.
        unsafe { asm!("wrfsbase {}", in(reg) pointer, options(nostack, preserves_flags)) };
    } else {
        // SAFETY: the caller's contract; the call cannot fail for an address in user space.
        unsafe { syscall(libc::SYS_arch_prctl, [ARCH_SET_FS, pointer, 0, 0]) };
    }
}

/// Starts to load a cache line.
#[inline]
pub(crate) fn prefetch(address: usize) {
    // SAFETY: a prefetch is a hint, and never faults.
    unsafe {
        asm!("prefetcht0 [{}]", in(reg) address, options(nostack, preserves_flags, readonly))
    };
}

/// A system call that touches no thread-local: an error comes back negated, not in `errno`.
///
/// # Safety
///
/// As the system call demands.
#[inline]
pub(crate) unsafe fn syscall(number: libc::c_long, args: [usize; 4]) -> isize {
    let result;
    // SAFETY: the kernel's calling convention; the rest is the caller's contract.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number as isize => result,
            in("rdi") args[0], in("rsi") args[1], in("rdx") args[2], in("r10") args[3],
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    result
}
