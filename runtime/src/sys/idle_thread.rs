//! A thread that exists only for its thread-local storage.
//!
//! On glibc it is [suspended](super::suspend), and the kernel knows nothing of it. Elsewhere, or if
//! a trial of that fails, it sleeps.

use super::memory::Mapping;
use super::setxid::{self, WorkerTls};
use super::suspend::{LEAST_STACK_SIZE, Layout};
use super::{cpu, futex, signal};
use libc::{c_int, c_void};
use std::io;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::*};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

// `Control::state`. The kernel writes the first, as a thread that is being suspended exits.
const IDLE: u32 = 0;
const STARTING: u32 = 1;
const ENDING: u32 = 2;

/// The trial takes a tenth of a millisecond. Only a join that would never return takes this long.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(2);
/// Beside the modules' thread-locals, libc puts its descriptor and some reserve on the stack.
const LIBC_RESERVE: usize = 16 << 10;

/// How idle threads wait.
#[derive(Clone, Copy)]
pub(crate) struct Mode(Option<Layout>);

/// The addresses that a worker needs to use an idle thread's storage.
#[derive(Clone, Copy)]
pub(crate) struct Storage {
    pub(crate) thread_pointer: usize,
    pub(crate) worker_tls: usize,
}

/// What a thread and its owner share.
struct Control {
    mode: Mode,
    stack: Range<usize>,
    state: AtomicU32,
    storage: OnceLock<Storage>,
    saved: AtomicUsize,
}

/// Dropping it leaks the thread, whose stack must then stay mapped.
pub(crate) struct IdleThread {
    thread: usize,
    control: Arc<Control>,
}

impl Mode {
    pub(crate) const SLEEPING: Mode = Mode(None);

    /// Suspension, if one thread comes through the whole of it. An error is no verdict.
    pub(crate) fn best() -> io::Result<Mode> {
        static BEST: OnceLock<Mode> = OnceLock::new();
        if let Some(&mode) = BEST.get() {
            return Ok(mode);
        }
        let mode = Mode::by_trial()?;
        Ok(*BEST.get_or_init(|| mode))
    }

    fn by_trial() -> io::Result<Mode> {
        extern "C" fn find(place: *mut c_void) -> *mut c_void {
            // SAFETY: the place below, which is ours until we are joined; and this is a new thread.
            unsafe {
                let (stack, layout) = &mut *place.cast::<(Range<usize>, Option<Layout>)>();
                *layout = Layout::find(stack);
            }
            std::ptr::null_mut()
        }
        let stack = Mapping::new(stack_size())?;
        let mut place = (stack.range(), None);
        // SAFETY: the stack is a new mapping, and both it and `place` outlive the thread.
        unsafe {
            let thread = create(stack.range(), find, (&raw mut place).cast())?;
            libc::pthread_join(thread, std::ptr::null_mut());
        }
        let mode @ Mode(Some(_)) = Mode(place.1) else { return Ok(Mode::SLEEPING) };
        // SAFETY: the stack is free again, and is leaked unless the thread is joined.
        let thread = unsafe { IdleThread::start(mode, stack.range()) }?;
        thread.storage();
        // SAFETY: nobody has used its storage.
        match unsafe { thread.end() }.map(|()| thread.join(Some(TRIAL_TIMEOUT))) {
            Ok(Ok(())) => Ok(mode),
            failure => {
                std::mem::forget(stack);
                let for_now =
                    failure.err().filter(|cause| cause.kind() == io::ErrorKind::WouldBlock);
                for_now.map_or(Ok(Mode::SLEEPING), Err)
            }
        }
    }

    /// Whether each idle thread is a thread to the kernel too.
    pub(crate) fn is_sleeping(self) -> bool {
        self.0.is_none()
    }
}

/// The size of stack that leaves a thread room for its destructors, below its thread-locals.
pub(crate) fn stack_size() -> usize {
    unsafe extern "C" fn add(info: *mut libc::dl_phdr_info, _: usize, sum: *mut c_void) -> c_int {
        // SAFETY: libc describes a loaded module, and `sum` is the one below.
        unsafe {
            let headers =
                (0..(*info).dlpi_phnum).map(|index| &*(*info).dlpi_phdr.add(index.into()));
            for header in headers.filter(|header| header.p_type == libc::PT_TLS) {
                *sum.cast::<usize>() += (header.p_memsz + header.p_align) as usize;
            }
        }
        0
    }
    static SIZE: OnceLock<usize> = OnceLock::new();
    *SIZE.get_or_init(|| {
        let mut sum = LEAST_STACK_SIZE + LIBC_RESERVE;
        // SAFETY: the callback has the right type, and only adds to `sum`.
        unsafe { libc::dl_iterate_phdr(Some(add), (&raw mut sum).cast()) };
        sum.next_multiple_of(super::memory::page_size())
    })
}

/// # Safety
///
/// `stack` is writable memory that nothing else uses until the thread is joined, and `main` may be
/// given `argument`.
unsafe fn create(
    stack: Range<usize>,
    main: extern "C" fn(*mut c_void) -> *mut c_void,
    argument: *mut c_void,
) -> io::Result<libc::pthread_t> {
    let (mut attributes, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: the attributes are initialised first, and `thread` is if the status is 0.
    unsafe {
        libc::pthread_attr_init(attributes.as_mut_ptr());
        let status = match libc::pthread_attr_setstack(
            attributes.as_mut_ptr(),
            stack.start as _,
            stack.len(),
        ) {
            0 => libc::pthread_create(thread.as_mut_ptr(), attributes.as_ptr(), main, argument),
            error => error,
        };
        libc::pthread_attr_destroy(attributes.as_mut_ptr());
        if status == 0 {
            Ok(thread.assume_init())
        } else {
            Err(io::Error::from_raw_os_error(status))
        }
    }
}

/// From turning idle until it is told to end, this must touch no thread-local.
extern "C" fn main(control: *mut c_void) -> *mut c_void {
    // SAFETY: `start` gave us a share.
    let control = unsafe { Arc::from_raw(control.cast::<Control>()) };
    let Control { mode, stack, state, storage, saved } = &*control;
    let worker_tls = WorkerTls::of_new_lane(mode.is_sleeping());
    storage.get_or_init(|| Storage { thread_pointer: cpu::thread_pointer(), worker_tls });
    if let Mode(Some(layout)) = mode {
        // SAFETY: this is a new thread, on a stack of `stack_size`, and it keeps `control` alive.
        unsafe { layout.suspend(stack, saved, state) };
    } else {
        signal::block_all();
        state.store(IDLE, Release);
        futex::wake(state);
        while state.load(Acquire) == IDLE {
            futex::wait(state, IDLE, None);
        }
    }
    std::ptr::null_mut()
}

impl IdleThread {
    /// Does not wait for the thread, so that several can start side by side.
    ///
    /// # Safety
    ///
    /// `stack` is at least [`stack_size`] bytes that nothing else uses until the thread is joined.
    pub(crate) unsafe fn start(mode: Mode, stack: Range<usize>) -> io::Result<IdleThread> {
        let (state, storage, saved) = (STARTING.into(), OnceLock::new(), 0.into());
        let control = Arc::new(Control { mode, stack: stack.clone(), state, storage, saved });
        let theirs = Arc::into_raw(Arc::clone(&control));
        // SAFETY: the caller's contract. If there is no thread, its share is still ours.
        let thread = unsafe {
            create(stack, main, theirs.cast_mut().cast())
                .inspect_err(|_| drop(Arc::from_raw(theirs)))
        }?;
        setxid::wrap_handler();
        Ok(IdleThread { thread: thread as usize, control })
    }

    /// Waits until the thread has let go of its storage.
    pub(crate) fn storage(&self) -> Storage {
        let Control { mode, state, storage, .. } = &*self.control;
        while state.load(Acquire) == STARTING {
            if mode.is_sleeping() {
                futex::wait(state, STARTING, None);
            } else {
                futex::wait_shared(state, STARTING);
            }
        }
        *storage.get().expect("a thread publishes its storage first")
    }

    /// Lets the thread run its destructors and exit. If this fails, it is as it was.
    ///
    /// # Safety
    ///
    /// Nobody uses its storage or will, its stack has a guard if destructors may overflow it, and
    /// no earlier call has succeeded.
    pub(crate) unsafe fn end(&self) -> io::Result<()> {
        let (storage, Control { mode, state, saved, .. }) = (self.storage(), &*self.control);
        // SAFETY: the caller's contract.
        unsafe {
            WorkerTls::at(storage.worker_tls).set(0);
            if let Mode(Some(layout)) = mode {
                return layout.resume(
                    self.thread as _,
                    storage.thread_pointer,
                    saved.load(Relaxed),
                );
            }
        }
        state.store(ENDING, Release);
        futex::wake(state);
        Ok(())
    }

    /// Waits for a thread that was told to end. Gives it back if the time runs out.
    pub(crate) fn join(self, timeout: Option<Duration>) -> Result<(), IdleThread> {
        let (thread, result) = (self.thread as libc::pthread_t, std::ptr::null_mut());
        let since_epoch = |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).ok();
        // SAFETY: the thread is joinable, since a join that succeeds consumes it.
        let status = unsafe {
            match timeout.and_then(|timeout| since_epoch(SystemTime::now() + timeout)) {
                Some(end) => libc::pthread_timedjoin_np(thread, result, &futex::timespec(end)),
                None => libc::pthread_join(thread, result),
            }
        };
        if status == 0 { Ok(()) } else { Err(self) }
    }
}
