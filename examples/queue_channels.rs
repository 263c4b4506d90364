//! The `queue` example with channels in place of a Mutex and a Cond.
//!
//! The pattern is from Bryan Mills's GopherCon 2018 talk "Rethinking Classical Concurrency
//! Patterns". The state travels through a channel of one slot, so whoever has received it owns it.
//! A consumer that must wait leaves a channel of its own, and is sent its items rather than woken
//! to look for them.

use gopark::chan::{self, Receiver, Sender};
use gopark::scope;
use std::collections::VecDeque;

#[derive(Default)]
struct State {
    items: VecDeque<u32>,
    /// How many items each waiting consumer wants, and where to send them.
    waiting: VecDeque<(usize, Sender<Vec<u32>>)>,
}

struct Queue {
    give_back: Sender<State>,
    take: Receiver<State>,
}

impl Queue {
    fn new() -> Queue {
        let (give_back, take) = chan::bounded(1);
        give_back.send(State::default()).unwrap();
        Queue { give_back, take }
    }

    /// Changes the state, then serves consumers in order for as long as the items last.
    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.take.recv().unwrap();
        change(&mut state);
        while state.waiting.front().is_some_and(|(n, _)| *n <= state.items.len()) {
            let (n, reply) = state.waiting.pop_front().unwrap();
            reply.send(state.items.drain(..n).collect()).unwrap();
        }
        self.give_back.send(state).unwrap();
    }

    fn put(&self, item: u32) {
        self.update(|state| state.items.push_back(item));
    }

    fn get_many(&self, n: usize) -> Vec<u32> {
        let (reply, items) = chan::bounded(1);
        self.update(|state| state.waiting.push_back((n, reply)));
        items.recv().unwrap()
    }
}

fn main() {
    let queue = &Queue::new();
    scope(|s| {
        for n in (1..=10).rev() {
            s.spawn(move || println!("{n}: {:?}", queue.get_many(n)));
        }
        (0..100).for_each(|item| queue.put(item));
    });
}
