//! Tasks that start when a context ends.

use crate::tree::Node;
use gopark_runtime::layer::{
    Deadline, Scheduled, as_destructor, in_simulation, uninterruptible_sync_point,
};
use std::sync::Arc;

/// Stops a call of [`Context::after_func`](crate::Context::after_func). Dropping it does not.
///
/// ```
/// use gopark::context::Context;
///
/// let (ctx, cancel) = Context::background().with_cancel();
/// let rollback = ctx.after_func(|| println!("rolling back"));
/// assert!(rollback.stop());
/// cancel.cancel(); // prints nothing
/// ```
pub struct AfterFunc {
    node: Arc<Node>,
    key: u64,
}

impl AfterFunc {
    pub(crate) fn new(node: &Arc<Node>, f: impl FnOnce() + Send + 'static) -> AfterFunc {
        let key = node.add_callback(Box::new(move || start(f)));
        AfterFunc { node: Arc::clone(node), key }
    }

    /// Drops the closure and returns true, unless the context has ended or it was stopped before.
    /// It does not wait for the closure's task.
    #[track_caller]
    pub fn stop(&self) -> bool {
        uninterruptible_sync_point("stop");
        as_destructor(|| self.node.remove_callback(self.key).is_some())
    }
}

/// Spawns `f`. A context is often ended by the shutdown of a runtime, which starts no more tasks,
/// while others count on `f`. Then the default runtime gets it.
fn start(f: impl FnOnce() + Send + 'static) {
    struct Owed<F: FnOnce() + Send + 'static> {
        f: Option<F>,
        simulated: bool,
    }

    impl<F: FnOnce() + Send + 'static> Owed<F> {
        fn call(mut self) {
            self.f.take().expect("it is called once")();
        }
    }

    impl<F: FnOnce() + Send + 'static> Drop for Owed<F> {
        fn drop(&mut self) {
            if let Some(f) = self.f.take().filter(|_| !self.simulated) {
                Scheduled::lasting(Deadline::PASSED, f);
            }
        }
    }

    let owed = Owed { f: Some(f), simulated: in_simulation() };
    gopark_runtime::spawn(move || owed.call());
}

gopark_runtime::opaque_debug!(AfterFunc);
