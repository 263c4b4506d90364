//! A signal's handler, and the way back to its default action.
//!
//! `signal-hook-registry` installs one handler for each signal, which calls those of all crates, and it
//! never installs that a second time. So a reset keeps the handler, for the next listener to put back.

#![allow(unsafe_code)]

use crate::Signal;
use gopark_runtime::layer::forward_signal;
use std::fs::File;
use std::{io, mem};

pub(crate) struct Handler {
    pub(crate) signal: Signal,
    /// What the kernel had, while the signal has its default action.
    set_aside: Option<libc::sigaction>,
}

impl Handler {
    /// Has `signal` write its number to `pipe`.
    pub(crate) fn install(signal: Signal, pipe: &'static File) -> io::Result<Handler> {
        forward_signal(signal.as_raw(), pipe)?;
        Ok(Handler { signal, set_aside: None })
    }

    /// Gives the signal its default action.
    pub(crate) fn set_aside(&mut self) -> io::Result<()> {
        // To a Rust program the default for these is to be ignored. A handler does that as well, and
        // other crates keep theirs: tokio needs `SIGCHLD`, and so may `gopark::process`.
        let is_ignored = matches!(self.signal, Signal::Child | Signal::Pipe | Signal::WindowChange);
        if !is_ignored && self.set_aside.is_none() {
            // SAFETY: zeroes are a valid `sigaction`, with no flags and an empty mask.
            let mut default: libc::sigaction = unsafe { mem::zeroed() };
            default.sa_sigaction = libc::SIG_DFL;
            self.set_aside = Some(self.swap_action(&default)?);
        }
        Ok(())
    }

    /// Undoes [`set_aside`](Self::set_aside).
    pub(crate) fn put_back(&mut self) -> io::Result<()> {
        if let Some(action) = &self.set_aside {
            self.swap_action(action)?;
        }
        self.set_aside = None;
        Ok(())
    }

    fn swap_action(&self, new: &libc::sigaction) -> io::Result<libc::sigaction> {
        let mut old = *new;
        // SAFETY: both pointers are valid, and `new` is the default or came from the kernel.
        match unsafe { libc::sigaction(self.signal.as_raw(), new, &mut old) } {
            0 => Ok(old),
            _ => Err(io::Error::last_os_error()),
        }
    }
}
