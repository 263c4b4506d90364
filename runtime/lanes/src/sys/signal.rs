//! Signal handlers, masks and stacks.

#![allow(unsafe_code)]

use super::check;
use super::memory::{GuardKind, Mapping, page_size};
use libc::{c_int, c_void, siginfo_t};
use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{io, mem, ptr};

pub(super) type Handler = unsafe extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

const FAULTS: [c_int; 2] = [libc::SIGSEGV, libc::SIGBUS];
/// The kernel needs up to 11 KiB for the registers, and the rest is for the handlers of others.
const SIGNAL_STACK_SIZE: usize = 64 * 1024;

struct FaultChain {
    inspect: fn(usize),
    previous: [libc::sigaction; 2],
    /// Whether that handler has had its one call, if it asked for only one.
    was_reset: [AtomicBool; 2],
}

static FAULT_CHAIN: OnceLock<FaultChain> = OnceLock::new();

/// Shows `inspect` the address of every memory fault, in the signal handler. If it returns, the
/// fault goes on to the handler that was there before. Only the first call counts.
pub fn inspect_faults(inspect: fn(usize)) {
    let mut first = false;
    FAULT_CHAIN.get_or_init(|| {
        first = true;
        let previous = FAULTS.map(|signal| swap_action(signal, None));
        FaultChain { inspect, previous, was_reset: Default::default() }
    });
    if first {
        FAULTS.into_iter().for_each(|signal| install(signal, on_fault));
    }
}

unsafe extern "C" fn on_fault(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    let Some(chain) = FAULT_CHAIN.get() else { return };
    // SAFETY: the kernel passes a valid `siginfo_t`. A small positive code means a real fault, which
    // has an address. One that somebody sent has a large one, on Linux none above 0, and on macOS
    // cannot be told apart.
    let address =
        unsafe { (1..1 << 16).contains(&(*info).si_code).then(|| (*info).si_addr() as usize) };
    if let Some(address) = address {
        (chain.inspect)(address);
        super::thread::check_for_overflow(address);
    }
    let index = usize::from(signal == FAULTS[1]);
    let mut previous = chain.previous[index];
    if previous.sa_flags & libc::SA_RESETHAND != 0 && chain.was_reset[index].swap(true, SeqCst) {
        previous.sa_sigaction = libc::SIG_DFL;
    }
    let handler = previous.sa_sigaction;
    if handler == libc::SIG_DFL || handler == libc::SIG_IGN {
        // A real fault happens again on return, and then meets the old disposition.
        swap_action(signal, Some(&previous));
        if address.is_none() {
            // SAFETY: the call takes no pointers.
            unsafe { libc::raise(signal) };
        }
        return;
    }
    // SAFETY: the sets are valid, and the kernel puts the mask back as we return.
    unsafe {
        if previous.sa_flags & libc::SA_NODEFER != 0 {
            let mut only = mem::zeroed();
            libc::sigemptyset(&mut only);
            libc::sigaddset(&mut only, signal);
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &only, ptr::null_mut());
        }
        libc::pthread_sigmask(libc::SIG_BLOCK, &previous.sa_mask, ptr::null_mut());
    }
    if previous.sa_flags & libc::SA_SIGINFO != 0 {
        // SAFETY: with that flag the handler has this type, and expects these arguments.
        unsafe { mem::transmute::<usize, Handler>(handler)(signal, info, context) };
    } else {
        // SAFETY: without that flag the handler takes the signal alone.
        unsafe { mem::transmute::<usize, unsafe extern "C" fn(c_int)>(handler)(signal) };
    }
}

/// The reader and the writer of a pipe for [`forward_signal`]. The reader `blocks` or does not.
pub fn signal_pipe(blocks: bool) -> io::Result<(File, File)> {
    let mut ends = [0; 2];
    // SAFETY: the kernel writes two descriptors, which nobody else owns. `fcntl` takes no pointers.
    unsafe {
        // A child process that starts before the flag is set keeps the pipe open. On macOS that cannot be helped.
        #[cfg(not(target_os = "macos"))]
        check(libc::pipe2(ends.as_mut_ptr(), libc::O_CLOEXEC))?;
        #[cfg(target_os = "macos")]
        check(libc::pipe(ends.as_mut_ptr()))?;
        let [reader, writer] = ends.map(|fd| File::from_raw_fd(fd));
        #[cfg(target_os = "macos")]
        for fd in ends {
            check(libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC))?;
        }
        check(libc::fcntl(writer.as_raw_fd(), libc::F_SETFL, libc::O_NONBLOCK))?;
        if !blocks {
            check(libc::fcntl(reader.as_raw_fd(), libc::F_SETFL, libc::O_NONBLOCK))?;
        }
        Ok((reader, writer))
    }
}

/// Has `signal` write its number to `pipe`, as one byte, beside other crates' handlers. That is all that
/// a handler can safely do. It holds for the life of the process.
pub fn forward_signal(signal: c_int, pipe: &'static File) -> io::Result<()> {
    let (number, fd, process) = (signal as u8, pipe.as_raw_fd(), std::process::id());
    let handler = move || {
        // A forked child has the same pipe, and its signals are not ours.
        if std::process::id() == process {
            // SAFETY: the descriptor is never closed, and the kernel reads one byte.
            unsafe { libc::write(fd, (&raw const number).cast(), 1) };
        }
    };
    // SAFETY: `getpid` and `write` are async-signal-safe, and the registry restores `errno`.
    unsafe { signal_hook_registry::register(signal, handler) }.map(drop)
}

fn install(signal: c_int, handler: Handler) {
    // SAFETY: zeroes are a valid `sigaction`, with an empty mask.
    let mut action: libc::sigaction = unsafe { mem::zeroed() };
    action.sa_sigaction = handler as usize;
    action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART;
    swap_action(signal, Some(&action));
}

fn swap_action(signal: c_int, new: Option<&libc::sigaction>) -> libc::sigaction {
    // SAFETY: zeroes are a valid `sigaction`, and `new` is ours or came from the kernel.
    unsafe {
        let mut old = mem::zeroed();
        libc::sigaction(signal, new.map_or(ptr::null(), ptr::from_ref), &mut old);
        old
    }
}

/// Keeps handlers off the calling thread.
pub(super) fn block_all() {
    // SAFETY: `sigfillset` initialises the set, and the kernel only reads it.
    unsafe {
        let mut all = mem::zeroed();
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, ptr::null_mut());
    }
}

/// A stack for signal handlers, without which none could run once a task's stack is full.
pub(crate) struct SignalStack(Mapping);

impl SignalStack {
    pub(crate) fn new() -> io::Result<SignalStack> {
        let mapping = Mapping::new(page_size() + SIGNAL_STACK_SIZE)?;
        let start = mapping.range().start;
        let guard = start..start + page_size();
        // SAFETY: the first page of a new mapping. A marker is cheaper, but locked memory refuses one.
        unsafe {
            if GuardKind::best().install(guard.clone()).is_err() {
                GuardKind::Mapping.install(guard)?;
            }
        }
        Ok(SignalStack(mapping))
    }

    /// Has the calling thread's handlers use this stack while `body` runs, which must not unwind.
    pub(crate) fn serve(self, body: impl FnOnce()) {
        // SAFETY: the mapping is ours, and lives until the call has returned.
        unsafe { with_signal_stack(self.0.range().end - SIGNAL_STACK_SIZE, body) };
    }
}

/// As [`SignalStack::serve`].
///
/// # Safety
///
/// Nothing else uses the 64 KiB from `start` meanwhile.
pub(super) unsafe fn with_signal_stack(start: usize, body: impl FnOnce()) {
    let ours = libc::stack_t { ss_sp: start as _, ss_flags: 0, ss_size: SIGNAL_STACK_SIZE };
    let mut previous = ours;
    // SAFETY: the caller's contract.
    unsafe { libc::sigaltstack(&ours, &mut previous) };
    body();
    // macOS checks the size even of a stack that is switched off.
    if previous.ss_flags & libc::SS_DISABLE != 0 {
        previous.ss_size = SIGNAL_STACK_SIZE;
    }
    // SAFETY: the kernel gave us `previous`, and its owner outlives this call.
    unsafe { libc::sigaltstack(&previous, ptr::null_mut()) };
}
