//! `task_local!` and its keys.

use crate::task::local;
use std::any::Any;
use std::cell::{Cell, RefCell};
use std::fmt;
use std::rc::Rc;

/// Declares values of which each task has its own, in the syntax of [`thread_local!`].
///
/// A value is made on first use and dropped when its task ends, before `join` returns. A plain
/// thread has its own too, and so has each call to [`blocking`](crate::blocking). No task inherits one:
/// the closure of [`run`](crate::run) or `Context::run` is a task of its own, and sees fresh values.
///
/// ```
/// use std::cell::Cell;
///
/// gopark::task_local! {
///     static REQUEST: Cell<u32> = Cell::new(0);
/// }
///
/// gopark::run(|| {
///     REQUEST.set(7);
///     assert_eq!(gopark::run(|| REQUEST.get()), 0);
///     assert_eq!(REQUEST.get(), 7);
/// });
/// ```
#[macro_export]
macro_rules! task_local {
    ($($(#[$meta:meta])* $vis:vis static $name:ident: $type:ty = $init:expr);* $(;)?) => {$(
        $(#[$meta])* $vis static $name: $crate::LocalKey<$type> = $crate::LocalKey::new(|| $init);
    )*};
}

/// A key that [`task_local!`](crate::task_local) declares, which has the example.
pub struct LocalKey<T: 'static> {
    init: fn() -> T,
}

/// The value of a [`LocalKey`] was used during or after its destruction.
///
/// ```
/// gopark::task_local!(static ANSWER: u32 = 42);
///
/// let answer: Result<u32, gopark::task::AccessError> = ANSWER.try_with(|answer| *answer);
/// assert_eq!(answer, Ok(42));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AccessError;

impl fmt::Display for AccessError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a task-local value was used during or after its destruction")
    }
}

impl std::error::Error for AccessError {}

impl<T> LocalKey<T> {
    #[doc(hidden)]
    pub const fn new(init: fn() -> T) -> Self {
        LocalKey { init }
    }

    /// Lends the calling task's value to `f`, which may park.
    ///
    /// # Panics
    ///
    /// If the value is being destroyed, or has been.
    #[track_caller]
    pub fn with<R>(&'static self, f: impl FnOnce(&T) -> R) -> R {
        match self.try_with(f) {
            Ok(result) => result,
            Err(error) => panic!("{error}"),
        }
    }

    /// As [`with`](Self::with), with an error in place of the panic.
    pub fn try_with<R>(&'static self, f: impl FnOnce(&T) -> R) -> Result<R, AccessError> {
        let value = local::get(std::ptr::from_ref(self).addr(), &|| Rc::new((self.init)()));
        value.as_deref().and_then(<dyn Any>::downcast_ref).map(f).ok_or(AccessError)
    }
}

impl<T> LocalKey<Cell<T>> {
    /// Copies the value.
    pub fn get(&'static self) -> T
    where
        T: Copy,
    {
        self.with(Cell::get)
    }

    /// Sets the value.
    pub fn set(&'static self, value: T) {
        self.replace(value);
    }

    /// Sets the value, and returns the old one.
    pub fn replace(&'static self, value: T) -> T {
        self.with(|cell| cell.replace(value))
    }

    /// Takes the value, and leaves the default.
    pub fn take(&'static self) -> T
    where
        T: Default,
    {
        self.with(Cell::take)
    }
}

impl<T> LocalKey<RefCell<T>> {
    /// Lends the value.
    pub fn with_borrow<R>(&'static self, f: impl FnOnce(&T) -> R) -> R {
        self.with(|cell| f(&cell.borrow()))
    }

    /// Lends the value, to be changed.
    pub fn with_borrow_mut<R>(&'static self, f: impl FnOnce(&mut T) -> R) -> R {
        self.with(|cell| f(&mut cell.borrow_mut()))
    }

    /// Sets the value.
    pub fn set(&'static self, value: T) {
        self.replace(value);
    }

    /// Sets the value, and returns the old one.
    pub fn replace(&'static self, value: T) -> T {
        self.with(|cell| cell.replace(value))
    }

    /// Takes the value, and leaves the default.
    pub fn take(&'static self) -> T
    where
        T: Default,
    {
        self.with(RefCell::take)
    }
}

crate::opaque_debug!(LocalKey<T>);
