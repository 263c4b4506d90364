//! A task's *packet*: the one allocation that holds its closure, and later its result.
//!
//! It has two owners, the [`Job`] and the [`Joiner`], and needs no count of references. Each changes
//! the stage once, under the packet's lock, and whoever comes second frees it:
//!
//! | stage | the job ends | the joiner leaves |
//! |---|---|---|
//! | `Pending` | makes it `Finished` | makes it `Detached` |
//! | `Detached` | drops the result, and frees it | |
//! | `Finished` | | takes or drops the result, and frees it |

#![allow(unsafe_code)]

use super::job::{NewTask, Payload};
use super::panics::{self, contain};
use super::scope::{Cause, Membership, ScopeRef};
use crate::sched::Worker;
use crate::time::Deadline;
use crate::wait::interrupt::{Aborted, Relentless};
use crate::wait::shield::as_destructor;
use crate::wait::{Reason, WaitQueue};
use gopark_lanes::util::free_list::Cache;
use std::alloc::{self, Layout};
use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::mem::{ManuallyDrop, MaybeUninit, offset_of};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;
use std::task::Waker;
use std::thread;

/// Packets that fit this size are all given it, and workers keep them for reuse: a packet is mostly
/// freed on another lane than it was made on, which defeats an allocator's caches. It leaves 48 bytes
/// for captures, and with malloc's own word it makes 128.
type Block = MaybeUninit<[u64; 15]>;
const BLOCK: Layout = Layout::new::<Block>();
/// A quarter of a megabyte for each worker, enough for the longest burst of spawns without a pause.
const MOST_BLOCKS: usize = 2048;

/// A worker's free packets.
pub(crate) type Blocks = RefCell<Cache<Box<Block>, MOST_BLOCKS>>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Pending,
    Detached,
    Finished,
}

struct State {
    stage: Stage,
    /// Of a future that awaits the task.
    waker: Option<Box<Waker>>,
}

struct Header {
    types: &'static Types,
    state: WaitQueue<State>,
    /// The job's.
    scope: Cell<Option<Membership>>,
}

#[repr(C)]
struct Packet<F, T> {
    header: Header,
    content: Content<F, T>,
}

#[repr(C)]
union Content<F, T> {
    closure: ManuallyDrop<F>,
    result: ManuallyDrop<thread::Result<T>>,
}

/// All that depends on the types of the closure and the result.
struct Types {
    layout: Layout,
    content_offset: usize,
    run: unsafe fn(NonNull<u8>, Option<Payload>) -> Option<Cause>,
    drop_result: unsafe fn(NonNull<u8>),
}

impl Types {
    const fn of<F: FnOnce() -> T, T>() -> Types {
        let needed = Layout::new::<Packet<F, T>>();
        let fits = needed.size() <= BLOCK.size() && needed.align() <= BLOCK.align();
        Types {
            layout: if fits { BLOCK } else { needed },
            content_offset: offset_of!(Packet<F, T>, content),
            run: run::<F, T>,
            // SAFETY: the caller of `drop_result` owns the result that lies there.
            drop_result: |content| unsafe { content.cast::<thread::Result<T>>().drop_in_place() },
        }
    }
}

/// Replaces the closure at `content` by its result, or by `refusal` without calling it.
///
/// # Safety
///
/// `content` is that of a packet of these types, and holds its closure.
unsafe fn run<F: FnOnce() -> T, T>(
    content: NonNull<u8>,
    refusal: Option<Payload>,
) -> Option<Cause> {
    let (closure, result) = (content.cast::<F>(), content.cast::<thread::Result<T>>());
    // SAFETY: the caller's contract. The closure has left before anything takes its place.
    unsafe {
        let mut payload = match refusal {
            None => {
                let call = AssertUnwindSafe(|| result.write(Ok(closure.read()())));
                catch_unwind(call).inspect_err(panics::report).err()?
            }
            Some(refusal) => {
                contain(|| closure.drop_in_place());
                refusal
            }
        };
        if payload.is::<Relentless>() {
            // It has done its work. It has no size, so nothing leaks.
            std::mem::forget(std::mem::replace(&mut payload, Box::new(Aborted)));
        }
        let failure = Cause::of(&payload);
        result.write(Err(payload));
        Some(failure)
    }
}

/// A task that will call `closure`, and the waiting end of its packet.
#[inline(always)] // So that a large closure is not copied into one more frame.
#[track_caller]
pub(crate) fn new<F, T>(closure: F) -> (NewTask, Joiner<T>)
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    // SAFETY: nothing is borrowed.
    unsafe { new_borrowing(&mut ManuallyDrop::new(closure)) }
}

/// As [`new`]. It moves the closure straight from where it lies.
///
/// # Safety
///
/// `closure` is not used again, and what it and its result borrow outlives the job.
#[inline]
#[track_caller]
pub(crate) unsafe fn new_borrowing<F, T>(closure: &mut ManuallyDrop<F>) -> (NewTask, Joiner<T>)
where
    F: FnOnce() -> T + Send,
    T: Send,
{
    let packet = PacketRef::new(const { &Types::of::<F, T>() });
    // SAFETY: the packet has room for it, and the caller gives it up.
    unsafe { packet.content().cast().copy_from_nonoverlapping(NonNull::from(closure), 1) };
    (NewTask::of::<F>(Job(packet)), Joiner(packet, PhantomData))
}

/// Valid for as long as the owner that holds it has not changed the stage, or came second.
#[derive(Clone, Copy)]
struct PacketRef(NonNull<Header>);

// SAFETY: the closure and the result are `Send`, and the state is under a lock.
unsafe impl Send for PacketRef {}
// SAFETY: through a shared reference to an owner, only the state is reached.
unsafe impl Sync for PacketRef {}

impl PacketRef {
    #[inline]
    fn new(types: &'static Types) -> PacketRef {
        let take_cached = |worker: &Worker| worker.caches.blocks.borrow_mut().pop();
        let cached = if types.layout == BLOCK { Worker::with_current(take_cached) } else { None };
        let header = match cached.flatten() {
            Some(block) => NonNull::from(Box::leak(block)).cast(),
            None => {
                // SAFETY: a packet is never empty.
                let memory = NonNull::new(unsafe { alloc::alloc(types.layout) });
                memory.unwrap_or_else(|| alloc::handle_alloc_error(types.layout)).cast()
            }
        };
        let state = WaitQueue::new(State { stage: Stage::Pending, waker: None });
        // SAFETY: the memory is ours, and a packet begins with its header.
        unsafe { header.write(Header { types, state, scope: Cell::new(None) }) };
        PacketRef(header)
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: see the type.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn content(self) -> NonNull<u8> {
        // SAFETY: the offset lies within the packet.
        unsafe { self.0.cast().add(self.header().types.content_offset) }
    }

    /// # Safety
    ///
    /// The caller came second. If `has_result`, the packet holds its result.
    #[inline]
    unsafe fn free(self, has_result: bool) {
        struct Memory(NonNull<Header>, Layout);
        impl Drop for Memory {
            #[inline]
            fn drop(&mut self) {
                if self.1 == BLOCK {
                    // SAFETY: it was allocated with this layout. The header owns nothing by now.
                    let block = unsafe { Box::from_raw(self.0.cast::<Block>().as_ptr()) };
                    // It is freed here unless there is a worker with room for it.
                    Worker::with_current(|worker| worker.caches.blocks.borrow_mut().push(block));
                } else {
                    // SAFETY: as above.
                    unsafe { alloc::dealloc(self.0.as_ptr().cast(), self.1) };
                }
            }
        }
        let _memory = Memory(self.0, self.header().types.layout);
        if has_result {
            // SAFETY: the caller's contract.
            unsafe { (self.header().types.drop_result)(self.content()) };
        }
    }
}

/// A task's work. Dropping it drops the closure.
pub(crate) struct Job(PacketRef);

impl Job {
    #[inline]
    pub(super) fn address(&self) -> usize {
        self.0.0.addr().get()
    }

    /// Has the job leave a scope as it ends.
    #[inline]
    pub(crate) fn set_scope(&mut self, membership: Membership) {
        self.0.header().scope.set(Some(membership));
    }

    /// The scope that it is in, until it has run.
    #[inline]
    pub(super) fn scope(&self) -> Option<ScopeRef> {
        let cell = &self.0.header().scope;
        let membership = cell.take();
        let scope = membership.as_ref().map(Membership::scope);
        cell.set(membership);
        scope
    }

    /// Calls the closure, or drops it if there is a `refusal`; calls `ended`; then publishes the
    /// result. Never unwinds.
    #[inline]
    pub(crate) fn run(self, refusal: Option<Payload>, ended: impl FnOnce()) {
        let packet = ManuallyDrop::new(self).0;
        // SAFETY: a job runs once, so the closure is there.
        let failure = unsafe { (packet.header().types.run)(packet.content(), refusal) };
        ended();
        Job::publish(packet, failure);
    }

    #[inline(never)] // Its frame need not lie under the task's.
    fn publish(packet: PacketRef, failure: Option<Cause>) {
        let scope = packet.header().scope.take();
        let mut state = packet.header().state.lock();
        if state.stage == Stage::Pending {
            state.stage = Stage::Finished;
            let (waker, joiner) = (state.waker.take(), state.claim(0));
            drop((state, joiner));
            if let Some(waker) = waker {
                contain(|| waker.wake());
            }
        } else {
            drop(state);
            // SAFETY: the joiner has left, and the job has run.
            contain(|| unsafe { packet.free(true) });
        }
        if let Some(scope) = scope {
            scope.leave(failure);
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        Job(self.0).run(Some(Box::new(())), || {});
    }
}

/// The waiting end of a packet. Dropping it drops the result, or has the job do so.
pub(crate) struct Joiner<T>(PacketRef, PhantomData<WaitQueue<thread::Result<T>>>);

impl<T> Unpin for Joiner<T> {}

impl<T> Joiner<T> {
    /// Calls `f`, under the packet's lock, unless the task has ended.
    pub(crate) fn if_pending<R>(&self, f: impl FnOnce() -> R) -> Option<R> {
        let state = self.0.header().state.lock();
        (state.stage == Stage::Pending).then(f)
    }

    /// Waits for the result.
    #[inline]
    #[track_caller]
    pub(crate) fn join(self, reason: &'static Reason) -> thread::Result<T> {
        let state = self.0.header().state.lock();
        if state.stage == Stage::Pending {
            // Only the job wakes us, and only once it has unlocked.
            state.wait(0, (), reason, Deadline::NEVER).0.woken();
        } else {
            drop(state);
        }
        let packet = ManuallyDrop::new(self).0;
        // SAFETY: the job has finished, so the result is there and we come second.
        unsafe {
            let result = packet.content().cast().read();
            packet.free(false);
            result
        }
    }

    /// Has `waker` woken when the task ends. Returns false if it has.
    pub(crate) fn register(&self, waker: &Waker) -> bool {
        // Cloning and dropping a waker run foreign code, so both happen outside the lock.
        let mut waker = Some(Box::new(waker.clone()));
        let mut state = self.0.header().state.lock();
        let is_pending = state.stage == Stage::Pending;
        if is_pending {
            std::mem::swap(&mut state.waker, &mut waker);
        }
        is_pending
    }
}

impl<T> Drop for Joiner<T> {
    #[inline]
    fn drop(&mut self) {
        let mut state = self.0.header().state.lock();
        let (stage, waker) =
            (std::mem::replace(&mut state.stage, Stage::Detached), state.waker.take());
        drop(state);
        drop(waker);
        if stage == Stage::Finished {
            // SAFETY: the job has finished, so the result is there and we come second.
            as_destructor(|| unsafe { self.0.free(true) });
        }
    }
}
