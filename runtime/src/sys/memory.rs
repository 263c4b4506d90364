//! Address space for stacks, and the two ways to put a guard below one.

use super::check;
use std::io;
use std::ops::Range;
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Linux 6.13 and later: makes pages fault without splitting their mapping.
const MADV_GUARD_INSTALL: libc::c_int = 102;

/// Mappings that guards leave to malloc and to threads, which abort when they cannot get one.
const MAPPINGS_LEFT_FREE: usize = 4096;

/// The guards in this process that were made with `mprotect`. Each costs two mappings.
static SPLITTING_GUARDS: AtomicUsize = AtomicUsize::new(0);

pub(crate) fn page_size() -> usize {
    // SAFETY: the call takes no pointers.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Private, zeroed memory that is committed by touch, without huge pages.
pub(crate) struct Mapping {
    range: Range<usize>,
    splitting_guards: AtomicUsize,
}

impl Mapping {
    pub(crate) fn new(len: usize) -> io::Result<Mapping> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_STACK;
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: a new anonymous mapping overlaps nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, protection, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            let cause = io::Error::last_os_error();
            let limits = "see `ulimit -v`, vm.overcommit_memory and vm.max_map_count";
            return Err(io::Error::new(cause.kind(), format!("mmap: {cause} ({limits})")));
        }
        // SAFETY: the range is ours. A kernel without huge pages refuses, which suits us.
        unsafe { libc::madvise(start, len, libc::MADV_NOHUGEPAGE) };
        let start = start as usize;
        Ok(Mapping { range: start..start + len, splitting_guards: AtomicUsize::new(0) })
    }

    pub(crate) fn range(&self) -> Range<usize> {
        self.range.clone()
    }

    /// Makes every access to `range` fault.
    ///
    /// # Safety
    ///
    /// `range` is whole pages of this mapping that nothing uses.
    pub(crate) unsafe fn guard(&self, range: Range<usize>, force_mprotect: bool) -> io::Result<()> {
        // SAFETY: the caller's contract.
        if !force_mprotect && advice_guards() && unsafe { advise(&range, MADV_GUARD_INSTALL) } {
            return Ok(());
        }
        let result = if SPLITTING_GUARDS.load(Relaxed) < splitting_guard_limit() {
            // SAFETY: the caller's contract.
            check(unsafe { libc::mprotect(range.start as _, range.len(), libc::PROT_NONE) })
        } else {
            Err(io::ErrorKind::OutOfMemory.into())
        };
        if let Err(cause) = result {
            let message = format!(
                "cannot guard another stack: {cause}. Without MADV_GUARD_INSTALL (Linux 6.13) each \
                 stack takes two mappings, and vm.max_map_count bounds those"
            );
            return Err(io::Error::new(cause.kind(), message));
        }
        SPLITTING_GUARDS.fetch_add(1, Relaxed);
        self.splitting_guards.fetch_add(1, Relaxed);
        Ok(())
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and whoever used it did so through unsafe code that it outlived.
        unsafe { libc::munmap(self.range.start as _, self.range.len()) };
        SPLITTING_GUARDS.fetch_sub(*self.splitting_guards.get_mut(), Relaxed);
    }
}

/// Gives the pages of `range` back to the kernel. Guards of both kinds survive it.
///
/// # Safety
///
/// `range` is whole pages of live mappings, and nothing needs their contents.
pub(crate) unsafe fn discard(range: Range<usize>) {
    // SAFETY: the caller's contract. It fails for locked memory, which then stays resident.
    unsafe { advise(&range, libc::MADV_DONTNEED) };
}

/// # Safety
///
/// The advice harms nothing that uses `range`.
unsafe fn advise(range: &Range<usize>, advice: libc::c_int) -> bool {
    // SAFETY: the caller's contract.
    unsafe { libc::madvise(range.start as _, range.len(), advice) == 0 }
}

/// Whether `MADV_GUARD_INSTALL` really guards: qemu-user accepts it and does nothing.
fn advice_guards() -> bool {
    static WORKS: OnceLock<bool> = OnceLock::new();
    *WORKS.get_or_init(|| {
        let Ok(page) = Mapping::new(page_size()) else { return false };
        // SAFETY: the page is ours alone. `access` has the kernel read it as a path, which gives
        // EFAULT if it is guarded and ENOENT, for the empty path, if not.
        unsafe {
            advise(&page.range, MADV_GUARD_INSTALL)
                && check(libc::access(page.range.start as _, libc::F_OK))
                    .is_err_and(|error| error.raw_os_error() == Some(libc::EFAULT))
        }
    })
}

fn splitting_guard_limit() -> usize {
    static LIMIT: OnceLock<usize> = OnceLock::new();
    *LIMIT.get_or_init(|| {
        let text = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
        let mappings: usize = text.trim().parse().unwrap_or(65530);
        (mappings - MAPPINGS_LEFT_FREE.min(mappings / 2)) / 2
    })
}
