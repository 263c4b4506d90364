//! A value that is set once.
//!
//! std's cell stores it. Only the closure that our [`Once`] runs sets that cell, and only with a
//! finished value, so std never has to block a thread.

use crate::Once;
use gopark_runtime::layer::{Deadline, polled, sync_point};
use std::fmt;
use std::time::Duration;

/// A cell that is written once. It does the work of Go's `sync.OnceValue`.
///
/// It is used as [`std::sync::OnceLock`] is, but the initialiser may park, and tasks that wait for it
/// park too. If an initialiser panics or is aborted, the cell stays empty and the next one runs.
///
/// ```
/// use gopark::sync::OnceLock;
///
/// static PORT: OnceLock<u16> = OnceLock::new();
///
/// let reader = gopark::spawn(|| *PORT.wait());
/// assert_eq!(*PORT.get_or_init(|| 8080), 8080);
/// assert_eq!(PORT.set(80), Err(80));
/// assert_eq!(reader.join().unwrap(), 8080);
/// ```
#[doc(alias = "OnceValue")]
pub struct OnceLock<T> {
    once: Once,
    cell: std::sync::OnceLock<T>,
}

impl<T> OnceLock<T> {
    gopark_runtime::const_fn! {
        /// An empty cell.
        #[inline]
        pub fn new() -> Self {
            OnceLock { once: Once::new(), cell: std::sync::OnceLock::new() }
        }
    }

    /// The value, if it is there. Never waits.
    #[inline]
    #[track_caller]
    pub fn get(&self) -> Option<&T> {
        sync_point("get");
        polled(self.cell.get())
    }

    /// The value, if it is there, to change.
    #[inline]
    pub fn get_mut(&mut self) -> Option<&mut T> {
        self.cell.get_mut()
    }

    /// Stores `value`, or gives it back if the cell is full. Waits for an initialiser that is running.
    #[track_caller]
    pub fn set(&self, value: T) -> Result<(), T> {
        let mut value = Some(value);
        self.get_or_init(|| value.take().expect("an initialiser runs once"));
        value.map_or(Ok(()), Err)
    }

    /// The value, which `f` makes if the cell is empty.
    ///
    /// Only one initialiser runs at a time, and other callers wait for it. If it panics, the cell stays
    /// empty and the next one runs. One that initialises the same cell again waits for ever.
    #[inline]
    #[track_caller]
    pub fn get_or_init(&self, f: impl FnOnce() -> T) -> &T {
        match self.get() {
            Some(value) => value,
            None => self.initialise(f),
        }
    }

    /// Waits until the value is there.
    #[track_caller]
    pub fn wait(&self) -> &T {
        self.once.wait_force();
        self.value()
    }

    /// Waits until the value is there, for at most `timeout`.
    #[track_caller]
    pub fn wait_timeout(&self, timeout: Duration) -> Option<&T> {
        self.once.wait_until(true, Deadline::after(timeout));
        self.cell.get()
    }

    /// Takes the value out, and leaves the cell empty.
    pub fn take(&mut self) -> Option<T> {
        std::mem::take(self).into_inner()
    }

    /// Unwraps the value.
    pub fn into_inner(self) -> Option<T> {
        self.cell.into_inner()
    }

    #[cold]
    #[track_caller]
    fn initialise(&self, f: impl FnOnce() -> T) -> &T {
        self.once.call_once_force(|_| assert!(self.cell.set(f()).is_ok()));
        self.value()
    }

    fn value(&self) -> &T {
        self.cell.get().expect("the Once completes after the cell is set")
    }
}

impl<T> Default for OnceLock<T> {
    fn default() -> Self {
        OnceLock::new()
    }
}

impl<T> From<T> for OnceLock<T> {
    fn from(value: T) -> Self {
        OnceLock { once: Once::completed(), cell: value.into() }
    }
}

impl<T: Clone> Clone for OnceLock<T> {
    fn clone(&self) -> Self {
        self.get().cloned().map_or_else(OnceLock::new, OnceLock::from)
    }
}

impl<T: PartialEq> PartialEq for OnceLock<T> {
    fn eq(&self, other: &Self) -> bool {
        self.cell == other.cell
    }
}

impl<T: Eq> Eq for OnceLock<T> {}

impl<T: fmt::Debug> fmt::Debug for OnceLock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cell.fmt(f)
    }
}
