//! Channels and select.

use crate::rng::Rng;
use crate::round::{Round, Token};
use gopark::chan::{self, Receiver, Select, Sender};
use gopark::{select, select_biased, timer};
use std::sync::Arc;

pub fn any_channel<T>(rng: &mut Rng) -> (Sender<T>, Receiver<T>) {
    rng.pick(&[Some(0), Some(0), Some(1), Some(3), Some(64), None])
        .map_or_else(chan::unbounded, chan::bounded)
}

/// Sends in ways that may give up and try again. False if the channel is closed.
pub fn send_somehow<T>(tx: &Sender<T>, mut value: T, rng: &mut Rng) -> bool {
    loop {
        rng.dally();
        value = match rng.below(4) {
            0 => return tx.send(value).is_ok(),
            1 => match tx.try_send(value) {
                Err(chan::TrySendError::Full(value)) => value,
                result => return result.is_ok(),
            },
            2 => match tx.send_timeout(value, rng.moment()) {
                Err(chan::SendTimeoutError::Timeout(value)) => value,
                result => return result.is_ok(),
            },
            _ => {
                let mut unsent = Some(value);
                select! {
                    send_from(tx, &mut unsent) -> result => return result.is_ok(),
                    recv(timer::after(rng.moment())) -> _ => unsent.expect("a losing arm's value"),
                }
            }
        };
    }
}

/// Receives in ways that may give up and try again. `None` if the channel is closed and drained.
pub fn recv_somehow<T>(rx: &Receiver<T>, rng: &mut Rng) -> Option<T> {
    loop {
        rng.dally();
        match rng.below(4) {
            0 => return rx.recv().ok(),
            1 => match rx.try_recv() {
                Err(chan::TryRecvError::Empty) => {}
                result => return result.ok(),
            },
            2 => match rx.recv_timeout(rng.moment()) {
                Err(chan::RecvTimeoutError::Timeout) => {}
                result => return result.ok(),
            },
            _ => select! {
                recv(rx) -> result => return result.ok(),
                recv(rx) -> result => return result.ok(),
                default(rng.moment()) => {}
            },
        }
    }
}

/// All that is sent arrives, and each receiver sees each sender's messages in order.
pub fn many_to_many(round: &Arc<Round>, rng: &mut Rng) {
    let (tx, rx) = any_channel::<(usize, Token)>(rng);
    let (senders, receivers, each) = (rng.between(1, 6), rng.between(1, 6), rng.between(1, 100));
    let sent = round.start(rng, senders, move |round, rng| {
        let name = round.token().id;
        (0..each).take_while(|_| send_somehow(&tx, (name, round.token()), rng)).count()
    });
    let received = round.start(rng, receivers, move |_, rng| {
        let (mut latest, mut count) = (std::collections::HashMap::new(), 0);
        while let Some((sender, token)) = recv_somehow(&rx, rng) {
            assert!(latest.insert(sender, token.id) < Some(token.id), "out of order");
            token.arrive();
            count += 1;
        }
        count
    });
    assert_eq!((sent.sum(), received.sum()), (senders * each, senders * each));
}

/// Selects meet selects over three channels, which they name in different orders.
pub fn selects(round: &Arc<Round>, rng: &mut Rng) {
    let (txs, rxs): (Vec<_>, Vec<_>) = (0..3).map(|_| any_channel::<Token>(rng)).unzip();
    let (senders, receivers, each) = (rng.between(1, 5), rng.between(1, 5), rng.between(1, 100));
    let sending = round.start(rng, senders, move |round, rng| {
        for _ in 0..each {
            rng.dally();
            let (a, b) = (rng.pick(&txs), rng.pick(&txs));
            round.expect(if rng.one_in(2) {
                select! {
                    send(a, round.token()) -> result => result,
                    send(b, round.token()) -> result => result,
                }
            } else {
                select_biased! {
                    send(a, round.token()) -> result => result,
                    send(b, round.token()) -> result => result,
                }
            });
        }
    });
    let received = round.start(rng, receivers, move |_, rng| {
        let (mut select, mut count) = (Select::new(), 0);
        for (key, rx) in rxs.iter().cycle().skip(rng.below(3)).take(4).enumerate() {
            select.recv(rx, move |result| (key, result));
        }
        while !select.is_empty() {
            rng.dally();
            let won =
                if rng.one_in(2) { Some(select.wait()) } else { select.wait_timeout(rng.moment()) };
            match won {
                Some((_, Ok(token))) => {
                    token.arrive();
                    count += 1;
                }
                Some((key, Err(_closed))) => assert!(select.remove(key)),
                None => {}
            }
        }
        count
    });
    sending.join();
    assert_eq!(received.sum(), senders * each);
}

/// A channel is closed under its senders: just those messages arrive whose send succeeded.
pub fn early_close(round: &Arc<Round>, rng: &mut Rng) {
    let (tx, rx) = any_channel::<Token>(rng);
    let (closer, senders, receivers) = (tx.clone(), rng.between(1, 6), rng.between(1, 3));
    let sent = round.start(rng, senders, move |round, rng| {
        (0..200).take_while(|_| send_somehow(&tx, round.token(), rng)).count()
    });
    let received = round.start(rng, receivers, move |_, rng| {
        std::iter::from_fn(|| recv_somehow(&rx, rng)).map(Token::arrive).count()
    });
    timer::sleep(rng.moment());
    closer.close();
    assert_eq!(sent.sum(), received.sum());
}
