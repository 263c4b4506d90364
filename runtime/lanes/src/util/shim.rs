//! Atomics and cells that are loom's under `--cfg gopark_loom`, so that the models check the real
//! code.

#[cfg(gopark_loom)]
pub use loom::{
    cell::UnsafeCell,
    sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, AtomicUsize, fence},
};
#[cfg(not(gopark_loom))]
pub use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, AtomicUsize, fence};

/// `std::cell::UnsafeCell` with the interface of loom's.
#[cfg(not(gopark_loom))]
#[derive(Debug)]
pub struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

#[cfg(not(gopark_loom))]
impl<T> UnsafeCell<T> {
    /// Wraps `value`.
    pub const fn new(value: T) -> Self {
        Self(std::cell::UnsafeCell::new(value))
    }

    /// Lends a pointer to the value.
    #[inline]
    pub fn with_mut<R>(&self, f: impl FnOnce(*mut T) -> R) -> R {
        f(self.0.get())
    }

    /// Unwraps the value.
    pub fn into_inner(self) -> T {
        self.0.into_inner()
    }
}

/// Declares a `const fn`, except under loom, whose atomics cannot be made at compile time.
#[macro_export]
macro_rules! const_fn {
    ($(#[$meta:meta])* $vis:vis fn $($rest:tt)*) => {
        #[cfg(not(gopark_loom))]
        $(#[$meta])* $vis const fn $($rest)*
        #[cfg(gopark_loom)]
        $(#[$meta])* $vis fn $($rest)*
    };
}

/// Spends `rounds` times some tens of nanoseconds without touching memory.
#[inline]
pub fn spin(rounds: u32) {
    (0..rounds).for_each(|_| std::hint::spin_loop());
}

/// Runs a loom model, with a bound on preemptions unless `LOOM_MAX_PREEMPTIONS` sets one.
#[cfg(gopark_loom)]
pub fn model(model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(3);
    builder.check(model);
}
