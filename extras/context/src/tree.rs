//! The tree that a cancel travels down.
//!
//! A node is *owned* by whatever can end it (its parent, its `Cancel`, its alarm) and by its
//! handles. Links upwards are weak, so the tree has no cycle, and a part that nothing can end any
//! more is freed, callbacks included.
//!
//! A node is *wanted* while its end could be noticed: it is live, and is watched, or has a child or
//! a callback. Only the holder of a context can add those, so a node that is not wanted never is again. Then it
//! leaves its parent and stops its alarm.
//!
//! Invariants:
//! - A node ends once. The ending is stored before `done` closes, and nobody is told of it until
//!   `done` is closed: whoever finds an ending closes the channel too, without waiting for its author.
//! - Under a node's lock, a newcomer either is linked or sees the ending. So no cancel misses one.
//! - A cancel cuts links only after it has ended the whole subtree. A second cancel that races with
//!   it thus walks the same nodes, or finds the work complete.
//! - One lock is held at a time, and nothing of the user's is dropped under it.
//! - No walk recurses.

use crate::error::{Ending, Error};
use gopark_chan::Sender;
use gopark_runtime::layer::shim::AtomicU32;
use gopark_runtime::layer::{Lock, Scheduled, as_destructor};
use std::collections::BTreeMap;
use std::mem;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Weak};

/// Starts the task of an `after_func`.
pub(crate) type Callback = Box<dyn FnOnce() + Send>;

pub(crate) struct Node {
    /// Nonzero once `state` has an ending. It lets a loop poll a live context without locking.
    ended: AtomicU32,
    done: Sender<()>,
    parent: Weak<Node>,
    state: Lock<State>,
}

#[derive(Default)]
struct State {
    ending: Option<Ending>,
    /// A `Context` or a receiver of `done` may exist.
    watched: bool,
    /// This node's key among its parent's children, or 0 if it is not there.
    key: u64,
    /// Keys count up, so a cancel takes the same way in each run of a simulation.
    last_key: u64,
    children: BTreeMap<u64, Arc<Node>>,
    callbacks: BTreeMap<u64, Callback>,
    alarm: Option<Scheduled>,
}

impl State {
    fn is_wanted(&self) -> bool {
        self.ending.is_none()
            && (self.watched || !self.children.is_empty() || !self.callbacks.is_empty())
    }

    /// An ended node stays with its parent while a cancel may still be on its way through it.
    fn may_leave(&self) -> bool {
        !self.is_wanted() && self.children.is_empty()
    }

    fn new_key(&mut self) -> u64 {
        self.last_key += 1;
        self.last_key
    }
}

impl Node {
    /// A watched node that closes `done` when it ends.
    pub(crate) fn new(parent: Option<&Arc<Node>>, done: Sender<()>) -> Arc<Node> {
        let node = Arc::new(Node {
            ended: AtomicU32::new(0),
            done,
            parent: parent.map_or_else(Weak::new, Arc::downgrade),
            state: Lock::new(State { watched: true, ..State::default() }),
        });
        match parent.map(|parent| parent.adopt(&node)) {
            Some(Ok(key)) => node.state.lock().key = key,
            Some(Err(ending)) => node.cancel(ending),
            None => {}
        }
        node
    }

    fn adopt(&self, child: &Arc<Node>) -> Result<u64, Ending> {
        let mut state = self.state.lock();
        if let Some(ending) = &state.ending {
            return Err(ending.clone());
        }
        let key = state.new_key();
        state.children.insert(key, Arc::clone(child));
        Ok(key)
    }

    #[inline]
    pub(crate) fn ending(&self) -> Option<Ending> {
        if self.ended.load(Acquire) == 0 {
            return None;
        }
        self.done.close();
        self.state.lock().ending.clone()
    }

    pub(crate) fn error(&self) -> Option<Error> {
        self.ending().map(|ending| ending.error)
    }

    /// Ends this node and all below it. One that has ended already hands down its own ending.
    pub(crate) fn cancel(self: &Arc<Node>, ending: Ending) {
        // Most nodes have no child and no callback, and then nothing here allocates.
        let (mut below, mut callbacks) = (Vec::new(), Vec::new());
        self.end(ending, &mut below, &mut callbacks);
        let mut next = 0;
        while let Some((node, ending)) = below.get(next).cloned() {
            next += 1;
            node.end(ending, &mut below, &mut callbacks);
        }
        if !below.is_empty() {
            for node in std::iter::once(self).chain(below.iter().map(|(node, _)| node)) {
                let children = mem::take(&mut node.state.lock().children);
                drop(children);
            }
        }
        self.prune();
        callbacks.into_iter().for_each(|start| start());
    }

    /// Ends this node alone, and adds its children and its callbacks to the lists.
    fn end(
        &self,
        ending: Ending,
        below: &mut Vec<(Arc<Node>, Ending)>,
        callbacks: &mut Vec<Callback>,
    ) {
        let mut state = self.state.lock();
        let ending = state.ending.get_or_insert_with(|| ending.clone()).clone();
        self.ended.store(1, Release);
        if !(state.children.is_empty() && state.callbacks.is_empty()) {
            below.extend(state.children.values().map(|child| (Arc::clone(child), ending.clone())));
            callbacks.extend(mem::take(&mut state.callbacks).into_values());
        }
        let alarm = state.alarm.take();
        drop(state);
        self.done.close();
        stop(alarm);
    }

    /// Whether `done` could still tell somebody something.
    pub(crate) fn has_listeners(&self) -> bool {
        !self.done.is_closed()
    }

    pub(crate) fn unwatch(self: &Arc<Node>) {
        self.state.lock().watched = false;
        self.prune();
    }

    /// Takes this node out of the tree if it is not wanted, then each ancestor that only it kept in.
    fn prune(self: &Arc<Node>) {
        let mut node = Arc::clone(self);
        loop {
            let mut state = node.state.lock();
            if !state.may_leave() {
                return;
            }
            let (key, alarm) = (mem::take(&mut state.key), state.alarm.take());
            let has_ended = state.ending.is_some();
            drop(state);
            if has_ended {
                // Once it has left, a cancel from above returns without looking at it.
                node.done.close();
            }
            stop(alarm);
            let Some(parent) = (key != 0).then(|| node.parent.upgrade()).flatten() else { return };
            if parent.state.lock().children.remove(&key).is_none() {
                return;
            }
            node = parent;
        }
    }

    /// Gives the callback's key, or starts it if the node has ended.
    pub(crate) fn add_callback(&self, start: Callback) -> u64 {
        let mut state = self.state.lock();
        let key = state.new_key();
        if state.ending.is_none() {
            state.callbacks.insert(key, start);
        } else {
            drop(state);
            self.done.close();
            start();
        }
        key
    }

    pub(crate) fn remove_callback(self: &Arc<Node>, key: u64) -> Option<Callback> {
        let callback = self.state.lock().callbacks.remove(&key);
        self.prune();
        callback
    }

    pub(crate) fn is_wanted(&self) -> bool {
        self.state.lock().is_wanted()
    }

    /// As [`is_wanted`](Self::is_wanted), and exact although the last clone of `done` may have gone
    /// without a word.
    pub(crate) fn could_be_noticed(&self) -> bool {
        let has_listeners = self.has_listeners();
        let state = self.state.lock();
        state.is_wanted()
            && (has_listeners || !state.children.is_empty() || !state.callbacks.is_empty())
    }

    /// Keeps `alarm`, to stop it when the node is no longer wanted. A replacement can get here before
    /// the alarm that it replaces.
    pub(crate) fn keep_alarm(&self, alarm: Scheduled, is_replacement: bool) {
        let mut state = self.state.lock();
        let keep = state.is_wanted() && (is_replacement || state.alarm.is_none());
        let spare = if keep { state.alarm.replace(alarm) } else { Some(alarm) };
        drop(state);
        stop(spare);
    }
}

fn stop(alarm: Option<Scheduled>) {
    if let Some(alarm) = alarm {
        alarm.cancel();
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let take_children = |node: &Node| mem::take(&mut node.state.lock().children).into_values();
        let mut orphans: Vec<_> = take_children(self).collect();
        while let Some(orphan) = orphans.pop() {
            if let Some(orphan) = Arc::into_inner(orphan) {
                orphans.extend(take_children(&orphan));
            }
        }
        let callbacks = mem::take(&mut self.state.lock().callbacks);
        if !callbacks.is_empty() {
            as_destructor(|| drop(callbacks));
        }
    }
}
