//! Values that are private to a task, even where it shares its lane.

use super::coroutine::with_frame;
use super::panics::contain;
use std::any::Any;
use std::cell::RefCell;
use std::rc::Rc;

/// `None` once it is destroyed.
type Value = Option<Rc<dyn Any>>;

/// The values of one task or thread, by the address of their key.
pub(crate) struct Locals(RefCell<Vec<(usize, Value)>>);

thread_local! {
    static OF_THREAD: Locals = const { Locals::new() };
}

impl Locals {
    #[inline]
    pub(super) const fn new() -> Locals {
        Locals(RefCell::new(Vec::new()))
    }

    fn find(&self, key: usize) -> Option<Value> {
        self.0.borrow().iter().find(|entry| entry.0 == key).map(|entry| entry.1.clone())
    }

    fn get(&self, address: usize, init: &dyn Fn() -> Rc<dyn Any>) -> Value {
        self.find(address).unwrap_or_else(|| {
            let value = init();
            // The initialiser may have used its own key.
            self.find(address).unwrap_or_else(|| {
                self.0.borrow_mut().push((address, Some(Rc::clone(&value))));
                Some(value)
            })
        })
    }

    /// Drops the newest value first. A destructor may use the others, or make more.
    #[inline]
    pub(super) fn destroy(&self) {
        let next = || self.0.borrow_mut().iter_mut().rev().find_map(|entry| entry.1.take());
        while let Some(value) = next() {
            contain(|| drop(value));
        }
    }
}

/// Ends the values of a `blocking` call, which the next task's call on this worker must not see.
#[inline]
pub(crate) fn reset_thread() {
    OF_THREAD.with(|locals| {
        locals.destroy();
        locals.0.borrow_mut().clear();
    });
}

/// The value of the calling task or thread for the key at `address`, which `init` makes on first use.
pub(crate) fn get(address: usize, init: &dyn Fn() -> Rc<dyn Any>) -> Value {
    with_frame(|frame| frame.locals.get(address, init))
        .unwrap_or_else(|| OF_THREAD.try_with(|locals| locals.get(address, init)).ok().flatten())
}
