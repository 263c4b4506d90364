//! Pauses for the two waits that the kernel has no event for: room in the backlog of a Unix listener,
//! and room at a Unix datagram socket that is not the sender's peer.

use std::time::Duration;

/// About what a receiver that is running needs to wake up and make room.
const FIRST_PAUSE: Duration = Duration::from_micros(100);
/// A receiver that is stuck costs its sender 20 calls a second, and one that recovers is soon noticed.
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// Pauses that double.
pub(crate) struct Backoff(Duration);

impl Backoff {
    pub(crate) fn new() -> Backoff {
        Backoff(FIRST_PAUSE)
    }

    pub(crate) fn next_pause(&mut self) -> Duration {
        let pause = self.0;
        self.0 = LONGEST_PAUSE.min(pause * 2);
        pause
    }
}
