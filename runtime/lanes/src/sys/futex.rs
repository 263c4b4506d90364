//! Sleeping until a word changes.

use crate::sys::{fork, posix_only};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// The sleepers on the words whose addresses have one hash.
type Bucket = Vec<(usize, Arc<Condvar>)>;

/// A prime, since the words often lie a power of two apart. A thousand sleepers make short lists.
const BUCKETS: usize = 251;

fn bucket(word: *const AtomicU32) -> MutexGuard<'static, Bucket> {
    static TABLE: [Mutex<Bucket>; BUCKETS] = [const { Mutex::new(Vec::new()) }; BUCKETS];
    fork::lock(&TABLE[word.addr() % BUCKETS])
}

/// Sleeps while `word` holds `expected`, for at most `timeout`. May return for no reason.
pub(crate) fn wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    if !posix_only() {
        #[cfg(target_os = "linux")]
        return super::linux::futex_wait(word, expected, timeout);
    }
    let (mut sleepers, me) = (bucket(word), Arc::new(Condvar::new()));
    // A waker changes the word before it takes the lock.
    if word.load(Relaxed) == expected {
        sleepers.push((word.as_ptr().addr(), Arc::clone(&me)));
        let woken = me.wait_timeout(sleepers, timeout.unwrap_or(Duration::MAX));
        let (mut sleepers, _) = woken.unwrap_or_else(PoisonError::into_inner);
        sleepers.retain(|(_, sleeper)| !Arc::ptr_eq(sleeper, &me));
    }
}

/// Wakes the sleeper, of which a word has at most one. The word may be gone already: at worst that
/// wakes a stranger for no reason, which every user of futexes must bear.
pub(crate) fn wake(word: *const AtomicU32) {
    if !posix_only() {
        #[cfg(target_os = "linux")]
        return super::linux::futex_wake(word);
    }
    let sleeper = bucket(word).iter().find(|sleeper| sleeper.0 == word.addr()).cloned();
    sleeper.inspect(|(_, sleeper)| sleeper.notify_one());
}
