//! A thread that exists only for its thread-local storage.
//!
//! A direct lane's thread lends it. On glibc that thread is *suspended*, and the kernel knows nothing of
//! it. Elsewhere, or if a trial of that fails, it sleeps. A portable lane's thread serves its
//! [mailbox](super::mailbox).

#![allow(unsafe_code)]

use super::direct::{self, Layout};
use super::mailbox::Mailbox;
use super::memory::{Mapping, page_size};
use super::thread::{self, StackFrom};
use super::{futex, signal};
use libc::c_void;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::*};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

// `Control::state`. The kernel writes the first, as a thread that is being suspended exits.
const IDLE: u32 = 0;
const STARTING: u32 = 1;
const ENDING: u32 = 2;

/// The trial takes a tenth of a millisecond. Only a join that would never return takes this long.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(2);
/// What the destructors of a lane's thread-locals get: as much as a task.
pub(super) const LEAST_STACK_SIZE: usize = 256 << 10;

/// How idle threads wait.
#[derive(Clone, Copy)]
pub(crate) struct Mode(Way);

#[derive(Clone, Copy)]
enum Way {
    Suspended(Layout),
    Sleeps,
    Serves,
}

/// The addresses that a worker needs to use an idle thread's storage.
#[derive(Clone, Copy)]
pub(crate) struct Storage {
    /// Its thread pointer, or for a portable lane its mailbox. Never 0.
    pub(crate) address: usize,
    pub(crate) worker_tls: usize,
}

/// What a thread and its owner share.
struct Control {
    mode: Mode,
    stack: Range<usize>,
    state: AtomicU32,
    storage: OnceLock<Storage>,
    saved: AtomicUsize,
    mailbox: Mailbox,
}

/// Dropping it leaks the thread, whose stack must then stay mapped.
pub(crate) struct IdleThread {
    thread: usize,
    control: Arc<Control>,
}

impl Mode {
    pub(crate) const SLEEPING: Mode = Mode(Way::Sleeps);
    pub(crate) const PORTABLE: Mode = Mode(Way::Serves);

    /// Suspension, if one thread comes through the whole of it. An error is no verdict.
    pub(crate) fn best() -> io::Result<Mode> {
        static BEST: OnceLock<Mode> = OnceLock::new();
        if let Some(&mode) = BEST.get() {
            return Ok(mode);
        }
        // valgrind takes the stack of a thread that has exited for dead.
        let mode = if super::process::in_valgrind() { Mode::SLEEPING } else { Mode::by_trial()? };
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
        let stack = Mapping::new(stack_size(0)?)?;
        let mut place = (stack.range(), None);
        // SAFETY: the stack is a new mapping, and both it and `place` outlive the thread.
        unsafe { thread::run_on(stack.range(), find, (&raw mut place).cast()) }?;
        let Some(mode) = place.1.map(Way::Suspended).map(Mode) else { return Ok(Mode::SLEEPING) };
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

    /// Whether code runs on an idle thread's stack: the handlers of signals.
    pub(crate) fn needs_guard(self) -> bool {
        matches!(self.0, Way::Serves)
    }

    /// Whether each idle thread is a thread to the kernel too.
    pub(crate) fn is_sleeping(self) -> bool {
        !matches!(self.0, Way::Suspended(_))
    }
}

/// The size of stack that leaves this much `room` below a thread's thread-locals, and enough for their
/// destructors.
pub(crate) fn stack_size(room: usize) -> io::Result<usize> {
    Ok((room.max(LEAST_STACK_SIZE) + thread::stack_overhead()?).next_multiple_of(page_size()))
}

/// While its storage is lent, this must touch no thread-local.
extern "C" fn main(control: *mut c_void) -> *mut c_void {
    // SAFETY: `start` gave us a share.
    let control = unsafe { Arc::from_raw(control.cast::<Control>()) };
    let Control { mode, stack, state, storage, saved, mailbox } = &*control;
    let address = std::ptr::from_ref(mailbox).expose_provenance();
    storage.get_or_init(|| match mode.0 {
        Way::Serves => Storage { address, worker_tls: 0 },
        _ => direct::lend_storage(mode.is_sleeping()),
    });
    let turn_idle = || {
        state.store(IDLE, Release);
        futex::wake(state);
    };
    match mode.0 {
        // SAFETY: this is a new thread, on a stack of `stack_size`, and it keeps `control` alive.
        Way::Suspended(layout) => unsafe { layout.suspend(stack, saved, state) },
        Way::Sleeps => {
            signal::block_all();
            turn_idle();
            while state.load(Acquire) == IDLE {
                futex::wait(state, IDLE, None);
            }
        }
        Way::Serves => {
            turn_idle();
            // SAFETY: tasks have their own stacks, so the thread comes nowhere near the end of this one.
            unsafe { signal::with_signal_stack(stack.start, || mailbox.serve()) };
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
        let control = Arc::new(Control {
            mode,
            stack: stack.clone(),
            state,
            storage,
            saved,
            mailbox: Mailbox::default(),
        });
        let theirs = Arc::into_raw(Arc::clone(&control));
        // SAFETY: the caller's contract. If there is no thread, its share is still ours.
        let thread = unsafe {
            thread::create(StackFrom::Caller(stack), main, theirs.cast_mut().cast())
                .inspect_err(|_| drop(Arc::from_raw(theirs)))
        }?;
        Ok(IdleThread { thread: thread as usize, control })
    }

    /// Whether `storage` would return at once.
    pub(crate) fn is_ready(&self) -> bool {
        self.control.state.load(Relaxed) != STARTING
    }

    /// Waits until the thread has let go of its storage.
    pub(crate) fn storage(&self) -> Storage {
        let Control { mode, state, storage, .. } = &*self.control;
        while state.load(Acquire) == STARTING {
            match mode.0 {
                Way::Suspended(layout) => layout.wait_until_gone(state, STARTING),
                _ => futex::wait(state, STARTING, None),
            }
        }
        *storage.get().expect("a thread publishes its storage first")
    }

    /// Where the part of its stack ends that it has no use for until it is told to end.
    pub(crate) fn unused_below(&self) -> Option<usize> {
        self.storage();
        (!self.control.mode.is_sleeping()).then(|| self.control.saved.load(Relaxed) & !63)
    }

    /// Lets the thread run its destructors and exit. If this fails, it is as it was.
    ///
    /// # Safety
    ///
    /// Nobody uses its storage or will, its stack has a guard if destructors may overflow it, and
    /// no earlier call has succeeded.
    pub(crate) unsafe fn end(&self) -> io::Result<()> {
        let (storage, Control { mode, state, saved, mailbox, .. }) =
            (self.storage(), &*self.control);
        // SAFETY: the caller's contract.
        unsafe {
            match mode.0 {
                Way::Serves => mailbox.close(),
                Way::Sleeps => {
                    direct::take_storage_back(storage);
                    state.store(ENDING, Release);
                    futex::wake(state);
                }
                Way::Suspended(layout) => {
                    direct::take_storage_back(storage);
                    layout.resume(self.thread as _, storage.address, saved.load(Relaxed))?;
                }
            }
        }
        Ok(())
    }

    /// Waits for a thread that was told to end. Gives it back if the time runs out, which for one that
    /// was a kernel thread all along it does at once.
    pub(crate) fn join(self, timeout: Option<Duration>) -> Result<(), IdleThread> {
        let thread = self.thread as libc::pthread_t;
        // SAFETY: the thread is joinable, since a join that succeeds consumes it.
        let joined = unsafe {
            match (timeout, self.control.mode.0) {
                (None, _) => libc::pthread_join(thread, std::ptr::null_mut()) == 0,
                (Some(timeout), Way::Suspended(layout)) => layout.join(thread, timeout),
                (Some(_), _) => false,
            }
        };
        if joined { Ok(()) } else { Err(self) }
    }
}
