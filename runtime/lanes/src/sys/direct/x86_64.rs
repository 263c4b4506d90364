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

#![allow(unsafe_code)]

use std::arch::asm;
use std::sync::atomic::AtomicUsize;

const ARCH_SET_FS: usize = 0x1002;
const HWCAP2_FSGSBASE: libc::c_ulong = 1 << 1;

/// Whether the thread pointer can be set without a system call.
pub(super) fn has_direct_switch() -> bool {
    // SAFETY: `getauxval` only reads the auxiliary vector.
    unsafe { libc::getauxval(libc::AT_HWCAP2) & HWCAP2_FSGSBASE != 0 }
}

pub(super) fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the ABI puts the block's own address in its first word.
    unsafe { asm!("mov {}, fs:0", out(reg) pointer, options(nostack, preserves_flags)) };
    pointer
}

/// # Safety
///
/// `pointer` is the thread pointer of a thread that libc knows, and whose thread-locals nobody else is using. No
/// caller uses the address of a thread-local on both sides of this call. `direct` is true only if
/// [`has_direct_switch`] is.
#[inline(always)]
pub(super) unsafe fn set_thread_pointer(pointer: usize, direct: bool) {
    if direct {
        // SAFETY: the caller's contract.
        unsafe { asm!("wrfsbase {}", in(reg) pointer, options(nostack, preserves_flags)) };
    } else {
        // SAFETY: the caller's contract; the call cannot fail for an address in user space.
        unsafe { syscall(libc::SYS_arch_prctl, [ARCH_SET_FS, pointer, 0, 0]) };
    }
}

/// The caller's stack pointer.
#[inline(always)]
pub fn stack_pointer() -> usize {
    let pointer;
    // SAFETY: only reads a register.
    unsafe { asm!("mov {}, rsp", out(reg) pointer, options(nomem, preserves_flags)) };
    pointer
}

/// Starts to load a cache line.
#[inline]
pub fn prefetch(address: usize) {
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

/// Ends the calling thread in the kernel, and leaves all else as it is. The call returns on the
/// thread that [`resume_thread`] starts with the stack pointer that is stored in `saved`.
///
/// # Safety
///
/// The stack stays as it is until then, and nothing needs the kernel's thread.
#[inline(never)]
pub(super) unsafe fn exit_thread(saved: &AtomicUsize) {
    // SAFETY: the two registers that cannot be named as clobbered are saved. The rest is the
    // caller's contract.
    unsafe {
        asm!(
            "push rbx", "push rbp", "lea rax, [rip + 2f]", "push rax",
            "mov [rdi], rsp",
            "mov eax, {exit}", "xor edi, edi", "syscall",
            "2:", "pop rbp", "pop rbx",
            exit = const libc::SYS_exit,
            in("rdi") saved.as_ptr(),
            out("r12") _, out("r13") _, out("r14") _, out("r15") _,
            clobber_abi("C"),
        );
    }
}

/// `clone`, for a thread that goes on where [`exit_thread`] left off. Gives its id, or an error
/// negated.
///
/// # Safety
///
/// `exit_thread` stored `stack`, for the thread whose thread pointer was `tls`. That thread is gone,
/// nobody uses its storage, and the two addresses are words for the kernel to write.
pub(super) unsafe fn resume_thread(
    flags: usize,
    stack: usize,
    id: usize,
    clear: usize,
    tls: usize,
) -> isize {
    let result: i64;
    // SAFETY: the new thread never comes out of this block, but jumps into the other.
    unsafe {
        asm!(
            "syscall", "test rax, rax", "jnz 2f", "pop rax", "jmp rax", "2:",
            inlateout("rax") libc::SYS_clone => result,
            in("rdi") flags, in("rsi") stack, in("rdx") id, in("r10") clear, in("r8") tls,
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    result as isize
}
