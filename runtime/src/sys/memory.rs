//! Address space for stacks, and the two ways to put a guard below one.

use super::check;
use std::io;
use std::ops::Range;
use std::ptr;
use std::sync::OnceLock;

/// Linux 6.13 and later: makes pages fault without splitting their mapping.
const MADV_GUARD_INSTALL: libc::c_int = 102;
const MADV_POPULATE_READ: libc::c_int = 22;

pub(crate) fn page_size() -> usize {
    // SAFETY: the call takes no pointers.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Private, zeroed memory that is committed by touch, without huge pages.
pub(crate) struct Mapping(Range<usize>);

impl Mapping {
    pub(crate) fn new(len: usize) -> io::Result<Mapping> {
        Mapping::with_protection(len, libc::PROT_READ | libc::PROT_WRITE)
    }

    /// Address space alone, which cannot be read or written.
    pub(crate) fn reserve(len: usize) -> io::Result<Mapping> {
        Mapping::with_protection(len, libc::PROT_NONE)
    }

    fn with_protection(len: usize, protection: libc::c_int) -> io::Result<Mapping> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_STACK;
        // SAFETY: a new anonymous mapping overlaps nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, protection, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            let cause = io::Error::last_os_error();
            let limits = match cause.raw_os_error() {
                Some(libc::EAGAIN) => "mlockall locks every stack: see `ulimit -l`",
                _ => "see `ulimit -v`, vm.overcommit_memory and vm.max_map_count",
            };
            return Err(io::Error::new(cause.kind(), format!("mmap: {cause} ({limits})")));
        }
        // SAFETY: the range is ours. A kernel without huge pages refuses, which suits us.
        unsafe { libc::madvise(start, len, libc::MADV_NOHUGEPAGE) };
        Ok(Mapping(start as usize..start as usize + len))
    }

    #[inline]
    pub(crate) fn range(&self) -> Range<usize> {
        self.0.clone()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and whoever used it did so through unsafe code that it outlived.
        unsafe { libc::munmap(self.0.start as _, self.0.len()) };
    }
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
            // SAFETY: the page is ours alone. The kernel cannot fault it in if it is guarded. A call
            // that takes its contents would do too, but valgrind would read them first.
            let works = Mapping::new(page_size()).is_ok_and(|page| unsafe {
                GuardKind::Marker.install(page.range()).is_ok()
                    && check(libc::madvise(page.0.start as _, page.0.len(), MADV_POPULATE_READ))
                        .is_err_and(|error| error.raw_os_error() == Some(libc::EFAULT))
            });
            if works { GuardKind::Marker } else { GuardKind::Mapping }
        })
    }

    /// # Safety
    ///
    /// `range` is whole pages of a live mapping that nothing uses.
    pub(crate) unsafe fn install(self, range: Range<usize>) -> io::Result<()> {
        let (start, len) = (range.start as _, range.len());
        // SAFETY: the caller's contract.
        let result = check(unsafe {
            match self {
                GuardKind::Marker => libc::madvise(start, len, MADV_GUARD_INSTALL),
                GuardKind::Mapping => libc::mprotect(start, len, libc::PROT_NONE),
            }
        });
        result.map(drop).map_err(|cause| {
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
    // SAFETY: the caller's contract. It fails for locked memory, which then stays resident.
    unsafe { libc::madvise(range.start as _, range.len(), libc::MADV_DONTNEED) };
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
