//! The locks for the runtime's own state.
//!
//! They hold up the thread, so nothing parks, and no user code runs, while one is held.
//!
//! [`Lock`] is for short work in memory: mostly a few dozen instructions, and at times a walk along a
//! list or the growth of a buffer. It keeps no list of sleepers, so its release is a plain store, which
//! halves the cost of a channel operation. A core that loses the race backs off for long and leaves the
//! cache line alone, so the winner gets through many operations at full speed.
//!
//! [`SlowLock`] is for what is held across a system call. The exceptions are rare: a timer that spawns a
//! task may map memory or, at shutdown, wake a worker under its heap's `Lock`.

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard};

#[cfg(not(gopark_loom))]
mod raw {
    use crate::sys::fork;
    use std::sync::atomic::{AtomicBool, Ordering::*};
    use std::thread;
    use std::time::Duration;

    pub(super) struct RawLock(AtomicBool);

    impl RawLock {
        pub(super) const fn new() -> RawLock {
            RawLock(AtomicBool::new(false))
        }

        #[inline]
        pub(super) fn try_acquire(&self) -> bool {
            !self.0.swap(true, Acquire)
        }

        #[inline]
        pub(super) fn acquire(&self) {
            if !self.try_acquire() {
                self.acquire_contended();
            }
        }

        #[cold]
        fn acquire_contended(&self) {
            for round in 0u64.. {
                match round {
                    // Some 50 us in all, by when a holder that runs has let go.
                    0..12 => crate::util::shim::spin(16 << round.min(4)),
                    // The kernel has taken the holder's core, perhaps to give it to us.
                    12..24 => thread::yield_now(),
                    24 => fork::exit_if_alone(fork::OWN_LOCK, || self.0.load(Relaxed)),
                    // A holder of lower priority gets no core by a yield.
                    _ => thread::sleep(Duration::from_micros(50)),
                }
                if !self.0.load(Relaxed) && self.try_acquire() {
                    return;
                }
            }
        }

        #[inline]
        pub(super) fn release(&self) {
            self.0.store(false, Release);
        }
    }
}

#[cfg(gopark_loom)]
mod raw {
    use loom::sync::MutexGuard;

    /// One token, which the holder has taken out.
    pub(super) struct RawLock(loom::sync::Mutex<()>, std::cell::Cell<Option<Token>>);
    type Token = MutexGuard<'static, ()>;

    // SAFETY: only the holder touches the token, and loom runs all its threads on one.
    unsafe impl Send for RawLock {}

    impl RawLock {
        pub(super) fn new() -> RawLock {
            RawLock(loom::sync::Mutex::new(()), None.into())
        }

        fn keep(&self, token: MutexGuard<'_, ()>) {
            // SAFETY: a guard borrows the lock until `release` has dropped the token.
            self.1.set(Some(unsafe { std::mem::transmute::<MutexGuard<'_, ()>, Token>(token) }));
        }

        pub(super) fn try_acquire(&self) -> bool {
            self.0.try_lock().map(|token| self.keep(token)).is_ok()
        }

        pub(super) fn acquire(&self) {
            self.keep(self.0.lock().unwrap());
        }

        pub(super) fn release(&self) {
            self.1.take();
        }
    }
}

/// A spinning mutex that knows no poison.
pub struct Lock<T> {
    raw: raw::RawLock,
    value: UnsafeCell<T>,
}

// SAFETY: the lock lends the value to one thread at a time.
unsafe impl<T: Send> Sync for Lock<T> {}
// No user code runs under the lock, so a panic leaves nothing half done.
impl<T> std::panic::RefUnwindSafe for Lock<T> {}
impl<T> std::panic::UnwindSafe for Lock<T> {}

impl<T> Lock<T> {
    crate::const_fn! {
        /// An unlocked lock.
        pub fn new(value: T) -> Self {
            Lock { raw: raw::RawLock::new(), value: UnsafeCell::new(value) }
        }
    }

    /// Takes the lock.
    #[inline]
    pub fn lock(&self) -> LockGuard<'_, T> {
        self.raw.acquire();
        LockGuard { lock: self, marker: PhantomData }
    }

    /// Takes the lock if it is free.
    pub fn try_lock(&self) -> Option<LockGuard<'_, T>> {
        self.raw.try_acquire().then(|| LockGuard { lock: self, marker: PhantomData })
    }

    /// Makes a guard for a lock that is held.
    ///
    /// # Safety
    ///
    /// The caller holds the lock through a guard that it forgot, and has no other guard to it.
    #[inline]
    pub unsafe fn assume_locked(&self) -> LockGuard<'_, T> {
        LockGuard { lock: self, marker: PhantomData }
    }
}

impl<T: Default> Default for Lock<T> {
    fn default() -> Self {
        Lock::new(T::default())
    }
}

/// Holds a [`Lock`].
pub struct LockGuard<'a, T> {
    lock: &'a Lock<T>,
    marker: PhantomData<&'a mut T>,
}

impl<T> Deref for LockGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: we hold the lock.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for LockGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: we hold the lock.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T> Drop for LockGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.lock.raw.release();
    }
}

crate::opaque_debug!(Lock<T>, LockGuard<'a, T>, SlowLock<T>);

/// A mutex whose waiters sleep, and that knows no poison.
#[derive(Default)]
pub struct SlowLock<T>(Mutex<T>);

impl<T> SlowLock<T> {
    /// An unlocked lock.
    pub const fn new(value: T) -> Self {
        SlowLock(Mutex::new(value))
    }

    /// Takes the lock.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        crate::sys::fork::lock(&self.0)
    }

    /// Our threads abort sooner than unwind, so the locks that they try are never poisoned.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock().ok()
    }
}
