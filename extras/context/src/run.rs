//! A deadline or a cancel for any blocking code.

use crate::{Context, Error};
use gopark_chan::bounded;
use gopark_chan::internal::{Order, Place, RecvArm, Timeout, select_at};
use gopark_runtime::Aborted;
use gopark_runtime::layer::{put_abort_off, spawn_at, try_scope};
use std::panic::{Location, resume_unwind};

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
    /// A call of [`blocking`](gopark_runtime::blocking), which the lookup of a host name also makes, is
    /// waited for. If `f` returns in spite of the abort, so does its value: nothing is lost. As a task of
    /// its own, `f` has its own thread-locals. With `panic = "abort"` this method does not exist.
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
        self.err().map_or(Ok(()), Err)?;
        let (site, (running, is_over)) = (Location::caller(), bounded::<()>(0));
        let (mut value, mut ending) = (None, None);
        let joined = try_scope(|scope| {
            let task = spawn_at(scope, site, || {
                let _running = running;
                value = Some(f());
            });
            // Not by the macro, so that a dump shows the user's call.
            let (mut over, mut done) = (Place::new(), Place::new());
            select_at(
                &mut [
                    RecvArm::new(&is_over, &mut over).case(),
                    RecvArm::new(self.done(), &mut done).case(),
                ],
                Order::Biased,
                Timeout::Forever,
                site,
            );
            ending = done.won().then(|| self.err()).flatten();
            ending.inspect(|_| task.abort());
            task.join()
        });
        match (value, joined, ending) {
            (Some(value), Ok(_), _) => Ok(value),
            // The caller itself was aborted, but `f` had been served. So the abort takes effect at the next wait.
            (Some(value), Err(payload), _) if payload.is::<Aborted>() => {
                put_abort_off();
                Ok(value)
            }
            (None, Ok(Err(payload)), Some(ending)) if payload.is::<Aborted>() => Err(ending),
            (_, Ok(Err(payload)) | Err(payload), _) => resume_unwind(payload),
            (None, Ok(Ok(())), _) => unreachable!("a task that returned has left its value"),
        }
    }
}
