//! The right to end a context.

use crate::error::{Ending, Error};
use crate::tree::Node;
use gopark_runtime::layer::uninterruptible_sync_point;
use std::sync::Arc;

/// Ends a [`Context`](crate::Context) and all that derive from it. Dropping it cancels nothing.
///
/// ```
/// use gopark::context::{Context, Error};
///
/// let (ctx, cancel) = Context::background().with_cancel();
/// cancel.cancel_with("the disk is full");
/// assert_eq!(ctx.err(), Some(Error::Canceled));
/// assert_eq!(ctx.cause().unwrap().to_string(), "the disk is full");
/// ```
#[doc(alias = "CancelFunc", alias = "CancelCauseFunc")]
#[derive(Clone)]
pub struct Cancel(pub(crate) Arc<Node>);

impl Cancel {
    /// Ends the context with [`Error::Canceled`], unless it has ended.
    ///
    /// When this returns, the context and every descendant have ended, even if another cancel or a
    /// deadline came first. It waits for no task, though like `spawn` it may pause if it starts a
    /// thousand [`after_func`](crate::Context::after_func)s.
    #[track_caller]
    pub fn cancel(&self) {
        uninterruptible_sync_point("cancel");
        self.0.cancel(Error::Canceled.into());
    }

    /// As [`cancel`](Self::cancel), and the contexts that this ends report `cause`.
    #[track_caller]
    pub fn cancel_with(&self, cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) {
        uninterruptible_sync_point("cancel_with");
        self.0.cancel(Ending { error: Error::Canceled, cause: Some(cause.into().into()) });
    }

    /// A guard that cancels when it is dropped: Go's `defer cancel()`.
    pub fn drop_guard(self) -> DropGuard {
        DropGuard(Some(self))
    }
}

/// For `gopark-signal`: whether anybody could still notice a call of `cancel`. Once false, it stays so.
#[doc(hidden)]
pub fn could_be_noticed(cancel: &Cancel) -> bool {
    cancel.0.could_be_noticed()
}

/// Cancels a context when it is dropped, by a return or by a panic.
///
/// ```
/// use gopark::context::Context;
///
/// let (ctx, cancel) = Context::background().with_cancel();
/// {
///     let _guard = cancel.drop_guard();
///     assert!(ctx.err().is_none());
/// }
/// assert!(ctx.err().is_some());
/// ```
#[derive(Debug)]
#[must_use = "it cancels at once unless it is kept"]
pub struct DropGuard(Option<Cancel>);

impl DropGuard {
    /// Gives the [`Cancel`] back without cancelling.
    pub fn disarm(mut self) -> Cancel {
        self.0.take().expect("a guard is armed until it is consumed")
    }
}

impl Drop for DropGuard {
    fn drop(&mut self) {
        if let Some(Cancel(node)) = &self.0 {
            node.cancel(Error::Canceled.into());
        }
    }
}

gopark_runtime::opaque_debug!(Cancel);
