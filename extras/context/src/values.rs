//! The values of a context: a list, newest first, whose tail it shares with its ancestors.

use gopark_runtime::layer::as_destructor;
use std::any::Any;
use std::sync::Arc;

#[derive(Clone, Default)]
pub(crate) struct Values(Option<Arc<Entry>>);

struct Entry {
    value: Box<dyn Any + Send + Sync>,
    older: Values,
}

impl Values {
    pub(crate) const NONE: Values = Values(None);

    pub(crate) fn with(&self, value: impl Any + Send + Sync) -> Values {
        Values(Some(Arc::new(Entry { value: Box::new(value), older: self.clone() })))
    }

    pub(crate) fn get<T: Any>(&self) -> Option<&T> {
        std::iter::successors(self.0.as_deref(), |entry| entry.older.0.as_deref())
            .find_map(|entry| entry.value.downcast_ref())
    }
}

impl Drop for Values {
    /// A loop, because recursion would overflow the stack on a long list.
    fn drop(&mut self) {
        let mut next = self.0.take();
        while let Some(mut entry) = next.and_then(Arc::into_inner) {
            next = entry.older.0.take();
            as_destructor(|| drop(entry));
        }
    }
}
