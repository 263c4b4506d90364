//! Threads that libc starts.
//!
//! One that std starts inherits its creator's capture of output. Under `cargo test`, all that a worker
//! prints would go to the test that happened to start the runtime, and be lost if that one passed.

#![allow(unsafe_code)]

use super::memory::{self, Mapping, guard_size, page_size};
use super::process::{self, RawStderr};
use super::signal::SignalStack;
use super::{direct, os};
use libc::{c_int, c_void, pthread_attr_t, pthread_t};
use std::cell::Cell;
use std::ffi::CString;
use std::io::{self, Write};
use std::mem::{ManuallyDrop, MaybeUninit};
use std::ops::Range;
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering::*};
use std::sync::{Arc, OnceLock};

/// A thread that runs a closure. Dropping this lets it run on.
pub struct Thread {
    /// A `pthread_t`, which on some systems is a pointer and not `Send`.
    id: usize,
    finished: Arc<AtomicBool>,
}

crate::opaque_debug!(Thread);

/// What a new thread gets from its creator.
struct Launch {
    name: &'static str,
    stack_size: usize,
    signal_stack: SignalStack,
    finished: Arc<AtomicBool>,
    body: Box<dyn FnOnce() + Send>,
}

/// What the report of an overflow needs.
#[derive(Clone, Copy)]
struct OwnStack {
    name: &'static str,
    size: usize,
    /// The lowest address that the thread may use.
    limit: usize,
}

thread_local! {
    static OWN_STACK: Cell<Option<OwnStack>> = const { Cell::new(None) };
}

impl Thread {
    /// Runs `body` with `stack_size` bytes for its frames. If it unwinds, the process aborts.
    ///
    /// The kernel, and so `top` and debuggers, know the thread by `name`. std has no way to be told.
    pub fn start(
        name: &'static str,
        stack_size: usize,
        body: impl FnOnce() + Send + 'static,
    ) -> io::Result<Thread> {
        let whole_size = (stack_size + stack_overhead()?).next_multiple_of(page_size());
        memory::check_room(whole_size, memory::LEFT_BY_THREADS)?;
        let finished = Arc::new(AtomicBool::new(false));
        let launch = Box::into_raw(Box::new(Launch {
            name,
            stack_size,
            signal_stack: SignalStack::new()?,
            finished: Arc::clone(&finished),
            body: Box::new(body),
        }));
        // SAFETY: `main` takes over the box. If there is no thread, the box is still ours.
        unsafe {
            match create(StackFrom::Libc(whole_size), main, launch.cast()) {
                Ok(id) => Ok(Thread { id: id as usize, finished }),
                Err(cause) => {
                    drop(Box::from_raw(launch));
                    Err(cause)
                }
            }
        }
    }

    /// Whether its body has returned.
    pub fn is_finished(&self) -> bool {
        self.finished.load(Acquire)
    }

    /// Waits until the thread has exited, and its thread-locals are destroyed.
    pub fn join(self) {
        let thread = ManuallyDrop::new(self);
        // SAFETY: it is neither joined nor detached yet, and the field is not used again.
        let status = unsafe {
            drop(ptr::read(&thread.finished));
            libc::pthread_join(thread.id as pthread_t, ptr::null_mut())
        };
        assert_eq!(status, 0, "a thread cannot join itself");
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        // SAFETY: it is neither joined nor detached yet.
        unsafe { libc::pthread_detach(self.id as pthread_t) };
    }
}

extern "C" fn main(launch: *mut c_void) -> *mut c_void {
    // SAFETY: `start` gave us the box.
    let launch = unsafe { Box::from_raw(launch.cast::<Launch>()) };
    let Launch { name, stack_size, signal_stack, finished, body } = *launch;
    os::name_thread(&CString::new(name).unwrap_or_default());
    OWN_STACK.set(os::stack_limit().map(|limit| OwnStack { name, size: stack_size, limit }));
    // Unwinding would free what others still use, such as a worker that is on a lane.
    let abort = AbortOnDrop;
    signal_stack.serve(move || {
        body();
        std::mem::forget(abort);
    });
    finished.store(true, Release);
    ptr::null_mut()
}

struct AbortOnDrop;

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        process::abort();
    }
}

/// For the handler of memory faults. Aborts with a report if `address` is in the guard of the caller, a
/// [`Thread`].
pub(super) fn check_for_overflow(address: usize) {
    let Some(OwnStack { name, size, limit }) = OWN_STACK.get() else { return };
    // Some versions of libc count the guard as part of the stack.
    if (limit - guard_size()..limit + page_size()).contains(&address) {
        let kib = size >> 10;
        let _ =
            writeln!(RawStderr, "gopark: thread '{name}' has overflowed its stack of {kib} KiB.");
        process::abort();
    }
}

/// How much of a thread's stack libc takes, for its descriptor and for the thread-locals.
///
/// No public call tells, and glibc's tunables add to it. So a thread is started to look.
pub(super) fn stack_overhead() -> io::Result<usize> {
    /// Enough for all but a rare program.
    const FIRST_SIZE: usize = 256 << 10;
    /// No thread-locals take this much, so libc has another reason to refuse.
    const LAST_SIZE: usize = 1 << 30;
    /// libc accepts a stack of which next to nothing is left. This lies below what it is given.
    const UNDECLARED: usize = 64 << 10;
    /// For the frames between the start of a thread and its real work.
    const MARGIN: usize = 8 << 10;
    static OVERHEAD: OnceLock<usize> = OnceLock::new();
    extern "C" fn tell_depth(_: *mut c_void) -> *mut c_void {
        ptr::without_provenance_mut(direct::stack_pointer())
    }
    if let Some(&overhead) = OVERHEAD.get() {
        return Ok(overhead);
    }
    let mut size = FIRST_SIZE;
    loop {
        let mapping = Mapping::new(UNDECLARED + size)?;
        let top = mapping.range().end;
        // SAFETY: the mapping is new, and outlives the thread.
        match unsafe { run_on(top - size..top, tell_depth, ptr::null_mut()) } {
            Ok(depth) => return Ok(*OVERHEAD.get_or_init(|| top - depth.addr() + MARGIN)),
            Err(cause) if cause.raw_os_error() == Some(libc::EINVAL) && size < LAST_SIZE => {
                size *= 2;
            }
            Err(cause) => return Err(cause),
        }
    }
}

/// What a thread runs.
type Main = extern "C" fn(*mut c_void) -> *mut c_void;

/// Where a thread's stack comes from.
pub(super) enum StackFrom {
    /// libc maps this many bytes, with a guard, and frees them.
    Libc(usize),
    Caller(Range<usize>),
}

/// Runs `main` on a new thread, and waits for its result.
///
/// # Safety
///
/// As for [`create`].
pub(super) unsafe fn run_on(
    stack: Range<usize>,
    main: Main,
    argument: *mut c_void,
) -> io::Result<*mut c_void> {
    let mut result = ptr::null_mut();
    // SAFETY: the caller's contract.
    unsafe { libc::pthread_join(create(StackFrom::Caller(stack), main, argument)?, &mut result) };
    Ok(result)
}

/// # Safety
///
/// A stack of the caller's is writable memory that nothing else uses until the thread is joined, and
/// `main` may be given `argument`.
pub(super) unsafe fn create(
    stack: StackFrom,
    main: Main,
    argument: *mut c_void,
) -> io::Result<pthread_t> {
    // The libc crate declares it only for Linux.
    unsafe extern "C" {
        fn pthread_attr_setstack(of: *mut pthread_attr_t, start: *mut c_void, size: usize)
        -> c_int;
    }
    let mut attributes = MaybeUninit::uninit();
    let attributes = attributes.as_mut_ptr();
    let mut thread = MaybeUninit::uninit();
    // SAFETY: the attributes are initialised first, and `thread` is if the status is 0.
    unsafe {
        libc::pthread_attr_init(attributes);
        let mut status = match stack {
            StackFrom::Libc(size) => libc::pthread_attr_setstacksize(attributes, size),
            StackFrom::Caller(at) => pthread_attr_setstack(attributes, at.start as _, at.len()),
        };
        if status == 0 {
            status = libc::pthread_create(thread.as_mut_ptr(), attributes, main, argument);
        }
        libc::pthread_attr_destroy(attributes);
        if status != 0 {
            return Err(io::Error::from_raw_os_error(status));
        }
        direct::prepare_for_setuid();
        Ok(thread.assume_init())
    }
}
