//! What the runtime knows of a task: its *record*.
//!
//! A dump, the monitor or the shutdown sweep may read any record at any time, even one whose task has
//! just ended. All that they read is atomic.

#![allow(unsafe_code)]

use super::coroutine::Body;
use super::job::{Flags, NewTask};
use super::scope::{ScopeRef, ScopeState};
use crate::sched::Shared;
use crate::wait::Reason;
use crate::wait::parker::Parker;
use crate::wait::shield::Exposure;
use gopark_lanes::lane::hold::Chained;
use gopark_lanes::lane::kind::KindKey;
use gopark_lanes::util::lock::Lock;
use gopark_lanes::util::runtime_ref::{RuntimeRef, RuntimeRefCell, StaticCell};
use gopark_lanes::util::shim;
use std::any::TypeId;
use std::ops::Deref;
use std::panic::Location;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering::*};

pub(crate) type TaskRef = RuntimeRef<Record>;
/// A place in the user's code.
pub type Site = &'static Location<'static>;
pub(crate) type Lane = gopark_lanes::lane::Lane<Record>;
pub(crate) type LaneRef = RuntimeRef<Lane>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// The record is not in use.
    Free,
    /// Parked if its parker is armed, else waiting for a worker.
    Suspended,
    Running,
    /// Inside `blocking`.
    Blocking,
}

/// Whether a task goes ahead of others, and on whose time slice.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Urgency(u32);

impl Urgency {
    pub(crate) const NONE: Urgency = Urgency(0);
    /// It has a time slice of its own.
    pub(crate) const OWN: Urgency = Urgency(1);

    /// It shares one with the other tasks that this turn of this worker has queued. The number only has to
    /// differ from those of the last few turns.
    pub(crate) fn from_turn(worker: usize, turn: u64) -> Urgency {
        Urgency(1 << 31 | (worker as u32) << 16 | u32::from(turn as u16))
    }

    pub(crate) fn is_shared(self) -> bool {
        self != Urgency::NONE && self != Urgency::OWN
    }
}

static NO_WAIT: Reason = Reason::new("nothing");

#[doc(alias = "G")]
#[repr(C, align(256))]
pub(crate) struct Record {
    pub(crate) parker: Parker,
    runtime: RuntimeRef<Shared>,
    /// From its start to its end. Only the holder of that lane writes it.
    pub(crate) lane: RuntimeRefCell<Lane>,
    phase: AtomicU8,
    flags: AtomicU8,
    /// How many of the monitor's sweeps have come by since its last turn.
    pub(crate) idle_sweeps: AtomicU8,
    /// Whether it has a stack with a guard.
    pub(crate) guarded: AtomicBool,
    /// Whether an abort has ended its wait, and it has yet to unwind. Only the task uses this.
    pub(crate) was_aborted: AtomicBool,
    /// How often shutdown has asked it to end.
    pub(crate) times_unwound: AtomicU8,
    pub(crate) exposure: Exposure,
    /// The [`Urgency`] of its next turn. A waker may set it before the present turn is over.
    urgency: AtomicU32,
    reason: StaticCell<Reason>,
    waits_at: StaticCell<Location<'static>>,
    pub(super) body: Body,
    link: shim::AtomicPtr<Record>,
    id: AtomicU64,
    spawned_at: StaticCell<Location<'static>>,
    closure: StaticCell<fn() -> TypeId>,
    /// When it last paused, to within a few milliseconds.
    pub(crate) paused_at: AtomicU64,
    pub(super) details: Lock<Details>,
}

#[derive(Default)]
pub(super) struct Details {
    name: Option<Arc<str>>,
    /// The innermost of the scopes that it has open.
    pub(super) scope: Option<ScopeRef>,
}

// docs/performance.md states this.
#[cfg(not(gopark_loom))]
const _: () = assert!(size_of::<Record>() <= 256);

impl Record {
    pub(crate) fn new(me: TaskRef, runtime: RuntimeRef<Shared>) -> Record {
        Record {
            parker: Parker::of_task(me),
            runtime,
            lane: RuntimeRefCell::new(),
            phase: AtomicU8::new(Phase::Free as u8),
            flags: AtomicU8::new(0),
            idle_sweeps: AtomicU8::new(0),
            guarded: AtomicBool::new(false),
            was_aborted: AtomicBool::new(false),
            times_unwound: AtomicU8::new(0),
            exposure: Exposure::new(),
            urgency: AtomicU32::new(Urgency::NONE.0),
            reason: StaticCell::new(&NO_WAIT),
            waits_at: StaticCell::new(Location::caller()),
            body: Body::new(),
            link: shim::AtomicPtr::new(ptr::null_mut()),
            id: AtomicU64::new(0),
            spawned_at: StaticCell::new(Location::caller()),
            closure: StaticCell::new(&(TypeId::of::<()> as fn() -> TypeId)),
            paused_at: AtomicU64::new(0),
            details: Lock::default(),
        }
    }

    #[inline]
    pub(crate) fn runtime(&self) -> &Shared {
        &self.runtime
    }

    #[inline]
    pub(crate) fn id(&self) -> u64 {
        self.id.load(Relaxed)
    }

    #[inline]
    pub(crate) fn has(&self, flag: Flags) -> bool {
        self.flags.load(Relaxed) & flag.0 != 0
    }

    pub(crate) fn name(&self) -> Option<Arc<str>> {
        self.has(Flags::NAMED).then(|| self.details.lock().name.clone())?
    }

    /// As `name`, for a signal handler.
    pub(crate) fn try_name(&self) -> Option<Arc<str>> {
        self.details.try_lock()?.name.clone()
    }

    pub(crate) fn spawned_at(&self) -> Site {
        self.spawned_at.get()
    }

    #[inline]
    pub(crate) fn kind(&self) -> KindKey {
        KindKey { site: self.spawned_at(), closure: self.closure.get() }
    }

    pub(crate) fn phase(&self) -> Phase {
        use Phase::*;
        [Free, Suspended, Running, Blocking][usize::from(self.phase.load(Acquire))]
    }

    /// Only one thread at a time has the right to change it, so this needs no compare-and-swap.
    #[doc(alias = "casgstatus")]
    #[inline]
    pub(crate) fn change_phase(&self, from: Phase, to: Phase) {
        debug_assert_eq!(self.phase(), from, "a task was to become {to:?} from the wrong phase");
        self.phase.store(to as u8, Release);
    }

    /// One that is yet to meet its abort is urgent too, wherever it is queued.
    #[inline]
    pub(crate) fn is_urgent(&self) -> bool {
        self.urgency() != Urgency::NONE || self.parker.abort_is_pending()
    }

    /// One that is urgent already gains no time slice by this.
    #[inline]
    pub(crate) fn make_urgent(&self) {
        if self.urgency() == Urgency::NONE {
            self.set_urgency(Urgency::OWN);
        }
    }

    #[inline]
    pub(crate) fn urgency(&self) -> Urgency {
        Urgency(self.urgency.load(Relaxed))
    }

    #[inline]
    pub(crate) fn set_urgency(&self, urgency: Urgency) {
        self.urgency.store(urgency.0, Relaxed);
    }

    #[inline]
    pub(crate) fn describe_wait(&self, reason: &'static Reason, site: Site) {
        self.reason.set(reason);
        self.waits_at.set(site);
    }

    /// Its present wait, or else its latest.
    pub(crate) fn last_wait(&self) -> Option<(&'static Reason, Site)> {
        Some((self.reason.get(), self.waits_at.get())).filter(|wait| !ptr::eq(wait.0, &NO_WAIT))
    }

    #[inline]
    pub(super) fn clear(&self) {
        // One that could not start is in `Blocking`, as its closure was dropped on no lane.
        let last_phase = if self.lane.get().is_some() { Phase::Running } else { Phase::Blocking };
        self.change_phase(last_phase, Phase::Free);
        self.lane.set(None);
        self.guarded.store(false, Relaxed);
        self.times_unwound.store(0, Relaxed);
        self.set_urgency(Urgency::NONE);
        self.exposure.reset();
        self.parker.reset();
        self.reason.set(&NO_WAIT);
        if self.has(Flags::NAMED) {
            let name = self.details.lock().name.take();
            drop(name);
        }
        self.flags.store(0, Relaxed);
    }
}

impl Chained for Record {
    fn link(&self) -> &shim::AtomicPtr<Record> {
        &self.link
    }
}

/// The right to run a task once. There is at most one for each task.
#[must_use]
pub(crate) struct Runnable(TaskRef);

impl Runnable {
    /// # Safety
    ///
    /// `task` is live, and the right to run it has just come to the caller.
    #[inline]
    pub(crate) unsafe fn new(task: TaskRef) -> Runnable {
        Runnable(task)
    }

    /// # Safety
    ///
    /// `task` is a free record that nobody else has taken.
    #[inline]
    pub(super) unsafe fn create(
        task: TaskRef,
        id: u64,
        mut new_task: NewTask,
        scope: Option<&ScopeState>,
    ) -> Runnable {
        task.id.store(id, Relaxed);
        task.spawned_at.set(new_task.kind.site);
        task.closure.set(new_task.kind.closure);
        let stack = new_task.options.and_then(|options| {
            let named = if options.name.is_some() { Flags::NAMED } else { Flags::default() };
            task.details.lock().name = options.name;
            task.flags.store(options.flags.with(named).0, Relaxed);
            options.stack
        });
        if let Some(scope) = scope {
            new_task.job.set_scope(scope.add(Some(task)));
        }
        // SAFETY: the caller's contract.
        unsafe { task.body.load(new_task.job, stack) };
        task.change_phase(Phase::Free, Phase::Suspended);
        Runnable(task)
    }

    #[inline]
    pub(crate) fn into_urgent(self) -> Runnable {
        self.make_urgent();
        self
    }

    /// Starts to load its record.
    #[inline(always)]
    pub(crate) fn prefetch(&self) {
        (0..size_of::<Record>()).step_by(64).for_each(|offset| {
            gopark_lanes::sys::direct::prefetch(self.0.as_ptr().addr() + offset)
        });
    }

    #[inline]
    pub(crate) fn task(&self) -> TaskRef {
        self.0
    }
}

impl Deref for Runnable {
    type Target = Record;

    #[inline]
    fn deref(&self) -> &Record {
        &self.0
    }
}
