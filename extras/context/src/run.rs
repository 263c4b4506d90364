//! A deadline or a cancel for any blocking code.

use crate::{Context, Error};
use gopark_chan::internal::{Order, Place, RecvArm, Timeout, select_at};
use gopark_chan::{Receiver, Sender, bounded, never};
use gopark_runtime::layer::{
    GRACE, Site, abort_and_hurry, abort_for_good, as_hurried_destructor, is_interruption,
    poll_point, spawn_at, try_scope, unwind_if_interrupted, wake_at_end,
};
use gopark_runtime::{Aborted, ScopedJoinHandle, shield};
use std::panic::{Location, resume_unwind};
use std::sync::Arc;
use std::task::Wake;

impl Context {
    /// Runs `f` as a task, and [aborts](gopark_runtime::JoinHandle::abort) it if the context ends first.
    /// It returns only when `f` is over, so `f` may borrow.
    ///
    /// In Go every call that can wait must take a context. Here code that knows nothing of contexts
    /// can be stopped at any wait of gopark, such as a TLS library's read from a `gopark::net` socket.
    ///
    /// ```
    /// use gopark::context::{Context, Error};
    /// use gopark::net::TcpListener;
    /// use std::time::Duration;
    ///
    /// let listener = TcpListener::bind("127.0.0.1:0")?;
    /// let (ctx, _) = Context::background().with_timeout(Duration::from_millis(10));
    /// assert_eq!(ctx.run(|| listener.accept()).err(), Some(Error::DeadlineExceeded));
    /// # std::io::Result::Ok(())
    /// ```
    ///
    /// If `f` returns in spite of the abort, so does its value: nothing is lost. As a task of its own,
    /// `f` sees fresh thread-locals and [`task_local!`](gopark_runtime::task_local) values, so pass it
    /// what it needs. With `panic = "abort"` this method does not exist.
    ///
    /// # The grace
    ///
    /// Once the context has ended, `f` and the tasks of its scopes have a *grace* of two seconds:
    ///
    /// - One that catches the abort and goes on is, after the grace, aborted at every wait. If it
    ///   catches a hundred of those, the payload is no longer an [`Aborted`], but one that unwinds
    ///   again where it is dropped. That ends a loop whose whole body is in `catch_unwind`. An
    ///   `extern "C"` callback cannot unwind, so one that catches must drop the payload in a
    ///   [`shield`], or hand it to its caller.
    /// - A destructor may wait. But a wait for a socket, a pipe or a child process that makes no headway
    ///   for the length of the grace gives `TimedOut`, so a `BufWriter` gives up on a peer that has stopped
    ///   reading. A flush that is slow goes on, as long as the kernel takes more bytes in every two seconds.
    ///   Each wait has a grace of its own, so give each of many peers a task.
    ///
    /// [`task::shield`](shield) exempts what must finish. `run` also waits for a computation, for a
    /// destructor's other waits, and for a call of [`blocking`](gopark_runtime::blocking). For a child
    /// process use `gopark::process`, which kills it.
    ///
    /// # Errors
    ///
    /// How the context ended. If it has ended before the call, `f` never runs.
    ///
    /// # Panics
    ///
    /// A panic of `f` resumes in the caller.
    ///
    /// # Abort
    ///
    /// An abort of the caller reaches `f`, and the caller unwinds once `f` is over.
    #[track_caller]
    pub fn run<F, T>(&self, f: F) -> Result<T, Error>
    where
        F: FnOnce() -> T + Send,
        T: Send,
    {
        if let Some(error) = self.err() {
            as_hurried_destructor(|| drop(f));
            // The caller may be trying again and again, and must meet its own abort.
            poll_point(false);
            return Err(error);
        }
        let site = Location::caller();
        let (mut value, mut ending) = (None, None);
        let (running, has_returned) = bounded(0);
        let joined = try_scope(|scope| {
            let task = spawn_at(scope, site, || {
                let _running = running;
                value = Some(f());
            });
            // An abort of the caller reaches the task through the scope. The caller must go on
            // watching, since the context may yet end while the task is stuck in a destructor.
            shield(|| {
                // As a rule `f` returns and its task ends with it, which needs no more than this.
                let is_first = closes_first(&has_returned, self.done(), Timeout::Forever, site);
                if !(is_first && task.is_finished()) {
                    ending = self.supervise(&task, site);
                }
                task.join()
            })
        });
        let payload = match joined {
            // If the caller was aborted meanwhile, that takes effect at its next wait.
            Ok(Ok(())) => return Ok(value.expect("a task that returned has left its value")),
            Ok(Err(payload)) | Err(payload) => payload,
        };
        if is_interruption(&payload) {
            unwind_if_interrupted();
        }
        match ending {
            Some(ending) if payload.is::<Aborted>() => Err(ending),
            _ => resume_unwind(payload),
        }
    }

    /// Waits for this context to end, or for `task` and the destructors of its task-locals. If the
    /// context is first, it stops the task, and gives the error.
    fn supervise(&self, task: &ScopedJoinHandle<'_, ()>, site: Site) -> Option<Error> {
        let (running, is_over) = bounded(0);
        wake_at_end(task, Arc::new(Running { _sender: running }).into());
        if closes_first(&is_over, self.done(), Timeout::Forever, site) {
            return None;
        }
        abort_and_hurry(task);
        if !closes_first(&is_over, &never(), Timeout::For(GRACE), site) {
            abort_for_good(task);
        }
        self.err()
    }
}

/// A waker that closes its channel, by being used up.
struct Running {
    _sender: Sender<()>,
}

impl Wake for Running {
    fn wake(self: Arc<Self>) {}
}

/// Whether `channel` closes no later than `rival` and `timeout`. It does not use `select!`, so that a
/// dump shows the user's call at `site`.
fn closes_first(
    channel: &Receiver<()>,
    rival: &Receiver<()>,
    timeout: Timeout,
    site: Site,
) -> bool {
    let (mut ours, mut theirs) = (Place::new(), Place::new());
    select_at(
        &mut [RecvArm::new(channel, &mut ours).case(), RecvArm::new(rival, &mut theirs).case()],
        Order::Biased,
        timeout,
        site,
    );
    ours.won()
}
