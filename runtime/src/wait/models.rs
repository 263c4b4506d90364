//! loom models of the race to end a wait. Under loom a timed wait times out at once.

#![allow(unsafe_code)]

use super::{Outcome, Reason, Wait, WaitQueue, Waiter};
use crate::layer::model;
use crate::time::Deadline;
use loom::sync::Arc;
use loom::thread;

static REASON: Reason = Reason::new("model");
const SOON: Deadline = Deadline(1);

/// Holds a message that found no waiter.
type Mailbox = WaitQueue<Option<u32>, Option<u32>>;

fn send(mailbox: &Mailbox, message: u32) {
    let mut kept = mailbox.lock();
    match kept.claim(0) {
        Some(mut claim) => {
            drop(kept);
            claim.with_value(|slot| *slot = Some(message));
        }
        None => *kept = Some(message),
    }
}

fn receive(mailbox: &Mailbox, until: Deadline) -> Option<u32> {
    let mut kept = mailbox.lock();
    kept.take().or_else(|| {
        let (outcome, message) = kept.wait(0, None, &REASON, until);
        assert_eq!(outcome.woken(), message.is_some());
        message
    })
}

fn sender(mailbox: &Arc<Mailbox>, message: u32) -> thread::JoinHandle<()> {
    let mailbox = mailbox.clone();
    thread::spawn(move || send(&mailbox, message))
}

#[test]
fn a_wake_up_between_unlock_and_park_is_not_lost() {
    model(|| {
        let mailbox = Arc::new(Mailbox::new(None));
        let sender = sender(&mailbox, 7);
        assert_eq!(receive(&mailbox, Deadline::NEVER), Some(7));
        sender.join().unwrap();
    });
}

#[test]
fn a_timeout_that_races_a_wake_up_loses_no_message() {
    model(|| {
        let mailbox = Arc::new(Mailbox::new(None));
        let sender = sender(&mailbox, 7);
        let received = receive(&mailbox, SOON);
        sender.join().unwrap();
        assert_eq!(received.xor(*mailbox.lock()), Some(7));
        assert_eq!(mailbox.lock().waiting(0), 0);
    });
}

#[test]
fn a_waiter_that_gives_up_does_not_strand_the_one_behind() {
    model(|| {
        let mailbox = Arc::new(Mailbox::new(None));
        let theirs = mailbox.clone();
        let untimed = thread::spawn(move || receive(&theirs, Deadline::NEVER));
        let sender = sender(&mailbox, 7);
        if let Some(message) = receive(&mailbox, SOON) {
            send(&mailbox, message);
        }
        assert_eq!(untimed.join().unwrap(), Some(7));
        sender.join().unwrap();
    });
}

#[test]
fn a_wait_in_two_lines_is_claimed_in_one() {
    model(|| {
        let mailboxes = [(); 2].map(|()| Arc::new(Mailbox::new(None)));
        let waiters = [(); 2].map(|()| Waiter::new(None));
        // SAFETY: the waiters and the wait stay here until both have left their lines.
        let (senders, outcome) = unsafe {
            let wait = Wait::arm(&REASON, std::panic::Location::caller());
            (0..2).for_each(|arm| mailboxes[arm].lock().join(0, false, &waiters[arm], &wait, arm));
            let senders = [0, 1].map(|arm| sender(&mailboxes[arm], 7));
            let outcome = wait.park(Deadline::NEVER);
            (0..2).for_each(|arm| mailboxes[arm].lock().leave(0, &waiters[arm]));
            (senders, outcome)
        };
        senders.into_iter().for_each(|sender| sender.join().unwrap());
        for (arm, waiter) in waiters.into_iter().enumerate() {
            let received = waiter.value.into_inner();
            assert_eq!(received.is_some(), outcome == Outcome::Woken(arm));
            assert_eq!(received.xor(*mailboxes[arm].lock()), Some(7));
        }
    });
}
