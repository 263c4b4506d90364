//! Ending a thread in the kernel while it lives on in glibc, and bringing it back.
//!
//! 1. The thread replaces the id in glibc's descriptor of it by one that no kernel hands out. The
//!    kernel reuses real ids, and recursive mutexes take the id for their owner.
//! 2. It saves its registers and makes the bare `exit` system call. glibc still lists it, so a later
//!    `dlopen` sets up its thread-locals too.
//! 3. To end it for good, `clone` starts a kernel thread on the saved stack, with the same thread
//!    pointer and the two words that `pthread_create` gave the kernel. It returns from its start
//!    routine, and glibc runs its destructors.
//!
//! The place of the id is no part of glibc's interface. [`Layout::find`] looks for it and proves it.

#![allow(unsafe_code)]

use super::cpu::{self, syscall};
use crate::sys::idle_thread::LEAST_STACK_SIZE;
use crate::sys::linux::{gettid, id_in_clock};
use crate::sys::{process::own_clock, timespec};
use std::io;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::*};
use std::time::{Duration, SystemTime};

/// Above the kernel's `PID_MAX_LIMIT`, and within the 30 bits that a mutex has for its owner.
const FAKE_IDS: Range<usize> = 1 << 22..1 << 30;
/// glibc's descriptor takes about 2 KiB.
const DESCRIPTOR_LIMIT: usize = 4096;

/// The offsets of two words in glibc's descriptor. Up to version 2.41 they are known to be the same.
#[derive(Clone, Copy)]
pub(in crate::sys) struct Layout {
    id: usize,
    /// The kernel clears this one as the thread exits, and `pthread_join` waits for that.
    exit_word: usize,
}

fn descriptor() -> usize {
    // SAFETY: the call takes no arguments.
    unsafe { libc::pthread_self() as usize }
}

/// An id for the thread on `stack`. It must differ from those of other processes too, which may share a
/// mutex with this one, and after a `fork` have their stacks at the same addresses.
fn fake_id(stack: &Range<usize>) -> u32 {
    /// The number of ids, over the golden ratio. Its multiples keep as far apart as any can.
    const PROCESS_STEP: usize =
        ((FAKE_IDS.end - FAKE_IDS.start) as f64 / 1.618_033_988_75) as usize;
    let of_process = std::process::id() as usize * PROCESS_STEP;
    // The stacks are so large that this differs for each.
    let of_stack = stack.start / LEAST_STACK_SIZE;
    (FAKE_IDS.start + (of_process + of_stack) % FAKE_IDS.len()) as u32
}

/// The address of the word that the kernel is to clear when the calling thread exits.
fn exit_word(id_word: usize) -> Option<usize> {
    let mut address = 0usize;
    let args = [libc::PR_GET_TID_ADDRESS as usize, (&raw mut address) as usize, 0, 0];
    // SAFETY: the kernel writes one pointer to `address`.
    if unsafe { syscall(libc::SYS_prctl, args) } == 0 {
        return Some(address);
    }
    // Emulators, and kernels without CONFIG_CHECKPOINT_RESTORE, do not tell.
    glibc_version().filter(|&version| version <= (2, 41)).map(|_| id_word)
}

fn glibc_version() -> Option<(u32, u32)> {
    #[cfg(target_env = "gnu")]
    // SAFETY: glibc gives a static string.
    let text = unsafe { std::ffi::CStr::from_ptr(libc::gnu_get_libc_version()) }.to_str().ok()?;
    #[cfg(not(target_env = "gnu"))]
    let text = "";
    let mut numbers = text.split('.').map_while(|number| number.parse().ok());
    numbers.next().zip(numbers.next())
}

impl Layout {
    /// # Safety
    ///
    /// The caller is a thread that holds no lock, on a `stack` that it was given at its creation.
    pub(in crate::sys) unsafe fn find(stack: &Range<usize>) -> Option<Layout> {
        glibc_version()?;
        let start = Some(descriptor()).filter(|start| stack.contains(start))?;
        let words = start..stack.end.min(start + DESCRIPTOR_LIMIT);
        let (real, fake) = (gettid(), FAKE_IDS.start as u32);
        let is_id = |&address: &usize| {
            // SAFETY: it is an aligned word of the descriptor, at the top of our stack.
            let word = unsafe { AtomicU32::from_ptr(address as *mut u32) };
            if word.compare_exchange(real, fake, SeqCst, SeqCst).is_err() {
                return false;
            }
            let proven = own_clock().map(id_in_clock) == Some(fake);
            word.store(real, SeqCst);
            proven
        };
        let id = words.clone().step_by(size_of::<u32>()).find(is_id)?;
        let exit_word = exit_word(id).filter(|word| words.contains(word))?;
        Some(Layout { id: id - start, exit_word: exit_word - start })
    }

    /// Ends the calling thread in the kernel, which then clears `gone` and wakes those who wait on
    /// it. Returns once [`resume`](Self::resume) has been called with what this stored in `saved`.
    ///
    /// # Safety
    ///
    /// As for `find`, and the stack has at least [`LEAST_STACK_SIZE`] bytes. `gone` stays valid
    /// until it is cleared.
    pub(in crate::sys) unsafe fn suspend(
        self,
        stack: &Range<usize>,
        saved: &AtomicUsize,
        gone: &AtomicU32,
    ) {
        let fake = fake_id(stack);
        // SAFETY: `find` proved the offset. The rest is the caller's contract.
        unsafe {
            AtomicU32::from_ptr((descriptor() + self.id) as *mut u32).store(fake, SeqCst);
            wait_for_setxid();
            syscall(libc::SYS_set_tid_address, [gone.as_ptr() as usize, 0, 0, 0]);
            cpu::exit_thread(saved);
        }
    }

    /// # Safety
    ///
    /// `thread`, whose thread pointer is `tls`, is suspended at `saved`. Nobody uses its storage.
    pub(in crate::sys) unsafe fn resume(
        self,
        thread: libc::pthread_t,
        tls: usize,
        saved: usize,
    ) -> io::Result<()> {
        use libc::*;
        let shares =
            CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SYSVSEM | CLONE_SIGHAND | CLONE_THREAD;
        let flags = (shares | CLONE_SETTLS | CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID) as usize;
        let (id, exit_word) = (thread as usize + self.id, thread as usize + self.exit_word);
        // SAFETY: these are the flags and words of `pthread_create`, and the caller's contract.
        match unsafe { cpu::resume_thread(flags, saved, id, exit_word, tls) } {
            error @ ..0 => Err(io::Error::from_raw_os_error(-error as i32)),
            _ => Ok(()),
        }
    }

    /// Sleeps while `gone` holds `expected`. The kernel's wake-up at a thread's exit is not private.
    pub(in crate::sys) fn wait_until_gone(self, gone: &AtomicU32, expected: u32) {
        let args = [gone.as_ptr() as usize, libc::FUTEX_WAIT as usize, expected as usize, 0];
        // SAFETY: the kernel only reads the word.
        unsafe { syscall(libc::SYS_futex, args) };
    }

    /// Returns whether `thread` ended, and was joined, in time.
    ///
    /// # Safety
    ///
    /// It was resumed, and has not been joined.
    pub(in crate::sys) unsafe fn join(self, thread: libc::pthread_t, timeout: Duration) -> bool {
        let end = (SystemTime::now() + timeout).duration_since(SystemTime::UNIX_EPOCH);
        // SAFETY: the caller's contract.
        unsafe {
            libc::pthread_timedjoin_np(
                thread,
                std::ptr::null_mut(),
                &timespec(end.unwrap_or_default()),
            ) == 0
        }
    }
}

/// `setuid` signals every thread by its id, and waits for each one's handler. If it has read our real
/// id, and we exited with the signal on its way, it would wait for ever. It holds the lock of glibc's
/// cache of stacks throughout, and asking for a thread with an impossible stack passes through that
/// lock. So after this, every such call has either ended or will read the fake id.
fn wait_for_setxid() {
    extern "C" fn never(_: *mut libc::c_void) -> *mut libc::c_void {
        std::process::abort()
    }
    let (mut attributes, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: the attributes are initialised first. No address space has room for that stack.
    unsafe {
        libc::pthread_attr_init(attributes.as_mut_ptr());
        libc::pthread_attr_setstacksize(attributes.as_mut_ptr(), 1 << 60);
        libc::pthread_create(thread.as_mut_ptr(), attributes.as_ptr(), never, std::ptr::null_mut());
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
    }
}
