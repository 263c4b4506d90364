//! What the guards of both locks have in common.

/// Gives a newtype of one of lock_api's guards its traits, and `map` and `try_map` into `$mapped`.
/// With `mut`, it is a guard that may write.
macro_rules! guard {
    ($guard:ident, $mapped:ident, mut) => {
        guard!(@shared $guard, $mapped, mut);

        impl<T: ?Sized> std::ops::DerefMut for $guard<'_, T> {
            #[inline]
            fn deref_mut(&mut self) -> &mut T {
                &mut self.0
            }
        }
    };
    ($guard:ident, $mapped:ident) => {
        guard!(@shared $guard, $mapped,);
    };
    (@shared $guard:ident, $mapped:ident, $($mut:tt)?) => {
        impl<'a, T: ?Sized> $guard<'a, T> {
            /// Narrows the guard to a part of the value. The lock stays held.
            #[inline]
            pub fn map<U: ?Sized>(
                guard: Self,
                part: impl FnOnce(&$($mut)? T) -> &$($mut)? U,
            ) -> $mapped<'a, U> {
                $mapped(lock_api::$guard::map(guard.0, part))
            }

            /// As [`map`](Self::map), but gives the guard back if there is no such part.
            #[inline]
            pub fn try_map<U: ?Sized>(
                guard: Self,
                part: impl FnOnce(&$($mut)? T) -> Option<&$($mut)? U>,
            ) -> Result<$mapped<'a, U>, Self> {
                lock_api::$guard::try_map(guard.0, part).map($mapped).map_err($guard)
            }
        }

        impl<T: ?Sized> std::ops::Deref for $guard<'_, T> {
            type Target = T;

            #[inline]
            fn deref(&self) -> &T {
                &self.0
            }
        }

        impl<T: ?Sized + std::fmt::Debug> std::fmt::Debug for $guard<'_, T> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                T::fmt(self, f)
            }
        }

        impl<T: ?Sized + std::fmt::Display> std::fmt::Display for $guard<'_, T> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                T::fmt(self, f)
            }
        }
    };
}

pub(crate) use guard;

/// The bounds of the locks and guards. Each program here would be a data race or a dangling
/// reference.
///
/// A lock does not carry to another task what may not go there:
///
/// ```compile_fail,E0277
/// fn shared(_: impl Sync) {}
/// shared(gopark::sync::Mutex::new(std::rc::Rc::new(0)));
/// ```
/// ```compile_fail,E0277
/// fn sent(_: impl Send) {}
/// sent(gopark::sync::Mutex::new(std::rc::Rc::new(0)));
/// ```
/// ```compile_fail,E0277
/// fn shared(_: impl Sync) {}
/// shared(gopark::sync::RwLock::new(std::cell::Cell::new(0)));
/// ```
/// ```compile_fail,E0277
/// fn shared(_: impl Sync) {}
/// shared(gopark::sync::OnceLock::from(std::cell::Cell::new(0)));
/// ```
///
/// Nor does a guard:
///
/// ```compile_fail,E0277
/// fn sent(_: impl Send) {}
/// sent(gopark::sync::Mutex::new(std::rc::Rc::new(0)).lock());
/// ```
/// ```compile_fail,E0277
/// fn shared(_: impl Sync) {}
/// shared(gopark::sync::Mutex::new(std::cell::Cell::new(0)).lock());
/// ```
/// ```compile_fail,E0277
/// fn sent(_: impl Send) {}
/// sent(gopark::sync::RwLock::new(std::cell::Cell::new(0)).read());
/// ```
/// ```compile_fail,E0277
/// fn shared(_: impl Sync) {}
/// shared(gopark::sync::RwLock::new(std::cell::Cell::new(0)).write());
/// ```
/// ```compile_fail,E0277
/// use gopark::sync::{Mutex, MutexGuard};
/// fn sent(_: impl Send) {}
/// sent(MutexGuard::map(Mutex::new((std::rc::Rc::new(0),)).lock(), |all| &mut all.0));
/// ```
/// ```compile_fail,E0277
/// use gopark::sync::{RwLock, RwLockReadGuard};
/// fn sent(_: impl Send) {}
/// sent(RwLockReadGuard::map(RwLock::new((std::cell::Cell::new(0),)).read(), |all| &all.0));
/// ```
///
/// A guard does not outlive its lock, a reader does not write, and a writer cannot store what lives
/// less long than the value:
///
/// ```compile_fail,E0597
/// let guard = {
///     let mutex = gopark::sync::Mutex::new(0);
///     mutex.lock()
/// };
/// ```
/// ```compile_fail,E0594
/// *gopark::sync::RwLock::new(0).read() = 1;
/// ```
/// ```compile_fail
/// use gopark::sync::MappedMutexGuard;
/// fn shorten<'a>(guard: MappedMutexGuard<'a, &'static str>) -> MappedMutexGuard<'a, &'a str> {
///     guard
/// }
/// ```
///
/// A wait lets others change the value, so no reference lasts across it, and it takes no guard that
/// points into the value:
///
/// ```compile_fail,E0502
/// let mutex = gopark::sync::Mutex::new(vec![0]);
/// let mut guard = mutex.lock();
/// let first = &guard[0];
/// gopark::sync::Cond::new().wait(&mut guard);
/// println!("{first}");
/// ```
/// ```compile_fail,E0277
/// use gopark::sync::{Cond, Mutex, MutexGuard};
/// let mutex = Mutex::new(vec![0]);
/// Cond::new().wait(&mut MutexGuard::map(mutex.lock(), |all| &mut all[0]));
/// ```
#[cfg(doctest)]
struct Bounds;
