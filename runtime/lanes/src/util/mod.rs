//! Tools that know nothing of tasks.

pub mod clock;
pub mod free_list;
pub mod lock;
pub mod runtime_ref;
pub mod shim;
pub mod thread_parker;
pub mod threads;
