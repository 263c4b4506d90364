//! What a task keeps to itself although it shares its lane: its panic count and its `tracing` spans.
//!
//! Both lie in thread-locals. They stay there until a lane-mate is about to run, so a task with a
//! lane of its own pays nothing.

use super::panics::contain;
use super::spans::Spans;

#[derive(Default)]
pub(crate) struct Stash {
    panics: usize,
    spans: Spans,
}

/// Takes one task's state off the lane that the caller is on, and puts the `next` one's there.
/// `replace_panics` sets the lane's panic count, and gives the old one.
#[inline]
pub(crate) fn exchange(
    next: Option<Box<Stash>>,
    replace_panics: impl FnOnce(usize) -> usize,
) -> Option<Box<Stash>> {
    let panicking = cfg!(panic = "unwind") && std::thread::panicking();
    if next.is_none() && !panicking && !Spans::are_in_use() {
        return None;
    }
    let (next, mut left) = (next.map_or_else(Stash::default, |next| *next), Stash::default());
    // These call the user's subscriber.
    contain(|| left.spans = Spans::exit_all());
    if panicking || next.panics > 0 {
        left.panics = replace_panics(next.panics);
    }
    contain(|| next.spans.enter_all());
    (left.panics > 0 || !left.spans.is_empty()).then(|| Box::new(left))
}
