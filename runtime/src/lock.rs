//! The lock for the runtime's own short critical sections.
//!
//! It blocks the thread, so nothing parks, and no user code runs, while one is held. Unlike std's it
//! backs off for long before it sleeps: a core that loses the race leaves the cache line alone, and
//! the winner gets through many operations at uncontended speed.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

#[cfg(not(gopark_loom))]
mod raw {
    use crate::sys::futex;
    use std::sync::atomic::{AtomicU32, Ordering::*};

    const FREE: u32 = 0;
    const HELD: u32 = 1;
    const SLEEPERS: u32 = 2;

    pub(super) struct RawLock(AtomicU32);

    impl RawLock {
        pub(super) const fn new() -> RawLock {
            RawLock(AtomicU32::new(FREE))
        }

        #[inline]
        pub(super) fn try_acquire(&self) -> bool {
            self.0.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok()
        }

        #[inline]
        pub(super) fn acquire(&self) {
            if !self.try_acquire() {
                self.acquire_contended();
            }
        }

        #[cold]
        fn acquire_contended(&self) {
            for pause in [8, 32, 64, 128, 128, 128, 128, 128, 128, 128] {
                crate::shim::spin(pause);
                if self.0.load(Relaxed) == FREE && self.try_acquire() {
                    return;
                }
            }
            while self.0.swap(SLEEPERS, Acquire) != FREE {
                futex::wait(&self.0, SLEEPERS, None);
            }
        }

        #[inline]
        pub(super) fn release(&self) {
            if self.0.swap(FREE, Release) == SLEEPERS {
                futex::wake(&self.0);
            }
        }
    }
}

#[cfg(gopark_loom)]
mod raw {
    /// One token, which the holder has taken out.
    pub(super) struct RawLock(loom::sync::Mutex<()>, std::cell::Cell<Option<Token>>);
    type Token = loom::sync::MutexGuard<'static, ()>;

    // SAFETY: only the holder touches the token, and loom runs all its threads on one.
    unsafe impl Send for RawLock {}

    impl RawLock {
        pub(super) fn new() -> RawLock {
            RawLock(loom::sync::Mutex::new(()), None.into())
        }

        fn keep(&self, token: loom::sync::MutexGuard<'_, ()>) {
            // SAFETY: a guard borrows the lock until `release` has dropped the token.
            self.1.set(Some(unsafe { std::mem::transmute::<_, Token>(token) }));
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

/// A mutex that blocks the thread and knows no poison.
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

    pub(crate) fn try_lock(&self) -> Option<LockGuard<'_, T>> {
        self.raw.try_acquire().then(|| LockGuard { lock: self, marker: PhantomData })
    }

    /// # Safety
    ///
    /// The caller holds the lock through a guard that it forgot, and has no other guard to it.
    #[inline]
    pub(crate) unsafe fn assume_locked(&self) -> LockGuard<'_, T> {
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

crate::opaque_debug!(Lock<T>, LockGuard<'a, T>);
