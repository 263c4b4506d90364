//! The descriptors that a runtime's poller watches, and the way from an event to its [`Watcher`].
//!
//! A descriptor is registered edge-triggered, for both directions at once. Its token holds its slot in
//! the table and a serial number, so an event that was fetched for a descriptor which has left since
//! never reaches the next one in that slot.
//!
//! Lock order: the table, then the watcher's own. Nobody is woken, and the kernel's poller is not
//! called, under either.

use crate::sched::Shared;
use crate::task::record::Runnable;
use crate::task::{packet, panics::contain};
use crate::wait::Claims;
use gopark_lanes::sys::descriptor::{Placeholder, interests};
use gopark_lanes::sys::fork::Process;
use gopark_lanes::util::lock::{Lock, LockGuard};
use mio::unix::SourceFd;
use mio::{Events, Token};
use slab::Slab;
use std::io;
use std::os::fd::{BorrowedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

/// A token's low bits are the slot. There are fewer than 2^31 descriptors, so the poller's own
/// tokens, at the top of `usize`, name no slot.
const SLOT_BITS: u32 = 32;
const SLOT: usize = (1 << SLOT_BITS) - 1;

/// What the poller found.
#[derive(Clone, Copy, Debug)]
pub struct Event {
    /// For reading, and for writing.
    pub ready: [bool; 2],
    /// The end of the stream, an error or urgent data.
    pub exceptional: bool,
}

/// Who hears of a descriptor's events.
pub trait Watcher: Send + Sync {
    /// Adds those whom `event` wakes to `claims`. It is called in the middle of the scheduler and
    /// under locks, so it must not wait, panic or run a user's code. It returns whether a
    /// user's waker is due.
    fn note(&self, event: Event, claims: &mut Claims<bool>) -> bool;

    /// Calls the users' wakers that are due.
    fn call_wakers(&self);

    /// Whether a future waits for the descriptor, or its waker is still to be called.
    fn is_awaited(&self) -> bool;

    /// The runtime has ended. No event will come until the descriptor is registered with another.
    fn set_unpolled(&self);
}

/// The descriptors that one runtime polls.
pub struct Registry {
    table: Lock<Table>,
    /// Whether the table is empty. Written under its lock.
    empty: AtomicBool,
    /// In a forked child the epoll instance is the parent's too, so the child must not touch it.
    pub(super) process: Process,
    /// Known by the time that a descriptor is registered.
    pub(crate) runtime: OnceLock<Weak<Shared>>,
}

struct Table {
    slots: Slab<(Token, Arc<dyn Watcher>)>,
    serial: u32,
    /// `None` once the runtime is gone.
    descriptors: Option<Arc<Descriptors>>,
}

struct Descriptors {
    epoll: mio::Registry,
    /// Opened ahead, so that closing a socket works when descriptors have run out.
    placeholder: Placeholder,
}

impl Table {
    fn get(&self, token: Token) -> Option<&Arc<dyn Watcher>> {
        let (current, watcher) = self.slots.get(token.0 & SLOT)?;
        (*current == token).then_some(watcher)
    }
}

impl Registry {
    pub(super) fn new(epoll: mio::Registry) -> io::Result<Registry> {
        let descriptors = Some(Arc::new(Descriptors { epoll, placeholder: Placeholder::new()? }));
        let table = Lock::new(Table { slots: Slab::new(), serial: 0, descriptors });
        Ok(Registry {
            table,
            empty: AtomicBool::new(true),
            process: Process::this(),
            runtime: OnceLock::new(),
        })
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.empty.load(Relaxed)
    }

    fn lock(&self) -> io::Result<LockGuard<'_, Table>> {
        self.process.check().map(|()| self.table.lock())
    }

    /// Wakes the threads that `events` are for, and adds the tasks to `woken`.
    pub(super) fn dispatch(&self, events: &Events, woken: &mut Vec<Runnable>) {
        if events.is_empty() {
            return;
        }
        let mut claims = Claims::new();
        let mut due = Vec::new();
        let table = self.table.lock();
        for event in events {
            if let Some(watcher) = table.get(event.token()) {
                let ended = event.is_error() || event.is_read_closed();
                let readable = event.is_readable() || ended;
                let writable = event.is_writable() || event.is_error() || event.is_write_closed();
                let exceptional = ended || event.is_priority();
                if watcher.note(Event { ready: [readable, writable], exceptional }, &mut claims) {
                    due.push(Arc::clone(watcher));
                }
            }
        }
        drop(table);
        woken.extend(claims.filter_map(|claim| claim.into_wakeup()?.into_runnable()));
        woken.extend(due.into_iter().filter_map(|watcher| self.task_for_wakers(watcher)));
    }

    /// A user's waker may wait, panic or need a deep stack, none of which the scheduler can bear. So a
    /// task calls it. If the runtime ends before that task has run, [`close`](Self::close) does.
    #[inline(never)]
    fn task_for_wakers(&self, watcher: Arc<dyn Watcher>) -> Option<Runnable> {
        let runtime = self.runtime.get()?.upgrade()?;
        let wakers = DueWakers(watcher);
        let (new_task, _detached) = packet::new(move || drop(wakers));
        Some(runtime.admit(new_task))
    }

    /// For a simulated network, which stands in for the poller: has a task call the wakers that are due.
    pub fn call_wakers_soon(&self, watcher: Arc<dyn Watcher>) {
        if let Some(task) = self.task_for_wakers(watcher) {
            task.runtime().to_arc().inject(task);
        }
    }

    /// Whether a future waits for one of the descriptors. Its task may not know that it does.
    pub(crate) fn is_awaited(&self) -> bool {
        let Ok(table) = self.lock() else { return false };
        table.slots.iter().any(|(_, (_, watcher))| watcher.is_awaited())
    }

    /// Nobody will poll again: closes our descriptors, and has the waiters find another runtime.
    pub(crate) fn close(&self) {
        let Ok(mut table) = self.lock() else { return };
        let (slots, descriptors) = (std::mem::take(&mut table.slots), table.descriptors.take());
        self.empty.store(true, Relaxed);
        drop(table);
        drop(descriptors);
        for (_, (_, watcher)) in slots {
            contain(|| watcher.set_unpolled());
        }
    }

    /// Has the events of `fd` go to `watcher`. If it is ready now, that is an event too.
    pub fn register(
        self: Arc<Self>,
        fd: RawFd,
        watcher: Arc<dyn Watcher>,
    ) -> io::Result<Registration> {
        let mut table = self.lock()?;
        let descriptors = table.descriptors.clone().ok_or_else(runtime_gone)?;
        table.serial = table.serial.wrapping_add(1);
        let token = Token((table.serial as usize) << SLOT_BITS | table.slots.vacant_key());
        table.slots.insert((token, watcher));
        self.empty.store(false, Relaxed);
        drop(table);

        let registered = descriptors.epoll.register(&mut SourceFd(&fd), token, interests());
        registered.inspect_err(|_| drop(self.vacate(token)))?;
        Ok(Registration { registry: self, fd, token })
    }

    fn vacate(&self, token: Token) -> Option<Arc<Descriptors>> {
        let mut table = self.lock().ok()?;
        table.get(token)?;
        table.slots.remove(token.0 & SLOT);
        self.empty.store(table.slots.is_empty(), Relaxed);
        table.descriptors.clone()
    }
}

/// Calls a watcher's wakers when it is dropped, as it is even if its task cannot start.
struct DueWakers(Arc<dyn Watcher>);

impl Drop for DueWakers {
    fn drop(&mut self) {
        self.0.call_wakers();
    }
}

/// Keeps a descriptor in a poller. Drop it before the descriptor is closed.
pub struct Registration {
    registry: Arc<Registry>,
    fd: RawFd,
    token: Token,
}

impl Registration {
    /// Leaves the poller. Does nothing the second time, or in a forked child.
    pub fn leave(&self) {
        if let Some(descriptors) = self.registry.vacate(self.token) {
            // It fails only if the kernel has forgotten the descriptor already.
            let _ = descriptors.epoll.deregister(&mut SourceFd(&self.fd));
        }
    }

    /// Closes the file behind `fd`, and keeps its number taken.
    pub fn close_file(&self, fd: BorrowedFd<'_>) -> io::Result<()> {
        let descriptors = self.registry.lock()?.descriptors.clone();
        match descriptors {
            Some(descriptors) => descriptors.placeholder.replace(fd),
            None => Placeholder::new()?.replace(fd),
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.leave();
    }
}

#[cold]
fn runtime_gone() -> io::Error {
    io::Error::other("the caller's runtime has shut down, and polls no socket or descriptor")
}

crate::opaque_debug!(Registration, Registry);
