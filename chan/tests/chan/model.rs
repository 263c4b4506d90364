//! Random programs, run on a channel and on a plain queue.

use gopark::chan::*;
use gopark::select;
use gopark_testing::{Drops, Tracked};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::collections::VecDeque;

#[derive(Clone, Copy, Debug)]
enum Action {
    Send { selects: bool },
    Recv { selects: bool },
    SendOrRecv,
    CloneEnds,
    DropSender,
    DropReceiver,
    Close,
}

fn action() -> impl Strategy<Value = Action> {
    prop_oneof![
        40 => any::<bool>().prop_map(|selects| Action::Send { selects }),
        30 => any::<bool>().prop_map(|selects| Action::Recv { selects }),
        10 => Just(Action::SendOrRecv),
        4 => Just(Action::CloneEnds),
        2 => Just(Action::DropSender),
        2 => Just(Action::DropReceiver),
        1 => Just(Action::Close),
    ]
}

struct Model {
    queue: VecDeque<usize>,
    limit: usize,
    closed: bool,
}

/// `None` if it would wait.
type Sent = Option<Result<(), usize>>;
type Received = Option<Result<usize, RecvError>>;

impl Model {
    fn send(&mut self, id: usize) -> Sent {
        if self.closed {
            return Some(Err(id));
        }
        (self.queue.len() < self.limit).then(|| self.queue.push_back(id)).map(Ok)
    }

    fn recv(&mut self) -> Received {
        self.queue.pop_front().map(Ok).or(self.closed.then_some(Err(RecvError)))
    }
}

fn send(tx: &Sender<Tracked>, value: Tracked, selects: bool) -> Sent {
    if selects {
        return select! { send(tx, value) -> sent => Some(sent.map_err(|e| e.0.id)), default => None };
    }
    match tx.try_send(value) {
        Ok(()) => Some(Ok(())),
        Err(error) => error.is_disconnected().then(|| Err(error.into_inner().id)),
    }
}

fn recv(rx: &Receiver<Tracked>, selects: bool) -> Received {
    if selects {
        return select! { recv(rx) -> value => Some(value.map(|value| value.id)), default => None };
    }
    match rx.try_recv() {
        Ok(value) => Some(Ok(value.id)),
        Err(error) => error.is_disconnected().then_some(Err(RecvError)),
    }
}

fn check(capacity: Option<usize>, actions: Vec<Action>) {
    let drops = Drops::default();
    let limit = capacity.unwrap_or(usize::MAX);
    let mut model = Model { queue: VecDeque::new(), limit, closed: false };
    let (tx, rx) = capacity.map_or_else(unbounded, bounded);
    let (mut senders, mut receivers) = (vec![tx], vec![rx]);
    for (id, action) in actions.into_iter().enumerate() {
        match (action, senders.last(), receivers.last()) {
            (Action::Send { selects }, Some(tx), _) => {
                assert_eq!(send(tx, drops.track(id), selects), model.send(id));
            }
            (Action::Recv { selects }, _, Some(rx)) => assert_eq!(recv(rx, selects), model.recv()),
            (Action::SendOrRecv, Some(tx), Some(rx)) => select! {
                send(tx, drops.track(id)) -> sent => {
                    assert_eq!(Some(sent.map_err(|error| error.0.id)), model.send(id));
                }
                recv(rx) -> value => assert_eq!(Some(value.map(|value| value.id)), model.recv()),
                default => assert_eq!((model.send(id), model.recv()), (None, None)),
            },
            (Action::CloneEnds, tx, rx) => {
                let (tx, rx) = (tx.cloned(), rx.cloned());
                senders.extend(tx);
                receivers.extend(rx);
            }
            (Action::DropSender, ..) => drop(senders.pop()),
            (Action::DropReceiver, ..) => drop(receivers.pop()),
            (Action::Close, Some(tx), _) => {
                assert_eq!(tx.close(), !std::mem::replace(&mut model.closed, true));
            }
            _ => {}
        }
        model.closed |= senders.is_empty() || receivers.is_empty();
        if receivers.is_empty() {
            model.queue.clear();
        }
        let expected = (model.queue.len(), model.closed);
        assert!(senders.iter().all(|tx| (tx.len(), tx.is_closed()) == expected));
        assert!(receivers.iter().all(|rx| (rx.len(), rx.is_closed()) == expected));
        assert_eq!(drops.alive(), model.queue.len() as isize);
    }
    drop((senders, receivers));
    assert_eq!(drops.alive(), 0);
}

/// Tasks with a script each, under a seeded schedule, until the channels are closed under them.
fn check_waiters(seed: u64, capacities: [usize; 2], scripts: Vec<Vec<(u8, bool)>>) {
    let drops = Drops::default();
    let channels = capacities.map(bounded::<Tracked>);
    let ((sent, all_sent), (received, all_received)) = (unbounded(), unbounded());
    let step = |id: usize, (kind, first): (u8, bool)| {
        let ((tx, rx), (_, other)) =
            (&channels[usize::from(first)], &channels[usize::from(!first)]);
        let note_sent = |ok: bool| _ = ok.then(|| sent.send(id));
        let note = |value: Option<Tracked>| _ = value.map(|value| received.send(value.id));
        match kind {
            0 => note_sent(tx.send(drops.track(id)).is_ok()),
            1 => note_sent(tx.send_timeout(drops.track(id), crate::HOUR).is_ok()),
            2 => note(rx.recv().ok()),
            3 => note(rx.recv_timeout(crate::HOUR).ok()),
            _ => select! {
                send(tx, drops.track(id)) -> result => note_sent(result.is_ok()),
                recv(rx) -> value => note(value.ok()),
                recv(other) -> value => note(value.ok()),
                default(crate::HOUR) => {}
            },
        }
    };
    let run = || {
        gopark::scope(|scope| {
            for (task, script) in scripts.iter().enumerate() {
                let step = &step;
                scope.spawn(move || (100 * task..).zip(script).for_each(|(id, at)| step(id, *at)));
            }
            for (tx, _) in &channels {
                select! { default(2 * crate::HOUR) => tx.close() };
            }
        });
    };
    gopark::sim::run(seed, run).unwrap();
    let left = channels.iter().flat_map(|(_, rx)| rx).map(|value| value.id);
    let mut received: Vec<_> = all_received.try_iter().chain(left).collect();
    let mut sent: Vec<_> = all_sent.try_iter().collect();
    received.sort_unstable();
    sent.sort_unstable();
    assert_eq!(sent, received);
    assert_eq!(drops.alive(), 0);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_channel_behaves_as_a_queue_and_drops_each_value_once(
        capacity in prop::option::of(prop_oneof![0..4_usize, 60..70_usize]),
        actions in prop::collection::vec(action(), 0..300),
    ) {
        check(capacity, actions);
    }

    #[test]
    fn what_waiting_tasks_sent_is_what_was_received(
        seed: u64,
        capacities in [0..3_usize, 0..3_usize],
        scripts in prop::collection::vec(prop::collection::vec((0..6_u8, any::<bool>()), 0..12), 2..6),
    ) {
        check_waiters(seed, capacities, scripts);
    }
}
