//! The descriptors that a runtime's poller watches, and the way from an event to its waiters.
//!
//! A descriptor is registered once, edge-triggered, for both directions. Its token holds its slot in
//! the table and a serial number, so an event that was fetched for a descriptor which has left since
//! never reaches the slot's next tenant.
//!
//! Lock order: the table, then a source's queue. No system call is made under either.

use super::source::{Readiness, runtime_gone};
use crate::sys::descriptor::Tombstone;
use crate::task::record::Runnable;
use crate::util::lock::Lock;
use crate::wait::Claims;
use mio::unix::SourceFd;
use mio::{Events, Interest, Registry, Token};
use slab::Slab;
use std::io;
use std::os::fd::{BorrowedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// A token's low bits are the slot. There are fewer than 2^31 descriptors, so the poller's own
/// tokens, at the top of `usize`, name no slot.
const SLOT_BITS: u32 = 32;
const SLOT: usize = (1 << SLOT_BITS) - 1;

pub(crate) struct Sources {
    table: Lock<Table>,
    /// Whether the table is empty. Written under its lock.
    empty: AtomicBool,
}

struct Table {
    slots: Slab<(Token, Arc<Readiness>)>,
    serial: u32,
    /// `None` once the runtime is gone.
    descriptors: Option<Arc<Descriptors>>,
}

struct Descriptors {
    registry: Registry,
    /// Opened ahead, so that closing a socket works when descriptors have run out.
    tombstone: Tombstone,
}

impl Table {
    fn get(&self, token: Token) -> Option<&Readiness> {
        let (tenant, readiness) = self.slots.get(token.0 & SLOT)?;
        (*tenant == token).then_some(readiness)
    }
}

impl Sources {
    pub(crate) fn new(registry: Registry) -> io::Result<Sources> {
        let descriptors = Some(Arc::new(Descriptors { registry, tombstone: Tombstone::new()? }));
        let table = Lock::new(Table { slots: Slab::new(), serial: 0, descriptors });
        Ok(Sources { table, empty: AtomicBool::new(true) })
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.empty.load(Relaxed)
    }

    /// Wakes the threads that wait for `events`, and adds the tasks that do to `woken`.
    pub(crate) fn dispatch(&self, events: &Events, woken: &mut Vec<Runnable>) {
        if events.is_empty() {
            return;
        }
        let mut claims = Claims::new();
        let table = self.table.lock();
        for event in events {
            if let Some(readiness) = table.get(event.token()) {
                readiness.note(event, &mut claims);
            }
        }
        drop(table);
        woken.extend(claims.filter_map(|claim| claim.into_wakeup()?.into_runnable()));
    }

    /// Nobody will poll again: fails every wait, now and later, and closes our descriptors.
    pub(crate) fn close(&self) {
        let mut table = self.table.lock();
        let (slots, descriptors) = (std::mem::take(&mut table.slots), table.descriptors.take());
        self.empty.store(true, Relaxed);
        drop(table);
        drop(descriptors);
        slots.into_iter().for_each(|(_, (_, readiness))| readiness.orphan());
    }

    pub(super) fn register(&self, fd: RawFd, readiness: Arc<Readiness>) -> io::Result<Token> {
        let mut table = self.table.lock();
        let descriptors = table.descriptors.clone().ok_or_else(runtime_gone)?;
        table.serial = table.serial.wrapping_add(1);
        let token = Token((table.serial as usize) << SLOT_BITS | table.slots.vacant_key());
        table.slots.insert((token, readiness));
        self.empty.store(false, Relaxed);
        drop(table);

        let interests = Interest::READABLE | Interest::WRITABLE | Interest::PRIORITY;
        let registered = descriptors.registry.register(&mut SourceFd(&fd), token, interests);
        registered.map(|()| token).inspect_err(|_| drop(self.vacate(token)))
    }

    /// Does nothing the second time.
    pub(super) fn deregister(&self, fd: RawFd, token: Token) {
        if let Some(descriptors) = self.vacate(token) {
            // It fails only if the kernel has forgotten the descriptor already.
            let _ = descriptors.registry.deregister(&mut SourceFd(&fd));
        }
    }

    fn vacate(&self, token: Token) -> Option<Arc<Descriptors>> {
        let mut table = self.table.lock();
        table.get(token)?;
        table.slots.remove(token.0 & SLOT);
        self.empty.store(table.slots.is_empty(), Relaxed);
        table.descriptors.clone()
    }

    pub(super) fn bury(&self, fd: BorrowedFd<'_>) -> io::Result<()> {
        let descriptors = self.table.lock().descriptors.clone();
        match descriptors {
            Some(descriptors) => descriptors.tombstone.bury(fd),
            None => Tombstone::new()?.bury(fd),
        }
    }
}
