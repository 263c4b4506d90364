//! What the runtime knows of a task.
//!
//! Records are reused but never freed before their runtime, so a dump or the shutdown sweep may
//! read any of them at any time. All that they read is atomic.

use super::coroutine::Body;
use super::job::NewTask;
use super::prefetch::Prefetch;
use crate::lane::Lane;
use crate::lane::hold::Chained;
use crate::lane::pool::LaneRef;
use crate::sched::shared::Shared;
use crate::util::lock::Lock;
use crate::util::runtime_ref::{RuntimeRef, RuntimeRefCell};
use crate::util::shim;
use crate::wait::Reason;
use crate::wait::parker::Parker;
use std::ops::Deref;
use std::panic::Location;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU64, Ordering::*};

pub(crate) type TaskRef = RuntimeRef<Task>;
pub(crate) type Site = &'static Location<'static>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    /// The record is not in use.
    Free,
    /// Parked if its parker is armed, else waiting for a worker.
    Suspended,
    Running,
    /// Inside `blocking`.
    Blocking,
}

#[doc(alias = "G")]
#[repr(align(64))]
pub(crate) struct Task {
    pub(crate) parker: Parker,
    runtime: RuntimeRef<Shared>,
    /// The lane that it is bound to, or before it starts the one that it waits for.
    pub(crate) lane: RuntimeRefCell<Lane>,
    phase: AtomicU8,
    named: AtomicBool,
    /// Whether the trace has an arrow that is to end at its next turn.
    pub(crate) has_arrow: AtomicBool,
    /// By shutdown. No task starts after that, so it is never reset.
    pub(crate) times_unwound: AtomicU8,
    reason: AtomicPtr<Reason>,
    waits_at: AtomicPtr<Location<'static>>,
    pub(super) body: Body,
    pub(crate) prefetch: Prefetch,
    link: shim::AtomicPtr<Task>,
    id: AtomicU64,
    spawned_at: AtomicPtr<Location<'static>>,
    name: Lock<Option<Arc<str>>>,
}

// docs/safety.md states this.
#[cfg(not(gopark_loom))]
const _: () = assert!(size_of::<Task>() <= 256);

impl Task {
    pub(super) fn new(me: TaskRef, runtime: RuntimeRef<Shared>) -> Task {
        Task {
            parker: Parker::of_task(me),
            runtime,
            lane: RuntimeRefCell::new(),
            phase: AtomicU8::new(Phase::Free as u8),
            named: AtomicBool::new(false),
            has_arrow: AtomicBool::new(false),
            times_unwound: AtomicU8::new(0),
            reason: AtomicPtr::default(),
            waits_at: AtomicPtr::default(),
            body: Body::new(),
            prefetch: Prefetch::default(),
            link: shim::AtomicPtr::new(ptr::null_mut()),
            id: AtomicU64::new(0),
            spawned_at: AtomicPtr::new(ptr::from_ref(Location::caller()).cast_mut()),
            name: Lock::new(None),
        }
    }

    #[inline]
    pub(crate) fn runtime(&self) -> &Shared {
        &self.runtime
    }

    /// For a task that has started.
    pub(crate) fn bound_lane(&self) -> LaneRef {
        self.lane.get().expect("a task that has started has a lane")
    }

    #[inline]
    pub(crate) fn id(&self) -> u64 {
        self.id.load(Relaxed)
    }

    pub(crate) fn name(&self) -> Option<Arc<str>> {
        self.named.load(Relaxed).then(|| self.name.lock().clone())?
    }

    /// As `name`, for a signal handler.
    pub(crate) fn try_name(&self) -> Option<Arc<str>> {
        self.name.try_lock()?.clone()
    }

    pub(crate) fn spawned_at(&self) -> Site {
        // SAFETY: it only ever holds a static reference.
        unsafe { &*self.spawned_at.load(Relaxed) }
    }

    pub(crate) fn phase(&self) -> Phase {
        use Phase::*;
        [Free, Suspended, Running, Blocking][usize::from(self.phase.load(Acquire))]
    }

    #[inline]
    pub(crate) fn set_phase(&self, phase: Phase) {
        self.phase.store(phase as u8, Release);
    }

    #[inline]
    pub(crate) fn describe_wait(&self, reason: &'static Reason, site: Site) {
        self.reason.store(ptr::from_ref(reason).cast_mut(), Relaxed);
        self.waits_at.store(ptr::from_ref(site).cast_mut(), Relaxed);
    }

    /// The latest wait of a task in this record.
    pub(crate) fn last_wait(&self) -> Option<(&'static Reason, Site)> {
        // SAFETY: each holds null or a static reference.
        unsafe { self.reason.load(Relaxed).as_ref().zip(self.waits_at.load(Relaxed).as_ref()) }
    }

    pub(super) fn clear(&self) {
        self.set_phase(Phase::Free);
        self.lane.set(None);
        if self.named.load(Relaxed) {
            self.named.store(false, Relaxed);
            self.name.lock().take();
        }
    }
}

impl Chained for Task {
    fn link(&self) -> &shim::AtomicPtr<Task> {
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
    pub(super) unsafe fn create(task: TaskRef, id: u64, new_task: NewTask) -> Runnable {
        task.id.store(id, Relaxed);
        task.spawned_at.store(ptr::from_ref(new_task.site).cast_mut(), Relaxed);
        if new_task.name.is_some() {
            *task.name.lock() = new_task.name;
            task.named.store(true, Relaxed);
        }
        // SAFETY: the caller's contract.
        unsafe { task.body.load(new_task.job, new_task.stack) };
        task.set_phase(Phase::Suspended);
        Runnable(task)
    }

    /// Whether its last wait was ended by a timer, or was for a socket.
    pub(crate) fn woke_for_an_event(&self) -> bool {
        let external = self.last_wait().is_some_and(|(reason, _)| reason.external);
        self.has_started() && (self.parker.has_timed_out() || external)
    }

    #[inline]
    pub(crate) fn task(&self) -> TaskRef {
        self.0
    }
}

impl Deref for Runnable {
    type Target = Task;

    #[inline]
    fn deref(&self) -> &Task {
        &self.0
    }
}
