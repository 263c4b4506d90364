//! Address space for stacks, and the two ways to put a guard below one.

#![allow(unsafe_code)]

use super::{check, os, posix_only};
use std::io;
use std::ops::Range;
use std::ptr;
use std::sync::OnceLock;

/// The least size of the guard below a stack. C compilers for aarch64 probe the stack only every 64 KiB.
const GUARD_SIZE: usize = if cfg!(target_arch = "aarch64") { 64 << 10 } else { 16 << 10 };

/// The room that tasks' stacks leave. It is too little for glibc to take for a new arena.
pub(crate) const LEFT_BY_STACKS: usize = 48 << 20;
/// The room that threads leave. It is less, so that spare workers can still start when tasks cannot.
pub(crate) const LEFT_BY_THREADS: usize = 24 << 20;

pub(crate) fn page_size() -> usize {
    // SAFETY: the call takes no pointers.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Private, zeroed memory that is committed by touch, without huge pages.
pub struct Mapping(Range<usize>);

impl Mapping {
    /// Maps `len` bytes. The error names the limits that may be the cause.
    pub fn new(len: usize) -> io::Result<Mapping> {
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON | os::MAP_FLAGS;
        // SAFETY: a new anonymous mapping overlaps nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, protection, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            return Err(refused(io::Error::last_os_error()));
        }
        let range = start as usize..start as usize + len;
        os::forbid_huge_pages(range.clone());
        Ok(Mapping(range))
    }

    /// Its addresses.
    #[inline]
    pub fn range(&self) -> Range<usize> {
        self.0.clone()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and whoever used it did so through unsafe code that it outlived.
        unsafe { libc::munmap(self.0.start as _, self.0.len()) };
    }
}

fn refused(cause: io::Error) -> io::Error {
    let limits = match cause.raw_os_error() {
        Some(libc::EAGAIN) => "mlockall locks every stack: see `ulimit -l`",
        _ => "see `ulimit -v`, `ulimit -d`, vm.overcommit_memory and vm.max_map_count",
    };
    io::Error::new(cause.kind(), format!("mmap: {cause} ({limits})"))
}

/// Fails unless `len` more bytes can be mapped, with `left` to spare for malloc. When a stack is refused
/// one task fails, but when malloc is refused the process aborts.
pub(crate) fn check_room(len: usize, left: usize) -> io::Result<()> {
    match os::mappable_bytes() {
        Some(room) if room >= len + left => Ok(()),
        Some(_) => Err(refused(io::Error::from_raw_os_error(libc::ENOMEM))),
        // Trying is only second best: for a moment it takes the very room that it is to keep free.
        None => Mapping::new(len + left).map(drop),
    }
}

/// Keeps malloc from reserving the last of a limited address space for lanes that need little of it.
pub(crate) fn limit_arenas() {
    os::limit_arenas();
}

pub(crate) fn guard_size() -> usize {
    GUARD_SIZE.next_multiple_of(page_size())
}

/// A way to make every access to some pages fault.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum GuardKind {
    /// A mark in the page tables, which costs nothing to keep.
    Marker,
    /// A mapping without access. It splits the one around it, so each takes two of a limited number.
    Mapping,
}

impl GuardKind {
    /// Markers if they really guard: qemu-user accepts the request and does nothing.
    pub(crate) fn best() -> GuardKind {
        static BEST: OnceLock<GuardKind> = OnceLock::new();
        *BEST.get_or_init(|| {
            let guards = |page: Mapping| {
                // SAFETY: the page is ours alone.
                unsafe { os::mark_as_guard(page.range()) }.is_ok() && os::is_guard(page.range())
            };
            // valgrind does not know markers, and dies when it reads into one as it walks a stack.
            let may_try = !posix_only() && !super::process::in_valgrind();
            let works = may_try && Mapping::new(page_size()).is_ok_and(guards);
            if works { GuardKind::Marker } else { GuardKind::Mapping }
        })
    }

    /// # Safety
    ///
    /// `range` is whole pages of a live mapping that nothing uses.
    pub(crate) unsafe fn install(self, range: Range<usize>) -> io::Result<()> {
        // SAFETY: the caller's contract.
        let result = unsafe {
            match self {
                GuardKind::Marker => os::mark_as_guard(range),
                GuardKind::Mapping => {
                    check(libc::mprotect(range.start as _, range.len(), libc::PROT_NONE)).map(drop)
                }
            }
        };
        result.map_err(|cause| {
            let remedy = match (self, cause.raw_os_error()) {
                (GuardKind::Marker, Some(libc::EINVAL)) => {
                    "its memory is locked: call mlockall before the first runtime starts"
                }
                (GuardKind::Marker, _) => "the kernel may be out of memory",
                (GuardKind::Mapping, _) => {
                    "the process may be out of mappings: raise vm.max_map_count"
                }
            };
            io::Error::new(cause.kind(), format!("cannot guard a stack: {cause} ({remedy})"))
        })
    }
}

/// Removes a guard of the kind that is a mapping. Returns whether it did.
///
/// # Safety
///
/// `range` is such a guard, and nothing relies on it.
pub(crate) unsafe fn unprotect(range: Range<usize>) -> bool {
    // SAFETY: the caller's contract.
    unsafe {
        libc::mprotect(range.start as _, range.len(), libc::PROT_READ | libc::PROT_WRITE) == 0
    }
}

/// Gives the pages of `range` back to the kernel. Guards of both kinds survive it.
///
/// # Safety
///
/// `range` is whole pages of live mappings, and nothing needs their contents.
pub(crate) unsafe fn discard(range: Range<usize>) {
    // Only Linux frees pages for `MADV_DONTNEED`. After `MADV_FREE` a kernel takes them when it needs to.
    let advice = if posix_only() { libc::MADV_FREE } else { libc::MADV_DONTNEED };
    // SAFETY: the caller's contract. It fails for locked memory, which then stays resident.
    unsafe { libc::madvise(range.start as _, range.len(), advice) };
}

/// How many guards may be mappings. They get half of `vm.max_map_count`; the rest is for malloc and
/// for threads, which abort the process when they cannot get one.
pub(crate) fn splitting_guard_budget() -> usize {
    static BUDGET: OnceLock<usize> = OnceLock::new();
    *BUDGET.get_or_init(|| {
        let text = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
        text.trim().parse().unwrap_or(65530) / 4
    })
}

crate::opaque_debug!(Mapping);
