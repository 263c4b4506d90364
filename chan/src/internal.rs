//! For the macros and for gopark's other crates. Not part of the public interface.

use crate::channel::{Channel, Kind};
use crate::schedule::Schedule;
use crate::{Receiver, Sender, handle};
use gopark_runtime::layer::{Deadline, sync_point};
use std::time::{Duration, Instant};

pub use crate::select::{Case, Order, Place, RecvArm, SendArm, no_arm_won, select, select_at};
pub use crate::timeout::Timeout;

/// A timer channel, due at `first` and then every `period`, which must not be zero. Each value is
/// the time at which it was due. It never closes.
pub fn timed(first: Deadline, period: Option<Duration>) -> Receiver<Instant> {
    let channel = Channel::with_schedule(Kind::Timer, 1, Some(Schedule::new(first, period)));
    Receiver(Some(handle::receiver_only(channel)))
}

/// Gives a channel from [`timed`] a new schedule, or with `None` stops it. Returns whether a value
/// was pending: scheduled, and not yet received.
#[track_caller]
pub fn reschedule(
    channel: &Receiver<Instant>,
    next: Option<Deadline>,
    period: Option<Duration>,
) -> bool {
    sync_point("reset");
    let schedule = next.map(|next| Schedule::new(next, period));
    channel.channel().is_some_and(|channel| channel.reschedule(schedule))
}

/// A rendezvous channel that its receivers cannot `close`, except by all being dropped.
pub fn signal() -> (Sender<()>, Receiver<()>) {
    crate::ends(Channel::new(Kind::Sealed, 0))
}
