//! The `tracing` spans that a task is in. A subscriber keeps them per thread, so per lane.

pub(crate) use imp::{CurrentSpan, Spans};

#[cfg(feature = "tracing")]
mod imp {
    use tracing_core::dispatcher::{self, Dispatch};
    use tracing_core::{LevelFilter, span::Id};

    /// Deeper than any program nests its spans. It ends the loop for a subscriber whose current span
    /// does not change when it is exited.
    const DEPTH_LIMIT: usize = 1024;

    /// Spans that were exited for a while, the innermost first. Each is kept open.
    #[derive(Default)]
    pub(crate) struct Spans(Option<(Dispatch, Vec<Id>)>);

    fn current_id(dispatch: &Dispatch) -> Option<Id> {
        dispatch.current_span().id().cloned()
    }

    impl Spans {
        #[inline]
        pub(crate) fn are_in_use() -> bool {
            LevelFilter::current() != LevelFilter::OFF
        }

        pub(crate) fn is_empty(&self) -> bool {
            self.0.is_none()
        }

        pub(crate) fn exit_all() -> Spans {
            // Not inside `get_default`, where a subscriber that looks for the default finds none.
            Spans(CurrentSpan::get().0.map(|(dispatch, _)| {
                let exit_one = || {
                    let id = dispatch.clone_span(&current_id(&dispatch)?);
                    dispatch.exit(&id);
                    Some(id)
                };
                let ids = std::iter::from_fn(exit_one).take(DEPTH_LIMIT).collect();
                (dispatch, ids)
            }))
        }

        pub(crate) fn enter_all(self) {
            let Some((dispatch, ids)) = self.0 else { return };
            for id in ids.into_iter().rev() {
                dispatch.enter(&id);
                dispatch.try_close(id);
            }
        }
    }

    /// The innermost span of a caller who stays in it.
    pub(crate) struct CurrentSpan(Option<(Dispatch, Id)>);

    impl CurrentSpan {
        #[inline]
        pub(crate) fn get() -> CurrentSpan {
            let get = |dispatch: &Dispatch| current_id(dispatch).map(|id| (dispatch.clone(), id));
            CurrentSpan(Spans::are_in_use().then(|| dispatcher::get_default(get)).flatten())
        }

        /// Calls `f` in that span, on another thread.
        pub(crate) fn in_scope<R>(&self, f: impl FnOnce() -> R) -> R {
            struct Entered<'a>(&'a Dispatch, &'a Id);
            impl Drop for Entered<'_> {
                fn drop(&mut self) {
                    self.0.exit(self.1);
                }
            }
            let _entered = self.0.as_ref().map(|(dispatch, id)| {
                dispatch.enter(id);
                // A subscriber that is not the global one must come along.
                let is_seen = dispatcher::get_default(current_id).as_ref() == Some(id);
                (Entered(dispatch, id), (!is_seen).then(|| dispatcher::set_default(dispatch)))
            });
            f()
        }
    }
}

#[cfg(not(feature = "tracing"))]
mod imp {
    #[derive(Default)]
    pub(crate) struct Spans {}

    impl Spans {
        pub(crate) fn are_in_use() -> bool {
            false
        }

        pub(crate) fn is_empty(&self) -> bool {
            true
        }

        pub(crate) fn exit_all() -> Spans {
            Spans {}
        }

        pub(crate) fn enter_all(self) {}
    }

    pub(crate) struct CurrentSpan;

    impl CurrentSpan {
        pub(crate) fn get() -> CurrentSpan {
            CurrentSpan
        }

        pub(crate) fn in_scope<R>(&self, f: impl FnOnce() -> R) -> R {
            f()
        }
    }
}
