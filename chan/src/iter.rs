//! Receivers as iterators. Each keeps the line that made it, for reports: `next` is mostly called from
//! inside std.

use crate::Receiver;
use crate::timeout::Timeout;
use gopark_runtime::layer::Site;
use std::iter::FusedIterator;
use std::panic::Location;

/// Waits for each value, until the channel is closed and drained. From [`Receiver::iter`].
///
/// ```
/// let (tx, rx) = gopark::chan::bounded(0);
/// gopark::spawn(move || (0..3).try_for_each(|n| tx.send(n)));
/// assert_eq!(rx.iter().collect::<Vec<_>>(), [0, 1, 2]);
/// ```
pub struct Iter<'a, T>(pub(crate) &'a Receiver<T>, pub(crate) Site);

/// Gives the values that can be had without waiting. From [`Receiver::try_iter`].
///
/// ```
/// let (tx, rx) = gopark::chan::unbounded();
/// tx.send(1).unwrap();
/// assert_eq!(rx.try_iter().collect::<Vec<_>>(), [1]);
/// ```
pub struct TryIter<'a, T>(pub(crate) &'a Receiver<T>, pub(crate) Site);

/// As [`Iter`], and owns its receiver.
///
/// ```
/// let (tx, rx) = gopark::chan::bounded(0);
/// gopark::spawn(move || tx.send("only"));
/// for word in rx {
///     assert_eq!(word, "only");
/// }
/// ```
pub struct IntoIter<T>(Receiver<T>, Site);

impl<T> Iterator for Iter<'_, T> {
    type Item = T;

    #[inline]
    fn next(&mut self) -> Option<T> {
        let mut slot = None;
        let _ = self.0.recv_into(&mut slot, Timeout::Forever, self.1);
        slot
    }
}

impl<T> Iterator for TryIter<'_, T> {
    type Item = T;

    #[inline]
    fn next(&mut self) -> Option<T> {
        let mut slot = None;
        let _ = self.0.recv_into(&mut slot, Timeout::NONE, self.1);
        slot
    }
}

impl<T> Iterator for IntoIter<T> {
    type Item = T;

    #[inline]
    fn next(&mut self) -> Option<T> {
        let mut slot = None;
        let _ = self.0.recv_into(&mut slot, Timeout::Forever, self.1);
        slot
    }
}

impl<T> FusedIterator for Iter<'_, T> {}
impl<T> FusedIterator for IntoIter<T> {}

impl<'a, T> IntoIterator for &'a Receiver<T> {
    type Item = T;
    type IntoIter = Iter<'a, T>;

    #[track_caller]
    fn into_iter(self) -> Iter<'a, T> {
        self.iter()
    }
}

impl<T> IntoIterator for Receiver<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    #[track_caller]
    fn into_iter(self) -> IntoIter<T> {
        IntoIter(self, Location::caller())
    }
}

gopark_runtime::opaque_debug!(Iter<'a, T>, TryIter<'a, T>, IntoIter<T>);
